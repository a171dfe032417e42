"""``tev``: design the diffusion and the read-out together.

The optimiser moves all the weights at once. The convex read-out step of ``cev`` then finishes
the design with its penalties and constraints, and ``cev`` itself is the filter to beat.
"""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile

import numpy as np

from evdesign._base.progress import Deadline
from evdesign.errors import InfeasibleError
from evdesign.families.linear import design_many
from evdesign.families.tev.tapped import Candidate, TappedTask
from evdesign.families.tev.weights import Tapped
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.fitting.starts import check_search_size
from evdesign.solvers.cascade import Cascade
from evdesign.solvers.gather import gatherings
from evdesign.solvers.search import (
    DECAY,
    NEAR_BOUND,
    ROUNDING,
    Search,
    early_stop,
    step_budget,
    workers,
)

_GATHERED_DECAY = 100.0  # few sums leave many weights free, and small ones converge faster
_FRESH_STARTS = 3
_GATHERINGS = 2
_ALTERNATIONS = 2
# A `cev` filter that is good enough, with weights no larger than this, needs no search.
_SMALL_WEIGHT = 2.0


def design_tev(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    return (drafts[0] for drafts in design_tev_many([goal], orders, options))


def design_tev_many(
    goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal, all on one diffusion."""
    if options.solver == "lbfgs":
        options = replace(options, solver="auto")
    random = np.random.default_rng(options.seed)
    task = TappedTask(goals, options)
    warm = None if options.initial is None else task.read_start(options.initial, orders[0])
    # Idle rounds keep a filter's error, but might break the user's terms.
    can_lengthen = options.constraints is None and options.penalty is None
    best = earlier = None
    for order in orders:
        check_search_size("tev", task.shift.nodes, order, 1 + len(goals))
        if best is not None and can_lengthen:
            earlier = task.candidate(task.lengthen(best.tapped, order), best.drafts)
        with workers(task.shift.nodes) as task.mapper:
            best, warm = _design_order(task, order, earlier, warm, random)
        yield best.drafts


def _rival(task: TappedTask, order: int, earlier: Candidate | None) -> Candidate | None:
    """The filter to beat: ``cev``, or the one of the order before."""
    try:
        drafts = next(design_many("cev", task.goals, [order], task.options))
    except InfeasibleError:
        return earlier  # another diffusion may meet the constraints
    cev = task.candidate(task.unpack([draft.filter for draft in drafts]), drafts)
    return earlier if earlier is not None and earlier.score <= cev.score else cev


def _design_order(
    task: TappedTask,
    order: int,
    earlier: Candidate | None,
    warm: Tapped | None,
    random: np.random.Generator,
) -> tuple[Candidate, Tapped | None]:
    """Return the best filter of this order, and the optimiser's own, to start the next."""
    options, started = task.options, time.monotonic()
    rival, floor = _rival(task, order, earlier), task.floor(order)
    tolerance = options.tolerance if task.is_plain else None
    if rival is not None and np.abs(rival.tapped.point).max() <= _SMALL_WEIGHT * (1 + 1e-9):
        status = early_stop(rival.score, floor, tolerance)
        if status:
            return rival.finish(status, [rival.score]), warm

    # The closing read-out step takes about as long as `cev` just did.
    spent = time.monotonic() - started
    deadline = Deadline(options.time_limit and max(options.time_limit - 2.5 * spent, 0))
    to_beat = rival.score if rival is not None and task.is_plain else np.inf
    search = Search(f"tev, order {order}", deadline, options.progress, floor, tolerance, to_beat)
    found = _optimise(task, order, search, warm, random)
    if rival is not None and search.is_behind and search.status in ("stalled", "step limit"):
        # As on a smooth target, where random starts are slow to reach what `cev` has at once.
        budget = step_budget(found.point.size * task.shift.nodes, options.time_limit) / 2
        steps = search.descent(task.cascade(rival.tapped.memory), rival.tapped.point, 0.0)
        search.follow(steps, len(search.history) + budget)
        if search.point is not found.point:
            found = Tapped(search.point, rival.tapped.memory)
    try:
        own = _finish(task, found, search, deadline, has_rival=rival is not None)
    except KeyboardInterrupt:
        search.status = "interrupted"
        own = None if options.needs_cone_solver else task.candidate(found)
        if own is None and rival is None:
            raise
    if own is None or (rival is not None and own.score > max(rival.score, 100 * ROUNDING)):
        assert rival is not None
        source = "the filter of the order before" if rival is earlier else "the cev filter"
        note = f"the search did not improve on {source}, so these are its weights"
        return rival.finish(search.status, [rival.score], note), found
    return own.finish(search.status, search.history), found


def _optimise(
    task: TappedTask, order: int, search: Search, warm: Tapped | None, random: np.random.Generator
) -> Tapped:
    """Try a gathering, the warm start, then fresh starts, for as long as runs stall."""
    # A search that is behind at half-time leaves the rest of its time to the start from the rival.
    half_time = Deadline(task.options.time_limit and task.options.time_limit / 2)

    def gives_way() -> bool:
        return search.is_behind and half_time.passed

    _gather(task, order, search, random)
    best, taken = Tapped(search.point, np.zeros(order)), len(search.history)
    for start in ([] if warm is None else [warm]) + [task.blank()] * _FRESH_STARTS:
        if search.finished or gives_way():
            break
        point, memory, _ = task.lengthen(start, order, random)
        budget = taken + step_budget(point.size * task.shift.nodes, task.options.time_limit)
        steps = search.descent(task.cascade(memory), point, _decay(task))
        search.follow(takewhile(lambda _: not gives_way(), steps), budget)
        if search.point is not best.point:
            best = Tapped(search.point, memory)
    return best


def _gather(task: TappedTask, order: int, search: Search, random: np.random.Generator) -> None:
    """For a rank-one target within reach, fix the first rounds and optimise the rest."""
    options = task.options
    if len(task.goals) > 1 or task.floor(order) > ROUNDING or options.initial is not None:
        return
    if options.ridge or options.noise or options.covariance is not None:
        return
    for plan in islice(gatherings(task.shift, task.targets[0], order, random), _GATHERINGS):
        first = np.pad(plan.diffusion[:, None], [(0, 0), (0, 1), (0, 0)])
        point, memory, _ = task.lengthen(task.blank(), order - len(first), random)
        rest = Cascade(
            task.shift.support, plan.wanted[None], memory, Cost(colour=plan.inputs),
            tapped=True, mapper=task.mapper,
        )  # fmt: skip
        steps = search.descent(rest, point, _GATHERED_DECAY)
        budget = step_budget(point.size * plan.inputs.shape[1], options.time_limit)
        # A plan that works converges fast, so a slow one is given up early.
        search.follow(
            ((np.concatenate([first, later]), error) for later, error in steps),
            len(search.history) + budget,
            least_gain=0.1,
        )
        if search.finished:
            return


def _finish(
    task: TappedTask, found: Tapped, search: Search, deadline: Deadline, has_rival: bool
) -> Candidate | None:
    """Apply the read-out step. Return None if it is infeasible on this diffusion."""
    if task.options.noise:
        found = task.levelled(found)
    if task.is_plain:
        own = task.candidate(found)
        if search.status == "interrupted":
            return own
        return min(own, task.read_out(found), key=partial(_merit, task.floor(len(found.memory))))
    try:
        own = task.read_out(found)
        for _ in range(_ALTERNATIONS if task.options.needs_cone_solver else 0):
            if deadline.passed or search.status == "interrupted":
                break
            # The optimiser knew nothing of the sparsity or the constraints: let Φ adapt to them.
            inner = Search("tev, diffusion", deadline, task.options.progress)
            budget = step_budget(found.point.size * task.shift.nodes, None) / 10
            held = task.cascade(found.memory, hold_readout=True)
            inner.follow(inner.descent(held, own.tapped.point, _decay(task)), budget)
            if inner.status == "interrupted":
                search.status = inner.status
                break
            moved = Tapped(inner.point, found.memory)
            adapted = task.read_out(task.levelled(moved) if task.options.noise else moved)
            if adapted.score >= own.score:
                break
            own = adapted
    except InfeasibleError:
        if not has_rival:
            raise
        return None
    return own


def _merit(floor: float, candidate: Candidate) -> float:
    """Least squares may buy a small gain with huge weights. Twice the weight must gain 16-fold."""
    excess = max(candidate.score - floor, NEAR_BOUND * floor, ROUNDING)
    return excess * max(np.abs(candidate.tapped.point).max(), 1) ** 4


def _decay(task: TappedTask) -> float:
    return 0.0 if task.options.ridge else DECAY
