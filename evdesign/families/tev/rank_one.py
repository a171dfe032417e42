"""``tev`` for a target of rank one: a relay, and a search only where it might do better."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

from evdesign.errors import InfeasibleError
from evdesign.families.tev import dense
from evdesign.families.tev.limits import can_search, dense_options, is_local
from evdesign.families.tev.local import design_local
from evdesign.families.tev.relayed import Relays
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.rank_one import RankOne
from evdesign.fitting.scoring import Draft

# Up to this many rounds × N² the dense search is quick, and often exact at the diameter itself.
_SMALL = 2**21
# On larger problems it seldom gets below this NSE, so it is tried only for a real saving of rounds.
_SEARCH_REACHES, _REAL_SAVING = 1e-9, 0.1
_EXACT = 1e-24
_PLANNING_SHARE = 0.25  # of the time limit


def relayable(goal: Goal, options: Options) -> RankOne | None:
    """The factors of a target that a relay can serve. A relay minimises the plain error alone."""
    if dense_options(options) or options.ridge or options.initial is not None:
        return None
    return None if goal.response is not None and is_local(goal, options) else RankOne.of(goal)


def design_rank_one(
    goal: Goal, target: RankOne, orders: Sequence[int], options: Options
) -> Iterator[Draft]:
    """For each order, the better of a relay and a search."""
    planning = options.time_limit and _PLANNING_SHARE * options.time_limit
    searches = _searches(goal, orders, options)
    for order in orders:
        found = next(searches) if _is_small(goal, order, options) else None
        if found and _is_final(found, goal):
            yield found
            continue
        relays = Relays(goal, target, order, planning, options.seed)
        relay = relays.draft(order)
        if found is None and relay.status == "partial":
            found = next(searches, None)
        elif found is None:  # no higher order needs a search either
            searches = iter(())
        if options.exact_on is None or (relays.fit(order) and not relays.floor):
            yield _better(goal, relay, found)
        elif found is not None:
            yield found
        else:
            raise InfeasibleError(
                f"'tev' of order {order} cannot keep exact_on for this target: no relay of that "
                f"order is exact, and a search would be too large; {relays.advice}"
            )


def orders_to_search(goal: Goal, relayed: int, options: Options) -> list[int]:
    """The orders at which a search gets its turn, if a relay meets the tolerance at `relayed`."""
    assert options.tolerance is not None
    if is_local(goal, options):
        return []
    last = relayed - 1 if options.tolerance >= _SEARCH_REACHES else (1 - _REAL_SAVING) * relayed
    return [
        order
        for order in range(1, relayed + 1)
        if _is_small(goal, order, options) or (order <= last and can_search(goal, order, options))
    ]


def _is_small(goal: Goal, order: int, options: Options) -> bool:
    return order * goal.shift.nodes**2 <= _SMALL and not is_local(goal, options)


def _is_final(found: Draft, goal: Goal) -> bool:
    """A search that time cut short may be exact only by way of large weights."""
    if found.status in ("interrupted", "tolerance met"):
        return True
    return found.status != "time limit" and _nse(found, goal) <= _EXACT


def _searches(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    """Searches of the first orders, for as long as they fit in memory and in the time."""
    orders = [order for order in orders if can_search(goal, order, options)]
    if orders and not is_local(goal, options):  # there, planning takes next to no time
        yield from (found for (found,) in dense.design_tev_many([goal], orders, options))
    elif orders:
        rest = replace(
            options, time_limit=options.time_limit and (1 - _PLANNING_SHARE) * options.time_limit
        )
        with suppress(TimeoutError):
            # Only an exact relay keeps exact_on, so then the search must finish its set-up.
            drafts = design_local([goal], orders, rest, may_give_up=options.exact_on is None)
            yield from (found for (found,) in drafts)


def _better(goal: Goal, relay: Draft, found: Draft | None) -> Draft:
    if found is None:
        return relay
    if relay.status != "exact" and _nse(found, goal) <= _nse(relay, goal):
        return found
    return replace(relay, status="interrupted") if found.status == "interrupted" else relay


def _nse(draft: Draft, goal: Goal) -> float:
    if draft.nse is None:
        return goal.nse(draft.filter)
    return draft.nse() if callable(draft.nse) else draft.nse
