"""Find the fewest rounds that meet a tolerance."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from evdesign._base.progress import Deadline
from evdesign.errors import InfeasibleError, Interrupted
from evdesign.families import is_worst_case
from evdesign.families.tev.limits import check_options, is_local
from evdesign.families.tev.rank_one import orders_to_search, relayable
from evdesign.families.tev.relayed import Relays
from evdesign.filters.base import energy
from evdesign.fitting.catalogue import FAMILIES
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import local_goal
from evdesign.fitting.loss_bound import loss_bounds
from evdesign.fitting.options import Options
from evdesign.orders.designs import designs, scored
from evdesign.result import Result, scientific

_MOST_EXTRA_ROUNDS = 200
_MOST_LOCAL_ROUNDS = 30
# Unless the user sets the highest order, this many infeasible ones end the search.
_MOST_INFEASIBLE = 30
# The search ends when doubling the order no longer takes this share off the error.
_LEAST_GAIN = 0.01
# The limit on lossy links is an estimate, so it rules an order out only by this factor.
_LOSS_MARGIN = 2
_NO_PATH = "the target joins nodes that no path joins (the graph is disconnected, or one-way)"
_TOO_FAR = "the target joins nodes more than {} hops apart"


def lowest_order(goal: Goal, family: str, options: Options, most: int | None) -> Result:
    """Try the orders that the locality bound allows, from the lowest, until one is enough."""
    started, deadline = time.perf_counter(), Deadline(options.time_limit)

    def timed(result: Result) -> Result:
        return replace(result, time=time.perf_counter() - started)

    try:
        result = _relayed(goal, options, most, deadline) if family == "tev" else None
        if result is None:
            orders = _possible_orders(goal, family, options, most)
            result = _first_to_meet(goal, family, options, orders, most, deadline)
    except Interrupted as stop:
        raise Interrupted(list(map(timed, stop.results))) from None
    return timed(result)


def _relayed(goal: Goal, options: Options, most: int | None, deadline: Deadline) -> Result | None:
    """For a target of rank one, a relay sets the order to beat, with no N × N matrix."""
    tolerance, seconds = options.tolerance, options.time_limit and options.time_limit / 2
    assert tolerance is not None
    if is_worst_case([goal], "tev", options):
        return None
    check_options(goal, options)
    if (target := relayable(goal, options)) is None:
        return None
    relays = Relays(goal, target, None, seconds, options.seed)
    if relays.floor > tolerance:
        raise _refusal("tev", tolerance, _NO_PATH, relays.floor)
    order = relays.lowest_order(tolerance if options.exact_on is None else 0, most)
    if order is None:
        if is_local(goal, options):
            raise _no_relay(relays, tolerance, most)
        return None
    (result,) = next(scored([[relays.draft(order)]], [goal], options))
    lower = [k for k in orders_to_search(goal, order, options) if goal.bound(k) <= tolerance]
    if not lower:
        return result
    try:
        found = _first_to_meet(goal, "tev", options, range(lower[0], lower[-1] + 1), most, deadline)
    except InfeasibleError:
        return result
    except KeyboardInterrupt:
        raise Interrupted([replace(result, status="interrupted")]) from None
    return found if found.error <= tolerance else result


def _no_relay(relays: Relays, tolerance: float, most: int | None) -> InfeasibleError:
    if (floor := relays.bound(most)) > tolerance:
        why = _NO_PATH if most is None else _TOO_FAR.format(most)
        return _refusal("tev", tolerance, why, floor)
    within = "" if most is None else f" by order {most}"
    return InfeasibleError(f"'tev' does not reach NSE {tolerance:g}{within}: {relays.advice}")


def _first_to_meet(
    goal: Goal, family: str, options: Options, orders: range, most: int | None, deadline: Deadline
) -> Result:
    assert options.tolerance is not None
    best: Result | None = None
    refusal = None
    try:
        for batch in _batches(orders):
            earlier = best
            for _, outcome in _within(deadline, goal, family, batch, options):
                if isinstance(outcome, InfeasibleError):
                    refusal = outcome
                else:
                    best = _better(best, outcome[0])
                if best is not None and best.error <= options.tolerance:
                    return best
                if best is not None and deadline.passed:
                    note = f"the time limit came before the tolerance {options.tolerance:g} was met"
                    return replace(best, status="time limit", notes=(*best.notes, note))
            if best is None:
                if deadline.passed or (most is None and batch[-1] >= orders[0] + _MOST_INFEASIBLE):
                    break
            elif earlier is not None and best.error > (1 - _LEAST_GAIN) * earlier.error:
                break
    except KeyboardInterrupt as stop:
        for result in getattr(stop, "results", []):
            best = _better(best, result)
        if best is None:
            raise
        raise Interrupted([replace(best, status="interrupted")]) from None
    if best is None:
        raise InfeasibleError(f"{family!r} is infeasible up to order {batch[-1]}: {refusal}")
    is_last = batch[-1] == orders[-1]
    reason = "that is the highest order allowed" if is_last else "its error stopped falling"
    raise InfeasibleError(
        f"{family!r} does not reach NSE {options.tolerance:g} by order {batch[-1]}, and {reason}; "
        f"the best NSE found is {scientific(best.error)}, at order {best.order}"
    )


def _better(best: Result | None, result: Result) -> Result:
    return result if best is None or result.error < best.error else best


def _batches(orders: range) -> Iterator[range]:
    """Direct designs share one factorisation among a batch of orders."""
    while orders:
        size = max(orders[0] + 1, 4)
        yield orders[:size]
        orders = orders[size:]


def _within(
    deadline: Deadline, goal: Goal, family: str, orders: range, options: Options
) -> Iterator[tuple[int, list[Result] | InfeasibleError]]:
    """Under a time limit, give each order half of what is left, so that the next gets a turn."""
    if options.time_limit is None:
        yield from designs([goal], family, orders, options)
        return
    for order in orders:
        share = deadline.remaining if deadline.remaining < 1 else deadline.remaining / 2
        yield from designs([goal], family, [order], replace(options, time_limit=max(share, 1e-6)))


def _possible_orders(goal: Goal, family: str, options: Options, most: int | None) -> range:
    tolerance, first = options.tolerance, FAMILIES[family].lowest_order
    assert tolerance is not None
    # The bound needs the dense target, which a local design does without.
    has_patches = is_local(goal, options) if family == "tev" else FAMILIES[family].has_readout
    solver = "auto" if options.solver == "lbfgs" else options.solver
    view = local_goal(goal, first, solver) if has_patches and options.loss is None else None
    if view is not None:
        if (floor := view.across_components()) > tolerance:
            raise _refusal(family, tolerance, _NO_PATH, floor)
        return range(first, (_MOST_LOCAL_ROUNDS if most is None else most) + 1)
    first = _first_possible_order(goal, family, tolerance, most)
    last = first + _MOST_EXTRA_ROUNDS if most is None else most
    if options.loss is None:
        return range(first, last + 1)
    limits = loss_bounds(goal.shift.support, options.loss, goal.matrix)
    for order, limit in zip(range(last + 1), limits, strict=False):
        if order >= first and limit <= _LOSS_MARGIN * tolerance:
            return range(order, last + 1)
    raise _refusal(family, tolerance, f"the links lose too much in {last} rounds", limit)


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
        raise refuse(_TOO_FAR.format(most), goal.bound(most))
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
