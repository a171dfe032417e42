"""``tev`` on a large graph: the optimiser of the dense design, on the error within reach.

A filter of K rounds cannot touch the target's entries beyond K hops. They add a constant to the
error, so leaving them out moves no weight.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from evdesign._base.progress import Deadline
from evdesign.errors import InfeasibleError
from evdesign.families.linear import design_many
from evdesign.families.tev.limits import memory_refusal
from evdesign.families.tev.patched import PatchedTask
from evdesign.families.tev.weights import Tapped
from evdesign.filters import FIRFilter
from evdesign.filters.base import single_precision
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LOCAL_ABOVE
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_filter
from evdesign.fitting.scoring import Draft
from evdesign.solvers.search import DECAY, Search, early_stop, step_budget, workers

# Larger weights cancel: they need double precision, and a pull towards zero would undo them.
_LARGE_WEIGHT = 10.0
# A fresh start is x_k = (2·walk − 0.6)·x_{k−1} − 0.6·x_{k−2}. Its states swing and fade, so they
# differ more than those of the walk itself, and the search needs half the steps.
_STRETCH, _SWING = 2.0, 0.6
_COLUMNS = 256  # of a patch's rows, roughly, for the count of steps
_NO_GAIN = "the search did not improve on the cev filter, so these are its weights"
_NO_TIME = "the time limit came before cev was solved, so these are the Chebyshev series' weights"


def design_local(
    goals: Sequence[Goal], orders: Sequence[int], options: Options, may_give_up: bool = False
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal. Each order starts from the one before.

    If the time is up before there is a filter, and it `may_give_up`, it raises `TimeoutError`.
    """
    shift, random = goals[0].shift, np.random.default_rng(options.seed)
    # The targets are read as `cev` reads them, but an eigendecomposition cannot be cut short.
    hurried = options.time_limit and shift.nodes > LOCAL_ABOVE and shift.interval is not None
    options = replace(options, solver="local" if hurried or options.solver == "local" else "auto")
    if options.tolerance is None and (refusal := memory_refusal(goals, orders[-1])):
        raise refusal  # before a sweep spends its time on the lower orders
    earlier: list[Draft] = []
    is_strict = may_give_up or _has_stopgap(goals, options)
    for order in orders:
        try:
            earlier = _design_order(goals, order, options, earlier, random, is_strict)
        except TimeoutError:
            if may_give_up:
                raise
            earlier = _stopgap(goals, order, options)
        yield earlier


def _design_order(
    goals: Sequence[Goal],
    order: int,
    options: Options,
    earlier: list[Draft],
    random: np.random.Generator,
    is_strict: bool,
) -> list[Draft]:
    """Unless `is_strict`, the set-up goes on past the time limit until `cev` is solved."""
    if refusal := memory_refusal(goals, order):
        raise refusal
    deadline = Deadline(options.time_limit)
    cutoff = deadline if is_strict else Deadline(None)
    with workers(goals[0].shift.nodes) as mapper:
        task = PatchedTask(goals, order, options, cutoff, mapper)
        start, cev = _start(task, order, options, earlier, random), task.cev(cutoff)
        to_beat = task.score(cev)
        if (
            options.time_limit
        ):  # the last step and the scoring take about half as long as the set-up
            deadline = Deadline(deadline.remaining - (options.time_limit - deadline.remaining) / 2)
        search = _search(task, order, to_beat, options, deadline)
        with search:
            if not search.finished and not search.is_late():
                _run(task, search, start, cev, options)
        if search.history and task.score(found := task.made_exact(search.point)) < to_beat:
            with suppress(InfeasibleError):
                return _finished(task.drafts(found), search.status, search.history)
        return _finished(task.drafts(cev), search.status, [to_beat], _NO_GAIN)


