"""The user's own constraints and penalty: checked before a solve, and again after it."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign.errors import SolverError
from evdesign.fitting.options import Options
from evdesign.formulations.weights import Weights

HOLDS = 1e-6
"""A constraint holds if it is missed by less than this share of the numbers in it."""
_BROKEN = 1e-3


class UserTerms:
    """What the ``constraints`` and ``penalty`` functions return for these weights."""

    def __init__(self, options: Options, weights: Weights) -> None:
        rules, cost, self._weights = options.constraints, options.penalty, weights
        self.constraints = [] if rules is None else _checked_constraints(rules(weights))
        self.penalty = None if cost is None else _checked_penalty(cost(weights))

    def __bool__(self) -> bool:
        return bool(self.constraints) or self.penalty is not None

    def details(self) -> dict[str, float]:
        return {} if self.penalty is None else {"penalty": float(np.ravel(self.penalty.value)[0])}

    def violation(self, least: float = 0.0) -> float:
        """The worst miss at the Variables' values, relative to the constraint's own numbers.

        Those count as no smaller than the largest weight, or than `least`.
        """
        floor, worst = max(np.abs(self._weights.vector.value).max(), least), 0.0
        for rule in self.constraints:
            sides = [side.value for side in rule.args]
            if all(side is not None for side in sides) and (miss := np.max(rule.violation())):
                worst = max(
                    worst, miss / max(floor, *(abs(side).max() for side in map(_dense, sides)))
                )
        return float(worst)


def judged(violation: float, solver: str, status: str) -> tuple[str, tuple[str, ...]]:
    """The status and the notes of weights that miss the constraints by this much."""
    if violation <= HOLDS:
        return status, ()
    fault = f"the weights miss the constraints by {violation:.1e} of their size"
    if violation > _BROKEN and status == "optimal":
        raise SolverError(f"{solver} failed: {fault}. Try another solver, or cp.norm for a square")
    return "inaccurate", (fault,)


def _dense(values: Any) -> Any:
    return values.toarray() if hasattr(values, "toarray") else np.asarray(values)


def _checked_constraints(rules: Any) -> list[cp.Constraint]:
    rules = list(rules) if isinstance(rules, Iterable) else [rules]
    for rule in rules:
        if not isinstance(rule, cp.Constraint):
            raise TypeError(f"constraints must return CVXPY constraints, got {rule!r}")
        if not rule.is_dcp():
            raise ValueError(f"a constraint is not convex by CVXPY's rules (DCP): {rule!s:.200}")
    return rules


def _checked_penalty(cost: Any) -> cp.Expression:
    if not isinstance(cost, cp.Expression) or not cost.is_scalar() or cost.is_complex():
        raise TypeError(f"penalty must return a real scalar CVXPY expression, got {cost!r}")
    if not cost.is_convex():
        raise ValueError(f"the penalty is not convex by CVXPY's rules (DCP): {cost!s:.200}")
    return cost
