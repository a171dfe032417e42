"""``tev``: design the diffusion and the read-out together. This module picks the route.

`dense` searches on small graphs, and `local` on large ones. For a target of rank one, `relayed`
builds a filter with no search, and a search runs only where it might do better.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from evdesign.errors import InfeasibleError
from evdesign.families.tev import dense
from evdesign.families.tev.limits import check_options, dense_options, is_local, memory_refusal
from evdesign.families.tev.local import design_local
from evdesign.families.tev.relayed import Relays
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.rank_one import RankOne
from evdesign.fitting.scoring import Draft
from evdesign.fitting.starts import MOST_STATE_ENTRIES

__all__ = ["design_tev_many", "orders_to_search", "relays_for"]

# On problems this small the dense search is quick, and often exact at the diameter itself.
_SMALL_NODES, _SMALL_ORDER = 300, 16
# On larger ones it gets no further than this.
_SEARCH_REACHES = 1e-9
_EXACT = 1e-22
_PLANNING_SHARE = 0.25  # of the time limit


def design_tev_many(
    goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal, all on one diffusion."""
    check_options(goals[0], options)
    target = _rank_one(goals[0], options) if len(goals) == 1 else None
    if target is not None:
        return ([draft] for draft in _design_rank_one(goals[0], target, orders, options))
    return _searches(goals, orders, options)


def relays_for(goal: Goal, options: Options, seconds: float | None) -> Relays | None:
    """The shortest relays that are found in that time, if the target and the options allow any."""
    check_options(goal, options)
    target = _rank_one(goal, options)
    return target and Relays(goal, target, None, seconds, options.seed)


def orders_to_search(goal: Goal, relayed: int, options: Options) -> list[int]:
    """The orders at which a search gets its turn, if a relay meets the tolerance at `relayed`."""
    assert options.tolerance is not None
    if options.tolerance >= _SEARCH_REACHES and not is_local(goal, options):
        last = relayed if _is_small(goal, relayed, options) else relayed - 1
        return [order for order in range(1, last + 1) if _can_search(goal, order, options)]
    return [order for order in range(1, relayed + 1) if _is_small(goal, order, options)]


def _is_small(goal: Goal, order: int, options: Options) -> bool:
    return (
        goal.shift.nodes <= _SMALL_NODES and order <= _SMALL_ORDER and not is_local(goal, options)
    )


def _rank_one(goal: Goal, options: Options) -> RankOne | None:
    """The factors of a target that a relay can serve. A relay minimises the plain error alone."""
    if dense_options(options) or options.ridge or options.initial is not None:
        return None
    return None if goal.response is not None and is_local(goal, options) else RankOne.of(goal)


def _searches(
    goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    design = design_local if is_local(goals[0], options) else dense.design_tev_many
    return design(goals, orders, options)


def _design_rank_one(
    goal: Goal, target: RankOne, orders: Sequence[int], options: Options
) -> Iterator[Draft]:
    limit = options.time_limit
    planning = limit and _PLANNING_SHARE * limit
    # On a graph that the dense search can have, planning takes far less than its share.
    rest = (
        replace(options, time_limit=limit - planning)
        if limit and planning and is_local(goal, options)
        else options
    )
    affordable = [order for order in orders if _can_search(goal, order, options)]
    searches = (
        (drafts[0] for drafts in _searches([goal], affordable, rest)) if affordable else iter(())
    )
    for order in orders:
        found = next(searches) if _is_small(goal, order, options) else None
        if found and (found.status == "interrupted" or _nse(found, goal) <= _EXACT):
            yield found
            continue
        relays = Relays(goal, target, order, planning, options.seed)
        relay = relays.draft(order)
        if not found and relay.status == "partial":
            found = next(searches, None)
        elif not found:  # no higher order needs a search either
            searches = iter(())
        yield _better(goal, relays, relay, found, options)


def _better(
    goal: Goal, relays: Relays, relay: Draft, found: Draft | None, options: Options
) -> Draft:
    """Choose between a relay and what a search of the same order found."""
    order = relay.filter.order
    if options.exact_on is not None and (relays.floor or not relays.fit(order)):
        if found is None:
            raise InfeasibleError(
                f"'tev' of order {order} cannot keep exact_on for this target: no relay of that "
                f"order is exact, and a search would be too large; {relays.advice}"
            )
        return found
    if found is None:
        return relay
    is_enough = found.status == "tolerance met" and order < relays.tree_order
    if is_enough or _nse(found, goal) <= _nse(relay, goal):
        return found
    return replace(relay, status="interrupted") if found.status == "interrupted" else relay


def _can_search(goal: Goal, order: int, options: Options) -> bool:
    if is_local(goal, options):
        return memory_refusal([goal], order) is None
    return 2 * order * goal.shift.nodes**2 <= MOST_STATE_ENTRIES


def _nse(draft: Draft, goal: Goal) -> float:
    if draft.nse is None:
        return goal.nse(draft.filter)
    return draft.nse() if callable(draft.nse) else draft.nse