def _search(
    task: PatchedTask, order: int, to_beat: float, options: Options, deadline: Deadline
) -> Search:
    """A search, which is finished from the outset where `cev` leaves it nothing to do."""
    tolerance, label = None if options.ridge else options.tolerance, f"tev, order {order}"
    search = Search(label, deadline, options.progress, task.floor, tolerance, to_beat)
    if tolerance and task.floor > tolerance:  # the search for the lowest order will move on
        search.status = "out of reach"
    search.status = early_stop(to_beat, task.floor, tolerance) or search.status
    return search


def _run(task: PatchedTask, search: Search, start: Tapped, cev: Tapped, options: Options) -> None:
    """Descend from `start`. If that is still behind `cev` at half-time, descend from `cev`."""
    half_time = Deadline(options.time_limit and search.deadline.remaining / 2)
    budget = step_budget(start.point.size * _COLUMNS, options.time_limit)
    steps = _descent(task, search, start, options)
    search.follow(takewhile(lambda _: not (search.is_behind and half_time.passed), steps), budget)
    if search.is_behind and search.status in ("stalled", "step limit"):
        search.follow(_descent(task, search, cev, options), len(search.history) + budget / 2)


def _descent(
    task: PatchedTask, search: Search, start: Tapped, options: Options
) -> Iterator[tuple[Tapped, float]]:
    """The optimiser's points: in single precision for as long as that finds a lower one."""
    point, is_large = start.point, np.abs(start.point).max() > _LARGE_WEIGHT
    decay = 0.0 if is_large or options.ridge else DECAY
    for dtype in [task.dtype] if is_large else [single_precision(task.dtype), task.dtype]:
        steps = search.descent(task.objective(start.memory, dtype), point, decay)
        for point, error in steps:
            yield Tapped(point, start.memory), error


def _start(
    task: PatchedTask,
    order: int,
    options: Options,
    earlier: list[Draft],
    random: np.random.Generator,
) -> Tapped:
    if earlier:
        return task.lengthen(task.unpack([draft.filter for draft in earlier]), order, random)
    if options.initial is not None:
        return task.lengthen(task.read_start(options.initial, order), order, random)
    start, support = task.lengthen(task.blank(), order, random), task.shift.support
    if (support != support.T).nnz == 0:  # one-way cycles would make such states grow
        start.point[:-1, 0] *= _STRETCH
        start.point[:-1, 0, support.tocoo().row == support.indices] -= _SWING
        start.memory[1:-1] = -_SWING
    return start


def _has_stopgap(goals: Sequence[Goal], options: Options) -> bool:
    """Whether a Chebyshev series, which takes no time, could stand in for `cev`."""
    are_responses = all(goal.response is not None for goal in goals)
    return are_responses and options.exact_on is None and goals[0].shift.interval is not None


def _stopgap(goals: Sequence[Goal], order: int, options: Options) -> list[Draft]:
    """The Chebyshev series of each response, written as a ``tev`` filter."""
    shift, drafts = goals[0].shift, []
    rows, columns = shift.support.tocoo().coords
    plain = Options(method="chebyshev", solver=options.solver)
    for draft in next(design_many("fir", goals, [order], plain)):
        fir = draft.filter
        assert isinstance(fir, FIRFilter)
        # x_K = Φ_K x_{K−1} + c_K x_{K−2} is read through the states before it.
        readout = (fir.taps[:-1] * (rows == columns)).astype(fir.dtype)
        readout[-1] += fir.taps[-1] * fir.diffusion[-1][rows, columns]
        readout[-2:-1] += fir.taps[-1] * fir.memory[-1] * (rows == columns)
        fitted = readout_filter(shift, "tev", Diffusion(fir.diffusion, fir.memory), readout)
        weights = np.concatenate([each.data for each in fitted.diffusion + fitted.readout])
        drafts.append(replace(draft, filter=fitted, weights=weights, to_powers=None))
    return _finished(drafts, "time limit", [], _NO_TIME)


def _finished(drafts: list[Draft], status: str, history: list[float], *notes: str) -> list[Draft]:
    return [
        replace(draft, status=status, history=tuple(history), notes=draft.notes + notes)
        for draft in drafts
    ]
