"""``tev``: design the diffusion and the read-out together.

The optimiser moves all the weights at once. The convex read-out step of ``cev`` then finishes
the design with its penalties and constraints, and ``cev`` itself is the filter to beat.
"""

import time
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from evdesign._base.progress import Deadline
from evdesign.errors import InfeasibleError
from evdesign.families.linear import design_many
from evdesign.families.tev.lossy import OnLossyLinks
from evdesign.families.tev.perfect import OnPerfectLinks
from evdesign.families.tev.tapped import Candidate, TappedTask
from evdesign.families.tev.weights import Tapped, even_split
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.fitting.starts import check_search_size
from evdesign.solvers.search import NEAR_BOUND, ROUNDING, Search, early_stop, step_budget, workers

_ALTERNATIONS = 2
# A `cev` filter that is good enough, with weights no larger than this, needs no search.
_SMALL_WEIGHT = 2.0
# A design takes at least this many times as long as `cev`: for `cev`, a step and the read-out.
_LEAST_TIMES_CEV = 3
# Multiplications in a `cev` design that is quick enough to run under any time limit.
_QUICK_WORK = 6e9
# Under loss, `cev` searches too, for this share of a time limit, or for the seconds in which it
# finishes on a small graph.
_CEV_SHARE, _CEV_SECONDS = 0.1, 2.0


class _Rival(NamedTuple):
    """The ``cev`` filter of an order, or None if it is infeasible, and the time that it took."""

    order: int
    candidate: Candidate | None
    seconds: float


