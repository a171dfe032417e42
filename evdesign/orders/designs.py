"""Design a family at given orders, and score each filter."""

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from evdesign import families
from evdesign._base.checks import DENSE_LIMIT
from evdesign.errors import InfeasibleError, Interrupted
from evdesign.filters import ARMAFilter
from evdesign.fitting.catalogue import FAMILIES
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LocalGoal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft, score
from evdesign.result import Result


def designs(
    goals: Sequence[Goal], family: str, orders: Sequence[int], options: Options
) -> Iterator[tuple[int, list[Result] | InfeasibleError]]:
    """Yield each of the ascending orders with a result for each goal, or with why it has none."""
    left = list(orders)
    while left:
        try:
            for results in scored(_drafts(goals, family, tuple(left), options), goals, options):
                yield left.pop(0), results
        except InfeasibleError as refusal:  # a higher order has more weights, and may do
            yield left.pop(0), refusal


def scored(
    drafts: Iterable[list[Draft]], goals: Sequence[Goal], options: Options
) -> Iterator[list[Result]]:
    """The goals share the time since the results before theirs. Ctrl-C raises `Interrupted`."""
    started = time.perf_counter()
    for batch in drafts:
        share = (time.perf_counter() - started) / len(goals)
        results = [score(*pair, options, share) for pair in zip(batch, goals, strict=True)]
        if results[0].status == "interrupted":
            raise Interrupted(results)
        yield results
        started = time.perf_counter()


def _drafts(
    goals: Sequence[Goal], family: str, orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    if not FAMILIES[family].recursive:
        yield from families.drafts(goals, family, orders, options)
        return
    (draft,) = next(families.drafts(goals, family, (), options))
    yield from ([stopped] for stopped in _unrolled(draft, goals[0], orders))


def _unrolled(draft: Draft, goal: Goal, orders: Sequence[int]) -> Iterator[Draft]:
    """An ARMA filter stopped after each number of rounds."""
    recursion = draft.filter
    assert isinstance(recursion, ARMAFilter)
    details = {**draft.details, "rate": recursion.rate}
    draft = replace(draft, details=details, modal_response=None, nse=None, bound=None)
    if goal.shift.nodes <= DENSE_LIMIT:
        yield from (replace(draft, filter=recursion.unrolled(order)) for order in orders)
        return
    # Without a dense target, the bound is a by-product of the cheapest local design.
    view = LocalGoal(goal, orders[-1])
    for order, (fir,) in zip(
        orders, families.drafts([goal], "fir", orders, Options()), strict=True
    ):
        stopped = recursion.unrolled(order)
        nse = view.score(stopped)[0]
        yield replace(
            draft, filter=stopped, nse=nse, bound=fir.bound, estimated=True, notes=view.notes
        )
