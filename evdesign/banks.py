"""Design a bank of filters: many targets, one set of messages."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from evdesign._base.checks import check_choice
from evdesign.api import checked_orders, options_by_family
from evdesign.errors import Interrupted
from evdesign.families import find_family
from evdesign.filters import FilterBank, FIRFilter
from evdesign.fitting.goal import Goal
from evdesign.fitting.scoring import score
from evdesign.result import Result, scientific
from evdesign.shift import as_shift


@dataclass(frozen=True, eq=False, repr=False)
class BankResult:
    """A designed bank. `results` has one `Result` for each target, with its share of the time."""

    filter: FilterBank
    results: tuple[Result, ...]

    @property
    def nse(self) -> float:
        """The mean NSE of the targets."""
        return sum(result.nse for result in self.results) / len(self.results)

    @property
    def bound(self) -> float:
        """The mean locality bound of the targets."""
        return sum(result.bound for result in self.results) / len(self.results)

    @property
    def messages(self) -> int:
        """The numbers sent to filter one signal with the whole bank."""
        return self.filter.messages

    def __repr__(self) -> str:
        return (
            f"bank of {len(self.filter)} {self.filter.family} filters: {self.filter.order} rounds, "
            f"{self.messages} messages, mean NSE {scientific(self.nse)}, "
            f"mean bound {scientific(self.bound)}"
        )


def design_bank(
    shift: Any, targets: Iterable[Any], family: str = "cev", *, order: int, **options: Any
) -> BankResult:
    """Design one read-out for each target, on one diffusion and with one factorisation.

    `family` is ``fir``, ``nv``, ``cev`` or ``tev``. `options` are those of `design`, less
    `tolerance`.

    Examples
    --------
    >>> import numpy as np, evdesign as ev
    >>> targets = [ev.targets.heat(tau) for tau in (1, 5, 10)]
    >>> bank = ev.design_bank(ev.generators.sensor(30), targets, order=4)
    >>> bank.filter.apply(np.ones(30)).shape, bank.messages
    ((3, 30), 120)
    """
    started, shift = time.perf_counter(), as_shift(shift)
    check_choice(family, "family for a bank", ("fir", "nv", "cev", "tev"))
    find_family(family, shift.nodes)
    if options.get("tolerance") is not None:
        raise ValueError("tolerance does not apply to a bank, which is given its order")
    chosen = options_by_family([family], options)[family]
    orders = checked_orders([order], family)
    if not isinstance(targets, Iterable) or not (goals := [Goal(shift, t) for t in targets]):
        raise ValueError("targets must be a list with at least one target")
    if family == "tev":
        from evdesign.families.tev import design_tev_many

        drafts = next(design_tev_many(goals, orders, chosen))
    else:
        from evdesign.families.linear import design_many

        drafts = next(design_many(family, goals, orders, chosen))
    share = (time.perf_counter() - started) / len(goals)
    results = [score(draft, goal, share) for draft, goal in zip(drafts, goals, strict=True)]
    if results[0].status == "interrupted":
        raise Interrupted(results)
    filters = [draft.filter for draft in drafts if isinstance(draft.filter, FIRFilter)]
    return BankResult(FilterBank(filters), tuple(results))
