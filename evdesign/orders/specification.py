"""Find the fewest rounds that meet a band specification."""

import time
from collections.abc import Sequence
from dataclasses import replace

from evdesign._base.progress import Deadline
from evdesign.errors import InfeasibleError, Interrupted
from evdesign.families.worst_case import Designer, designer_for
from evdesign.fitting.catalogue import FAMILIES
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft, score
from evdesign.result import Result
from evdesign.solvers.minimax import SETTLED

# Orders grow by this factor until one is enough: the higher ones cost the most.
_GROWTH = 1.5


class _Trials:
    """The orders tried so far. A bank's targets that have no bands do not count."""

    def __init__(self, designer: Designer, deadline: Deadline) -> None:
        self._designer, self._deadline = designer, deadline
        self.drafts: dict[int, list[Draft]] = {}
        self.refusals: dict[int, InfeasibleError] = {}
        self.stopped: str | None = None

    def meets(self, order: int, settle: bool = True) -> bool:
        """Design at this order. Keep the drafts, unless those that it has are better."""
        try:
            drafts = self._designer.drafts(order, self._deadline, settle)
        except InfeasibleError as refusal:  # the user's constraints, which more weights may meet
            self.refusals[order] = refusal
        except KeyboardInterrupt:
            if not self.drafts:
                raise
            self.stopped = "interrupted"
        else:
            if order not in self.drafts or _rank(drafts) <= _rank(self.drafts[order]):
                self.drafts[order] = drafts
            if drafts[0].status == "interrupted":
                self.stopped = "interrupted"
        if self._deadline.passed and self.drafts:
            self.stopped = self.stopped or "time limit"
        return order in self.drafts and _is_met(self.drafts[order])

    @property
    def best(self) -> int:
        """The lowest order that is enough, or else the one that comes nearest."""
        met = [order for order, drafts in self.drafts.items() if _is_met(drafts)]
        return min(met) if met else min(self.drafts, key=lambda order: _rank(self.drafts[order]))

    def is_impossible(self, order: int) -> bool:
        """Whether this order, and so every lower one, is proved not to be enough."""
        bounds = [draft.details.get("ratio_bound", 0) for draft in self.drafts.get(order, [])]
        return order in self.refusals or max(bounds, default=0) > 1


def lowest_meeting(
    goals: Sequence[Goal], family: str, options: Options, most: int | None = None
) -> list[Result]:
    """The designs of the lowest order, up to `most`, that meets every goal's specification."""
    started, deadline = time.perf_counter(), Deadline(options.time_limit)
    designer, first = designer_for(family, goals, options), FAMILIES[family].lowest_order
    if options.initial is not None:
        raise ValueError("initial needs an order: a start cannot be cut to fewer rounds")
    trials, most = _Trials(designer, deadline), designer.most_order if most is None else most
    _bisect(trials, first, most)
    if not trials.drafts:
        raise trials.refusals[most]
    order = trials.best
    if not trials.stopped and not _is_met(trials.drafts[order]):
        raise _refusal(trials, family, most)
    unfinished = any(draft.status == SETTLED for draft in trials.drafts[order])
    if not trials.stopped and unfinished:
        trials.meets(order, settle=False)

    facts, note = _verdict(trials, order, first)
    share = (time.perf_counter() - started) / len(goals)
    results = []
    for draft, goal in zip(trials.drafts[order], goals, strict=True):
        status = trials.stopped or ("step limit" if draft.status == SETTLED else draft.status)
        details, notes = {**draft.details, **facts}, (*draft.notes, note)
        told = replace(draft, status=status, details=details, notes=notes)
        results.append(score(told, goal, options, share))
    if trials.stopped == "interrupted":
        raise Interrupted(results)
    return results


def _bisect(trials: _Trials, first: int, most: int) -> None:
    """Raise the order until it is enough, then close in from both sides."""
    failed, order = first - 1, first
    while not trials.meets(order):
        if trials.stopped or order >= most:
            return
        failed, order = order, min(max(order + 1, int(_GROWTH * order)), most)
    while order - failed > 1 and not trials.stopped:
        middle = (failed + order) // 2
        failed, order = (failed, middle) if trials.meets(middle) else (middle, order)


def _verdict(trials: _Trials, order: int, first: int) -> tuple[dict[str, bool], str]:
    """Whether the order is proved lowest, as a figure and in words."""
    drafts, proved = trials.drafts[order], False
    impossible = max(filter(trials.is_impossible, range(order)), default=first - 1)
    if not _is_met(drafts):
        note = "the search stopped before it found an order that meets the specification"
    elif order == first:
        note, proved = f"order {order} is the lowest of this family", True
    elif impossible < order - 1:
        note = f"order {order} is the lowest found, and is not proved lowest"
        note += f": no order up to {impossible} can do" * (impossible >= first)
    elif drafts[0].solver == "local":
        note = (
            f"order {order} is the lowest that meets the specification on the whole interval; "
            "the graph's own frequencies may allow a lower one"
        )
    else:
        note, proved = f"order {order} is proved lowest: order {order - 1} cannot meet it", True
    return {"proved_lowest": proved}, note


def _refusal(trials: _Trials, family: str, most: int) -> InfeasibleError:
    reach = "cannot meet" if trials.is_impossible(most) else "does not meet"
    ratio = _rank(trials.drafts[trials.best])[1]
    return InfeasibleError(
        f"{family!r} {reach} the specification by order {most}, the highest that the search "
        f"tries on this graph; the best ripples found are {ratio:.3g} times those allowed, at "
        f"order {trials.best}. Widen the gaps or the ripples"
    )


def _is_met(drafts: list[Draft]) -> bool:
    return all(draft.details.get("met", True) for draft in drafts)


def _rank(drafts: list[Draft]) -> tuple[bool, float]:
    return not _is_met(drafts), max(draft.details.get("ripple_ratio", 0) for draft in drafts)
