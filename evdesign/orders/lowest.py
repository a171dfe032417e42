"""Find the fewest rounds that meet a tolerance."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from evdesign._base.progress import Deadline
from evdesign.errors import InfeasibleError, Interrupted
from evdesign.families import FAMILIES
from evdesign.filters.base import energy
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import local_goal
from evdesign.fitting.options import Options
from evdesign.result import Result, scientific

Designer = Callable[[Goal, str, Sequence[int], Options], Iterator[Result]]

_MOST_EXTRA_ROUNDS = 200
_MOST_LOCAL_ROUNDS = 30
# The search ends when doubling the order no longer takes this share off the error.
_LEAST_GAIN = 0.01
_NO_PATH = "the target joins nodes that no path joins (the graph is disconnected, or one-way)"


def lowest_order(
    goal: Goal, family: str, options: Options, most: int | None, designer: Designer
) -> Result:
    """Try the orders that the locality bound allows, from the lowest, until one is enough."""
    assert options.tolerance is not None
    tolerance, started = options.tolerance, time.perf_counter()
    deadline = Deadline(options.time_limit)
    first = FAMILIES[family].lowest_order
    # The bound needs the dense target, which a local design does without.
    view = None if FAMILIES[family].most_nodes else local_goal(goal, first, options.solver)
    if view is None:
        first = _first_possible_order(goal, family, tolerance, most)
    elif (floor := view.across_components()) > tolerance:
        raise _refusal(family, tolerance, _NO_PATH, floor)
    if most is None:
        most = first + _MOST_EXTRA_ROUNDS if view is None else _MOST_LOCAL_ROUNDS
    best: Result | None = None
    while first <= most:
        # Direct designs share one factorisation among a batch of orders.
        batch = range(first, min(max(2 * first, first + 3), most) + 1)
        earlier = best
        for result in _within(deadline, goal, family, batch, options, designer):
            if best is None or result.nse < best.nse:
                best = result
            best = replace(best, time=time.perf_counter() - started)
            if result.status == "interrupted":
                raise Interrupted([replace(best, status="interrupted")])
            if result.nse <= tolerance:
                return best
            if deadline.passed:
                note = f"the time limit came before the tolerance {tolerance:g} was met"
                return replace(best, status="time limit", notes=(*best.notes, note))
        assert best is not None
        first = batch[-1] + 1
        if earlier is not None and best.nse > (1 - _LEAST_GAIN) * earlier.nse:
            break
    assert best is not None
    reason = "that is the highest order allowed" if first > most else "its error stopped falling"
    raise InfeasibleError(
        f"{family!r} does not reach NSE {tolerance:g} by order {first - 1}, and {reason}; "
        f"the best NSE found is {scientific(best.nse)}, at order {best.order}"
    )


def _within(
    deadline: Deadline,
    goal: Goal,
    family: str,
    orders: range,
    options: Options,
    designer: Designer,
) -> Iterator[Result]:
    """Under a time limit, give each order half of what is left, so that the next gets a turn."""
    if options.time_limit is None:
        yield from designer(goal, family, orders, options)
        return
    for order in orders:
        share = deadline.remaining if deadline.remaining < 1 else deadline.remaining / 2
        yield from designer(goal, family, [order], replace(options, time_limit=max(share, 1e-6)))


def _refusal(family: str, tolerance: float, why: str, floor: float) -> InfeasibleError:
    return InfeasibleError(
        f"no {family!r} filter reaches NSE {tolerance:g}: {why}; "
        f"the best NSE possible is {scientific(floor)}"
    )


def _first_possible_order(goal: Goal, family: str, tolerance: float, most: int | None) -> int:
    refuse = partial(_refusal, family, tolerance)
    if goal.bound(None) > tolerance:
        raise refuse(_NO_PATH, goal.bound(None))
    if most is not None and goal.bound(most) > tolerance:
        raise refuse(f"the target joins nodes more than {most} hops apart", goal.bound(most))
    if FAMILIES[family].shift_invariant and goal.response is None:
        floor = _distance_to_functions_of_shift(goal)
        if floor > max(tolerance, 1e-20):
            raise refuse("the target is not a function of the shift; try 'cev' or 'tev'", floor)
    order = FAMILIES[family].lowest_order
    while goal.bound(order) > tolerance:
        order += 1
    return order


def _distance_to_functions_of_shift(goal: Goal) -> float:
    """The NSE of the best gain per frequency, or 0 where the modes are not orthogonal."""
    if goal.shift.hermitian_form is None or not goal.shift.spectrum.unitary:
        return 0.0
    spectrum = goal.shift.spectrum
    group = np.unique(spectrum.frequencies, return_inverse=True)[1]
    sums = np.zeros(group.max() + 1, complex)
    np.add.at(sums, group, spectrum.gains(goal.matrix))
    return energy(goal.matrix - spectrum.operator((sums / np.bincount(group))[group])) / goal.energy
