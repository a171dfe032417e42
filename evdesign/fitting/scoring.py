"""Measure a family's draft against its goal."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from evdesign._base.types import Array
from evdesign.filters import ARMAFilter, FIRFilter
from evdesign.fitting.goal import Goal
from evdesign.result import Result

# An ARMA result counts the rounds to this squared relative distance from its limit.
DEFAULT_ARMA_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Draft:
    """A filter as a family hands it over, before it is scored.

    `weights` are the numbers that the design chose. `nse` and `bound` are given only by a
    design that cannot afford the dense target; the other fields are those of `Result`.
    """

    filter: FIRFilter | ARMAFilter
    weights: Array
    solver: str
    status: str = "optimal"
    history: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    details: Mapping[str, float] = field(default_factory=dict)
    modal_response: Array | None = None
    to_powers: Array | None = None
    nse: float | None = None
    bound: float | None = None
    estimated: bool = False


class _Details(dict[str, float]):
    """A dictionary that is read-only and, unlike a mapping proxy, can be pickled."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a result is immutable")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Details, (dict(self),)


def score(draft: Draft, goal: Goal, seconds: float, tolerance: float | None = None) -> Result:
    """Measure a draft against its goal."""
    fitted = draft.filter
    if isinstance(fitted, ARMAFilter):
        order, reach = fitted.iterations_for(tolerance or DEFAULT_ARMA_TOLERANCE), None
    else:
        order = reach = fitted.order
    if draft.modal_response is not None:
        draft.modal_response.flags.writeable = False
    return Result(
        filter=fitted,
        order=order,
        nse=goal.nse(fitted) if draft.nse is None else draft.nse,
        bound=goal.bound(reach) if draft.bound is None else draft.bound,
        estimated=draft.estimated,
        weight_count=int(np.count_nonzero(draft.weights)),
        largest_weight=float(np.abs(draft.weights).max(initial=0)),
        solver=draft.solver,
        status=draft.status,
        time=seconds,
        history=draft.history,
        notes=draft.notes,
        details=_Details(draft.details),
        modal_response=draft.modal_response,
        _to_powers=draft.to_powers,
    )
