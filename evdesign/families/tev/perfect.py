"""The search for a ``tev`` filter on perfect links: where it starts, and in what order."""

from collections.abc import Iterator
from itertools import islice, takewhile

import numpy as np

from evdesign._base.progress import Deadline
from evdesign.families.tev.tapped import TappedTask
from evdesign.families.tev.weights import Tapped
from evdesign.fitting.rows import Cost
from evdesign.solvers.cascade import Cascade
from evdesign.solvers.gather import gatherings
from evdesign.solvers.search import DECAY, ROUNDING, Search, step_budget

_GATHERED_DECAY = 100.0  # few sums leave many weights free, and small ones converge faster
_FRESH_STARTS = 3
_GATHERINGS = 2


class OnPerfectLinks:
    """Leads a `Search`, whose points are then `Tapped` weights."""

    def __init__(self, task: TappedTask) -> None:
        self._task = task
        self._decay = 0.0 if task.options.ridge else DECAY

    def optimise(
        self, search: Search, order: int, warm: Tapped | None = None, rival: Tapped | None = None
    ) -> None:
        """Try a gathering, then fresh starts for as long as runs stall, and the known starts."""
        task, limit = self._task, self._task.options.time_limit
        # A search that is behind at half-time leaves the rest to the start from the rival.
        half_time = Deadline(limit and search.deadline.remaining / 2)

        def gives_way() -> bool:
            return search.is_behind and half_time.passed

        random = np.random.default_rng(task.options.seed)  # a sweep starts as one design does
        self._gather(search, order, random)
        taken = len(search.history)
        budget = step_budget(task.work(order), limit)
        starts = [task.blank()] * _FRESH_STARTS
        # A sweep's earlier filter waits, so that the sweep does no worse than a single design.
        if warm is not None and (limit or task.options.initial is not None):
            starts, warm = [warm, *starts], None
        for start in starts:
            if search.finished or gives_way():
                break
            steps = self._descent(search, task.lengthen(start, order, random), self._decay)
            search.follow(takewhile(lambda _: not gives_way(), steps), taken + budget)
        if warm is not None and search.may_go_on:
            steps = self._descent(search, task.lengthen(warm, order, random), self._decay)
            search.follow(steps, len(search.history) + budget / 2)
        if rival is not None and search.is_behind and search.may_go_on:
            # As on a smooth target, where random starts are slow to reach what `cev` has at once.
            search.follow(self._descent(search, rival, 0.0), len(search.history) + budget / 2)

    def adaptation(self, search: Search, start: Tapped) -> Iterator[tuple[Tapped, float]]:
        """Steps that move the diffusion alone."""
        return self._descent(search, start, self._decay, hold_readout=True)

    def lengthened(self, tapped: Tapped, order: int) -> Tapped:
        """A filter of a higher order that is no worse."""
        return self._task.lengthen(tapped, order)

    def levelled(self, tapped: Tapped) -> Tapped:
        """The same filter, rescaled so that every message has the power of the input."""
        levels = self._task.cascade(tapped.memory).message_levels(tapped.point)
        return self._task.rescaled(tapped, levels)

    def _descent(
        self, search: Search, start: Tapped, decay: float, hold_readout: bool = False
    ) -> Iterator[tuple[Tapped, float]]:
        cascade = self._task.cascade(start.memory, hold_readout)
        for point, error in search.descent(cascade, start.point, decay):
            yield Tapped(point, start.memory), error

    def _gather(self, search: Search, order: int, random: np.random.Generator) -> None:
        """For a rank-one target within reach, fix the first rounds and optimise the rest."""
        task, options = self._task, self._task.options
        if len(task.goals) > 1 or task.floor(order) > ROUNDING or options.initial is not None:
            return
        if options.ridge or options.noise or options.covariance is not None:
            return
        plans = gatherings(task.shift, task.targets[0], order, random)
        for plan in islice(plans, _GATHERINGS):
            first = np.pad(plan.diffusion[:, None], [(0, 0), (0, 1), (0, 0)])
            start = task.lengthen(task.blank(), order - len(first), random)
            rest = Cascade(
                task.shift.support, plan.wanted[None], start.memory, Cost(colour=plan.inputs),
                tapped=True, mapper=task.mapper,
            )  # fmt: skip
            steps = (
                (Tapped(np.concatenate([first, later]), np.zeros(order)), error)
                for later, error in search.descent(rest, start.point, _GATHERED_DECAY)
            )
            budget = step_budget(start.point.size * plan.inputs.shape[1], options.time_limit)
            # A plan that works converges fast, so a slow one is given up early.
            search.follow(steps, len(search.history) + budget, least_gain=0.1)
            if search.finished:
                return
