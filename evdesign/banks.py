"""Design a bank of filters: many targets, one set of messages."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from evdesign._base.checks import check_choice
from evdesign.api import with_design_options
from evdesign.filters import FilterBank
from evdesign.fitting.catalogue import (
    DEFAULT_FAMILY,
    READOUT_FAMILIES,
    family_name,
    options_by_family,
)
from evdesign.fitting.goal import goals_of
from evdesign.orders.choice import chosen_design
from evdesign.result import Result, scientific
from evdesign.shift import as_shift


@dataclass(frozen=True, eq=False, repr=False)
class BankResult:
    """A designed bank. `results` has one `Result` for each target, with its share of the time."""

    filter: FilterBank
    results: tuple[Result, ...]

    @classmethod
    def of(cls, results: Iterable[Result]) -> Self:
        """The bank of results that share their messages, such as `Interrupted.results`."""
        results = tuple(results)
        filters: list[Any] = [result.filter for result in results]
        return cls(FilterBank(filters), results)

    @property
    def order(self) -> int:
        """The rounds of talk."""
        return self.filter.order

    @property
    def expected_nse(self) -> float | None:
        """With ``loss=``, the mean expected NSE of the targets."""
        if self.results[0].expected_nse is None:
            return None
        return sum(result.error for result in self.results) / len(self.results)

    @property
    def constant_error(self) -> float:
        """The largest error of any output when every input is 1."""
        return max(result.constant_error for result in self.results)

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

    def to_dict(self) -> dict[str, Any]:
        """The summary as plain values, with each target's own under ``results``."""
        summary = {"family": self.filter.family, "order": self.order, "messages": self.messages}
        summary |= {"nse": self.nse, "bound": self.bound, "constant_error": self.constant_error}
        if self.expected_nse is not None:
            summary["expected_nse"] = self.expected_nse
        return summary | {"results": [result.to_dict() for result in self.results]}

    def __repr__(self) -> str:
        figures = [f"mean NSE {scientific(self.nse)}", f"mean bound {scientific(self.bound)}"]
        if self.expected_nse is not None:
            figures.insert(0, f"mean expected NSE {scientific(self.expected_nse)}")
        title = (
            f"bank of {len(self.filter)} {self.filter.family} filters: {self.order} rounds, "
            f"{self.messages} messages, {', '.join(figures)}, "
            f"error on a constant {scientific(self.constant_error)}"
        )
        notes = dict.fromkeys(note for result in self.results for note in result.notes)
        return "\n".join([title, *(f"note: {note}" for note in notes)])


@with_design_options("tolerance")
def design_bank(
    shift: Any,
    targets: Iterable[Any],
    family: str = DEFAULT_FAMILY,
    *,
    order: int | None = None,
    **options: Any,
) -> BankResult:
    """Design one read-out for each target, on one diffusion and with one factorisation.

    `family` is ``fir``, ``nv``, ``cev`` or ``tev``. `options` are those of `design`, less
    `tolerance`. `targets` may be a PyGSP filter bank. Band specifications need no `order`:
    the lowest that meets them all is found.

    Examples
    --------
    >>> import numpy as np, evdesign as ev
    >>> targets = [ev.targets.heat(tau) for tau in (1, 5, 10)]
    >>> bank = ev.design_bank(ev.generators.sensor(30), targets, order=4)
    >>> bank.filter.apply(np.ones(30)).shape, bank.messages
    ((3, 30), 120)
    """
    shift, family = as_shift(shift), family_name(family)
    check_choice(family, "family for a bank", READOUT_FAMILIES)
    if options.get("tolerance") is not None:
        raise ValueError("tolerance does not apply to a bank, which is given its order")
    chosen = options_by_family(shift, [family], options)[family]
    return BankResult.of(chosen_design(goals_of(shift, targets), family, order, chosen))
