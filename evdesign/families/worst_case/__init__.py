"""``fir``, ``nv``, ``cev`` and ``tev`` in the worst case: for bands, or in the spectral norm."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from evdesign._base.progress import Deadline
from evdesign.families.worst_case.polynomial import PolynomialDesigner, is_polynomial
from evdesign.families.worst_case.readout import ReadoutDesigner
from evdesign.families.worst_case.tapped import TappedDesigner
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.targets import Bands

_AVERAGES = "it belongs to a mean error, and this design minimises the largest"
_REFUSED = {
    "noise": _AVERAGES,
    "covariance": _AVERAGES,
    "loss": _AVERAGES,
    "refit": "it is a second fit by least squares",
    "method": "a Chebyshev series minimises nothing",
    "executor": "the worst case couples all rows, so they cannot be solved apart",
}
_CVXPY_TERMS = ("constraints", "penalty", "l1", "ridge", "exact_on", "basis")


class Designer(Protocol):
    """The designs of some goals with one family.

    Attributes
    ----------
    most_order : int
        The highest order that is worth a search, and within the size limits.
    """

    most_order: int

    def drafts(self, order: int, deadline: Deadline, settle: bool = False) -> list[Draft]:
        """One draft for each goal. With `settle`, stop once it is known whether they are met."""


def design_worst_case(
    family: str, goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal, all on one diffusion."""
    deadline = Deadline(options.time_limit)
    designer = designer_for(family, goals, options)
    for order in orders:
        yield designer.drafts(order, deadline)
        deadline = Deadline(options.time_limit)


def designer_for(family: str, goals: Sequence[Goal], options: Options) -> Designer:
    """Check the request, and choose its solver."""
    for name in _given(options, _REFUSED):
        raise ValueError(
            f"{name} does not go with a band specification or norm='spectral': {_REFUSED[name]}"
        )
    if options.norm != "spectral" and not all(isinstance(each.response, Bands) for each in goals):
        raise ValueError(
            "a bank cannot mix band specifications with least-squares targets; "
            "give norm='spectral' to design all of them for the worst case"
        )
    terms = _given(options, _CVXPY_TERMS)
    if terms or options.cone_solver:
        if family == "tev":
            raise ValueError(
                f"{terms[0] if terms else 'a CVXPY solver'} does not go with a worst-case 'tev' "
                "design, which is not convex; use 'cev'"
            )
        if options.solver != "auto" and not options.cone_solver:
            raise ValueError(
                f"solver {options.solver!r} cannot handle {terms[0]} in a worst-case design; "
                "use 'auto', 'CLARABEL' or 'SCS'"
            )
        from evdesign.families.worst_case.cone import ConeDesigner

        return ConeDesigner(family, goals, options)
    if family == "fir" and all(is_polynomial(goal, options) for goal in goals):
        return PolynomialDesigner(goals, options)
    if options.solver == "local":
        raise ValueError(
            "solver 'local' has a worst-case design only for 'fir', with bands or a real response "
            "on a symmetric shift; use solver 'auto'"
        )
    if family == "tev":
        return TappedDesigner(goals, options)
    return ReadoutDesigner(family, goals, options)


def _given(options: Options, names: Iterable[str]) -> list[str]:
    """Those of the options that are not at their defaults."""
    defaults = Options()

    def is_given(name: str) -> bool:
        value, default = getattr(options, name), getattr(defaults, name)
        return value is not None if default is None else value != default

    return list(filter(is_given, names))
