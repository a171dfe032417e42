"""The CVXPY model ‖Rθ − c‖² + l1·‖θ‖₁ + ridge·‖θ‖², with the user's own terms."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.formulations.cone import solve_cone
from evdesign.formulations.weights import Weights

# With any cone, such as a complex ℓ1 norm, CVXPY takes about 60 bytes times the square of the
# unknowns to build its cache. Past this many it is compiled on each call, which takes little.
MOST_CACHED_CONIC_UNKNOWNS = 5000


class LeastSquaresModel:
    """A DPP problem in which c and the two penalty weights are Parameters.

    Complex weights are stored as their real parts followed by their imaginary parts, so that
    every Parameter stays real.
    """

    def __init__(
        self,
        factor: Sparse,
        is_complex: bool,
        describe: Callable[[cp.Expression], Weights],
        constraints: Callable[[Weights], Any] | None = None,
        penalty: Callable[[Weights], Any] | None = None,
    ) -> None:
        self._is_complex, self._size = is_complex, factor.shape[1]
        self._curvature = 2 * (abs(factor) ** 2).sum(axis=0)
        if is_complex:
            factor = sparse.block_array([[factor.real, -factor.imag], [factor.imag, factor.real]])
            factor = sparse.csr_array(factor)
            factor.eliminate_zeros()
        self._parts = parts = cp.Variable(factor.shape[1], name="weights")
        self._target = cp.Parameter(factor.shape[0], name="target")
        self._l1 = cp.Parameter(nonneg=True, name="l1")
        self._ridge = cp.Parameter(nonneg=True, name="ridge")

        # The ℓ1 norm acts on a copy: the dual of the tie says which weights it holds at zero.
        copy = cp.Variable(parts.size)
        self._tie = copy == parts
        sizes = cp.abs(copy)
        if is_complex:
            sizes = cp.norm(cp.reshape(copy, (2, self._size), order="C"), axis=0)
        objective = (
            cp.sum_squares(factor @ parts - self._target)
            + self._l1 * cp.sum(sizes)
            + self._ridge * cp.sum_squares(parts)
        )
        self.weights = describe(self._join(parts))
        rules = [] if constraints is None else _checked_constraints(constraints(self.weights))
        self.penalty = None if penalty is None else _checked_penalty(penalty(self.weights))
        if self.penalty is not None:
            objective += self.penalty
        self.has_user_terms = bool(rules) or penalty is not None
        self.problem = cp.Problem(cp.Minimize(objective), [self._tie, *rules])
        self._is_cached = parts.size <= MOST_CACHED_CONIC_UNKNOWNS or (
            not is_complex and self.problem.is_qp()
        )

    def solve(self, target: Array, l1: float, ridge: float, solver: str) -> tuple[Array, str]:
        """Return the weights, with those that ℓ1 switches off exactly zero, and the status."""
        # Solvers have absolute tolerances. Without user terms the problem can be rescaled.
        self._unit = 1.0 if self.has_user_terms else float(np.abs(target).max()) or 1.0
        self._target.value = self._split(target / self._unit)
        self._l1.value, self._ridge.value = l1 / self._unit, ridge
        status = solve_cone(self.problem, solver, ignore_dpp=not self._is_cached)
        weights = self._unit * self._join(self._parts.value)
        if l1:
            # A proximal step from the solution would leave these weights at zero.
            pull = self._unit * np.abs(self._join(self._tie.dual_value))
            weights[(self._curvature + 2 * ridge) * np.abs(weights) + pull < l1] = 0
        return weights, status

    def refit(self, kept: Array, solver: str) -> tuple[Array, str]:
        """Solve the last problem again without ℓ1, on the kept weights alone."""
        self._l1.value = 0.0
        dropped = np.flatnonzero(np.tile(~kept, 1 + self._is_complex))
        rules = [self._parts[dropped] == 0] if len(dropped) else []
        problem = cp.Problem(self.problem.objective, self.problem.constraints + rules)
        status = solve_cone(problem, solver, ignore_dpp=True)
        return np.where(kept, self._unit * self._join(self._parts.value), 0), status

    def _split(self, values: Array) -> Array:
        return np.r_[values.real, values.imag] if self._is_complex else values

    def _join(self, parts: Any) -> Any:
        return parts[: self._size] + 1j * parts[self._size :] if self._is_complex else parts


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