def design_tev_many(
    goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal, all on one diffusion."""
    deadline = Deadline(options.time_limit)
    if options.solver == "lbfgs":
        options = replace(options, solver="auto")
    if options.loss is not None:
        options = replace(options, executor=None)
        if not options.loss.any() and options.repeats is None:
            options = replace(options, loss=None)
    check_search_size("tev", goals[0].shift.nodes, orders[0], 1 + len(goals))
    designer = _Designer(TappedTask(goals, options), orders[0])
    for order in orders:
        check_search_size("tev", goals[0].shift.nodes, order, 1 + len(goals))
        with workers(goals[0].shift.nodes) as designer.task.mapper:
            best = designer.design(order, deadline)
        yield best.drafts
        deadline = Deadline(options.time_limit)


class _Designer:
    """Designs one order after another. Each starts from the one before, and must beat it."""

    def __init__(self, task: TappedTask, first_order: int) -> None:
        self.task, options = task, task.options
        route = OnPerfectLinks if options.loss is None else OnLossyLinks
        self._route = route(task)
        self._best: Candidate | None = None
        self._warm: Tapped | None = None  # the optimiser's own best, before any read-out step
        if options.initial is not None:
            steps = len(options.repeats_for(first_order) or range(first_order))
            self._warm = task.read_start(options.initial, steps)

    def design(self, order: int, deadline: Deadline) -> Candidate:
        cev = self._affordable_cev(order, deadline)
        self._best = best = self._design(cev, deadline)
        if cev.order == order:
            return best
        (status, history) = best.drafts[0].status, best.drafts[0].history
        note = f"the time limit was too short to design more than {cev.order} rounds; the rest idle"
        status = "time limit" if status in ("stalled", "at the bound") else status
        return self._lengthened(best, order).finish(status, history, note)

    def _affordable_cev(self, order: int, deadline: Deadline) -> _Rival:
        """``cev`` at the highest order that can be designed in time, judged by a quick one."""
        task, options = self.task, self.task.options
        # Idle rounds might break the user's terms.
        if options.time_limit is None or task.has_user_terms or options.repeats is not None:
            return self._cev(order, options)
        if options.loss is not None:  # fewer steps, sent more often, are cheaper than idle rounds
            steps = self._steps_within(1, order, _QUICK_WORK)
            repeats = None if steps == order else even_split(order, steps)
            return self._cev(order, replace(options, repeats=repeats))
        known = [self._warm, self._best.tapped if self._best else None]
        least = max((sum(each.counts) for each in known if each is not None), default=1)
        quick = self._cev(self._steps_within(min(least, order), order, _QUICK_WORK), options)
        most = self._cev_work(quick.order) * deadline.remaining / (_LEAST_TIMES_CEV * quick.seconds)
        highest = self._steps_within(quick.order, order, most)
        return self._cev(highest, options) if highest > quick.order else quick

    def _steps_within(self, least: int, most: int, work: float) -> int:
        """The most steps, within these limits, that ``cev`` solves for in this much work."""
        return least + bisect_right(range(least + 1, most + 1), work, key=self._cev_work)

    def _cev_work(self, order: int) -> float:
        """The multiplications in the rows' least-squares problems."""
        shift = self.task.shift
        unknowns, equations = order * np.diff(shift.support.indptr), (shift.hops <= order).sum(1)
        return float(equations * unknowns @ np.minimum(equations, unknowns).astype(float))

    def _cev(self, order: int, options: Options) -> _Rival:
        task, started, candidate = self.task, time.perf_counter(), None
        if options.time_limit is not None:
            limit = max(_CEV_SHARE * options.time_limit, _CEV_SECONDS)
            options = replace(options, time_limit=limit)
        with suppress(InfeasibleError):  # another diffusion may meet the constraints
            drafts = next(design_many("cev", task.goals, [order], options))
            candidate = task.candidate(task.unpack([draft.filter for draft in drafts]), drafts)
        return _Rival(order, candidate, time.perf_counter() - started)

    def _lengthened(self, shorter: Candidate, order: int) -> Candidate:
        return self.task.candidate(self._route.lengthened(shorter.tapped, order), shorter.drafts)

    def _design(self, cev: _Rival, deadline: Deadline) -> Candidate:
        task, options, order = self.task, self.task.options, cev.order
        rival, source = cev.candidate, "the cev filter"
        if self._best is not None and not task.has_user_terms:
            earlier = self._lengthened(self._best, order)
            if rival is None or earlier.score <= rival.score:
                rival, source = earlier, "the filter of the order before"
        floor, tolerance = task.floor(order), options.tolerance if task.is_plain else None
        if rival is not None and np.abs(rival.tapped.point).max() <= _SMALL_WEIGHT * (1 + 1e-9):
            status = early_stop(rival.score, floor, tolerance)
            if status:
                return rival.finish(status, [rival.score])

        # The closing read-out step takes up to about as long as `cev` did.
        early = Deadline(options.time_limit and max(deadline.remaining - 1.5 * cev.seconds, 0))
        to_beat = rival.score if rival is not None and task.is_plain else np.inf
        search = Search(f"tev, order {order}", early, options.progress, floor, tolerance, to_beat)
        with search:
            self._route.optimise(search, order, self._warm, rival.tapped if rival else None)
        own = None
        if search.history:
            self._warm = search.point
            with search, suppress(*[InfeasibleError] * (rival is not None)):
                for own in self._finishes(search, deadline):  # noqa: B007  (Ctrl-C keeps the latest)
                    pass
        if own is not None and (rival is None or own.score <= max(rival.score, 100 * ROUNDING)):
            # Under loss the search doubts the best links, and so overstates the error a little.
            last = [own.score] if options.loss is not None and own.score < search.error else []
            return own.finish(search.status, search.history + last)
        if rival is None:
            raise KeyboardInterrupt
        note = f"the search did not improve on {source}, so these are its weights"
        return rival.finish(search.status, [rival.score], note)

    def _finishes(self, search: Search, deadline: Deadline) -> Iterator[Candidate]:
        """Apply the read-out step, and yield ever better filters."""
        task, options = self.task, self.task.options
        found = self._levelled(search.point)
        if not options.needs_cone_solver:
            own = task.candidate(task.made_exact(found))
            yield own
            # Under loss the read-out step gains little, and on a large graph it is dear.
            is_dear = options.loss is not None and self._cev_work(len(found.memory)) > _QUICK_WORK
            if not (search.status == "interrupted" or deadline.passed or is_dear):
                read = task.read_out(found)
                merit = partial(_merit, task.floor(sum(found.counts)))
                yield min(own, read, key=merit) if task.is_plain else read
            return
        own = task.read_out(found)
        yield own
        for _ in range(_ALTERNATIONS):
            if search.deadline.passed or search.status == "interrupted":
                return
            # The optimiser knew nothing of the sparsity or the constraints: let Φ adapt to them.
            inner = Search("tev, diffusion", search.deadline, options.progress)
            budget = step_budget(task.work(len(found.memory)), None) / 10
            inner.follow(self._route.adaptation(inner, own.tapped), budget)
            if inner.status == "interrupted":
                raise KeyboardInterrupt
            adapted = task.read_out(self._levelled(inner.point))
            if adapted.score >= own.score:
                return
            yield (own := adapted)

    def _levelled(self, tapped: Tapped) -> Tapped:
        return self._route.levelled(tapped) if self.task.options.noise else tapped


def _merit(floor: float, candidate: Candidate) -> float:
    """Least squares may buy a small gain with huge weights. Twice the weight must gain 16-fold."""
    excess = max(candidate.score - floor, NEAR_BOUND * floor, ROUNDING)
    return excess * max(np.abs(candidate.tapped.point).max(), 1) ** 4
