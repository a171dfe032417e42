"""The model ‖Rθ − c‖² + l1·‖θ‖₁ + ridge·‖θ‖², with the user's own terms.

A QR factor R stands for the equations, so no Kronecker matrix is formed. The target enters
through its projection c, and through the constant that no weights can remove.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.fitting.options import DEFAULT_CONE_SOLVER, Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.base import DesignProblem, Model
from evdesign.formulations.cone import ScaledProblem, solve_cone
from evdesign.formulations.user_terms import HOLDS, UserTerms, judged
from evdesign.formulations.weights import Weights

# With any cone, such as a complex ℓ1 norm, CVXPY takes about 60 bytes times the square of the
# unknowns to build its cache. Past this many it is compiled on each call, which takes little.
MOST_CACHED_CONIC_UNKNOWNS = 5000
# A weight that ℓ1 holds at zero is left below this share of the others by a solver, and any
# weight below the second share is rounding error.
_SMALL, _NEGLIGIBLE = 1e-3, 1e-7


def sum_squares(values: cp.Expression) -> cp.Expression:
    """Given a complex vector, CVXPY's own makes an expression for each entry, and takes minutes."""
    if values.is_complex():
        return cp.sum_squares(cp.real(values)) + cp.sum_squares(cp.imag(values))
    return cp.sum_squares(values)


class LeastSquaresProblem(DesignProblem):
    """A design whose filter is linear in its weights."""

    # The RMS value of the input, by which R and c are divided so that they are in θ's units.
    _input_scale = 1.0

    def __init__(self, shift: Any, options: Options) -> None:
        super().__init__(shift, options)
        self._factors: dict[bool, Sparse] = {}
        self._terms: dict[bool, UserTerms] = {}
        self._unit: float | None = None

    @property
    def ridge(self) -> cp.Parameter:
        """The weight of the penalty on squared weights."""
        return self._scalar("ridge")

    @abstractmethod
    def _factorise(self) -> Sparse:
        """R."""

    @abstractmethod
    def _project(self) -> tuple[Array, float]:
        """c for the present goal, and the error of the zero filter."""

    @abstractmethod
    def _describe(self, variable: cp.Variable) -> Weights: ...

    @abstractmethod
    def _filter(self, weights: Array, solver: str, status: str) -> Draft: ...

    def _own_constraints(self, theta: cp.Variable) -> list[cp.Constraint]:
        return []

    def _build(self) -> Model:
        factor = self._factors[self._is_complex] = self._factorise() / self._input_scale
        theta = self._variable("weights", factor.shape[1])
        weights = self._describe(theta)
        terms = self._terms[self._is_complex] = UserTerms(self._options, weights)

        residual = factor @ theta - self._derived("projected target", factor.shape[:1])
        cost = self._input_scale**2 * sum_squares(residual) + self._derived("out of reach")
        cost += self.ridge * sum_squares(theta)
        if "l1" in self._SCALARS:
            cost += self._scalar("l1") * cp.norm1(theta)
        if terms.penalty is not None:
            cost += terms.penalty

        problem = ScaledProblem(cost, terms.constraints + self._own_constraints(theta), self._units)
        is_small = theta.size * (1 + self._is_complex) <= MOST_CACHED_CONIC_UNKNOWNS
        problem.is_cached = is_small or (not self._is_complex and problem.is_qp())
        return Model(problem, (theta,), weights)

    def _reduce(self) -> dict[str, Any]:
        projected, whole = self._project()
        return {
            "projected target": projected / self._input_scale,
            "out of reach": max(whole - energy(projected), 0.0),
            "size": float(np.abs(projected).max() or whole**0.5) / self._input_scale,
        }

    def _units(self) -> tuple[float, float]:
        size = self._data["size"]
        unit = self._unit or size
        return unit, self._input_scale**2 * unit * max(unit, size)

    def _optimise(self, options: Options) -> Draft:
        solver = options.cone_solver or DEFAULT_CONE_SOLVER
        status = solve_cone(self.problem, solver, options.solver_options)
        if self._violation() > HOLDS and status == "optimal":
            # The constraints hold the weights far from the target's size: take theirs as the unit.
            self._unit = float(np.abs(self._theta.value).max())
            try:
                status = solve_cone(self.problem, solver, options.solver_options)
            finally:
                self._unit = None
        return self._read(solver, status)

    def _read(self, solver: str, status: str) -> Draft:
        if "l1" in self._SCALARS and self._scalar("l1").value:
            self._remove_zeros(self._scalar("l1").value)
        return self._checked(solver, status)

    def _checked(self, solver: str, status: str) -> Draft:
        """The filter of the Variable's value, with the user's constraints checked on it."""
        status, notes = judged(self._violation(), solver, status)
        draft = self._filter(self._value(self._theta), solver, status)
        details = {**self._user_terms.details(), **draft.details}
        return replace(draft, notes=notes + draft.notes, details=details)

    def _remove_zeros(self, l1: float) -> None:
        """Make the weights that ℓ1 switches off exactly zero, unless that breaks a constraint."""
        theta, factor = self._value(self._theta), self._factors[self._is_complex]
        power, ridge, sizes = self._input_scale**2, self.ridge.value, np.abs(theta)
        residual = factor @ theta - self._data["projected target"]
        pull = 2 * np.abs(power * (factor.conj().T @ residual) + ridge * theta)
        curvature = 2 * (power * (abs(factor) ** 2).sum(axis=0) + ridge)
        scale = max(sizes.max(), self._data["size"])
        # A proximal step from the solution would leave these at zero.
        resting = (curvature * sizes + pull < l1) & (sizes < _SMALL * scale)
        effects = sizes * np.sqrt(curvature)  # in raw powers, a tiny weight may do much
        negligible = (sizes < _NEGLIGIBLE * sizes.max()) & (effects <= _NEGLIGIBLE * effects.max())
        allowed = max(self._violation(), HOLDS)
        for zeros in resting | negligible, negligible, np.zeros_like(negligible):
            self._theta.value = np.where(zeros, 0, theta)
            if self._violation() <= allowed:
                return

    def _violation(self) -> float:
        return self._user_terms.violation(least=HOLDS * self._data["size"])

    @property
    def _theta(self) -> cp.Variable:
        return self._model.variables[0]

    @property
    def _user_terms(self) -> UserTerms:
        self._model  # noqa: B018  (they are made with it)
        return self._terms[self._is_complex]

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_factors": {}, "_terms": {}}
