"""The convex designs of the edge-variant ARMA filter y ← Φ₁y + Φ₀x."""

import time
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign._base.checks import as_array, as_sparse
from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.filters import ARMAFilter
from evdesign.filters.base import energy
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import DEFAULT_CONE_SOLVER, Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.base import DesignProblem, Model
from evdesign.formulations.cone import ScaledProblem, check_cone_size
from evdesign.formulations.recursion import RecursionProblem
from evdesign.formulations.weights import Weights, is_cacheable
from evdesign.result import Result
from evdesign.shift import Shift
from evdesign.solvers.ball import spectral_norm
from evdesign.solvers.ev_arma import design_recursion

LARGEST_AUTO_CONE = 32
"""The order of the cone (2N, or 4N if complex) above which ``"auto"`` leaves Clarabel for ADMM.

ADMM is the faster at every size, but stops within 0.3% of the optimum. Up to here Clarabel finds
the optimum itself in about a tenth of a second: see ``python -m benchmarks.solvers``.
"""

_ADVICE = "Use solver='admm' or 'auto'."


class PronyProblem(RecursionProblem):
    """Minimise ‖H − Φ₁H − Φ₀‖_F subject to ‖Φ₁‖₂ ≤ δ, with Φ₁ and Φ₀ on the support of S + I.

    The Parameters are `target` and `delta`, and ``weights.matrices`` are Φ₁ and Φ₀. `solve` also
    takes the solver ``"admm"``, which ``"auto"`` chooses above 16 nodes.

    Examples
    --------
    >>> import evdesign as ev
    >>> prony = PronyProblem(ev.generators.sensor(10, 3, seed=0))
    >>> result = prony.solve(ev.targets.heat(2), delta=0.5, solver="CLARABEL")
    >>> prony.problem.is_dpp(), result.rate <= 0.5
    (True, True)
    """

    family = "ev-arma"
    _OWN_SOLVERS = ("admm",)

    def __init__(self, shift: Any) -> None:
        super().__init__(shift)

    def _build(self) -> Model:
        size = self.shift.support.nnz
        variables = self._variable("feedback", size), self._variable("feedforward", size)
        weights = Weights(cp.hstack(variables), self.shift.support, None)
        feedback, feedforward = weights.matrices

        cost = cp.norm(cp.vec(self.target - feedback @ self.target - feedforward, order="C"))
        stable = cp.sigma_max(feedback) <= self.delta

        is_cached = is_cacheable(self.shift.support, self._is_complex)
        return Model(ScaledProblem(cost, [stable], is_cached=is_cached), variables, weights)

    def draft(self, goal: Goal, options: Options) -> Draft:
        """:meta private:"""
        if options.cone_solver:  # refuse what is too large even if real, before H is formed
            check_cone_size(2 * self.shift.nodes, options.cone_solver, _ADVICE)
        return super().draft(goal, options)

    def _optimise(self, options: Options) -> Draft:
        cone = self.shift.nodes * (4 if self._is_complex else 2)
        if options.solver == "admm" or (options.solver == "auto" and cone > LARGEST_AUTO_CONE):
            draft = design_recursion(self._goal, options, None, "admm")
        else:
            solver = options.cone_solver or DEFAULT_CONE_SOLVER
            check_cone_size(cone, solver, _ADVICE)
            draft = design_recursion(
                self._goal, options, partial(self._feedback, solver, options), solver
            )
        fitted, places = draft.filter, self.shift.support.tocoo().coords
        assert isinstance(fitted, ARMAFilter)
        self.feedback.value = fitted.feedback[places]
        self.feedforward.value = fitted.feedforward[places]
        return draft

    def _feedback(self, solver: str, options: Options, deadline: Deadline) -> tuple[Array, str]:
        # SCS takes ten times as long to reach the accuracy that suits the linear families.
        settings = {"eps_abs": 1e-6, "eps_rel": 1e-6} if solver == "SCS" else {}
        if solver in ("CLARABEL", "SCS") and np.isfinite(deadline.remaining):
            settings["time_limit"] = max(deadline.remaining, 1e-3)
        status = self._run(solver, {**settings, **options.solver_options})
        return self._value(self.feedback), status

    def _read(self, solver: str, status: str) -> Draft:
        feedback, feedforward = map(self.shift.on_support, map(self._value, self._model.variables))
        feedback = feedback * self._repair(spectral_norm(feedback))
        target = self._goal.matrix
        residual = energy(target - feedback @ target - feedforward.toarray()) ** 0.5
        draft = _arma_draft(self.shift, feedback, feedforward, solver, status)
        return replace(draft, details={"prony_residual": residual})


class ShanksProblem(DesignProblem):
    """Minimise the true error ‖H − (I − Φ₁)⁻¹Φ₀‖_F over Φ₀, for a given Φ₁.

    The Parameters are `target` and `feedback`, and ``weights.matrices[0]`` is Φ₀.
    """

    family = "ev-arma"

    def __init__(self, shift: Any) -> None:
        self._given: Sparse | None = None
        super().__init__(shift)

    @property
    def feedback(self) -> cp.Parameter:
        """The N × N matrix Φ₁."""
        return self._square("feedback")

    def set(self, target: Any = None, feedback: Any = None) -> None:
        """Fill the Parameters. `target` is anything that `evdesign.design` takes."""
        self._given = self._checked(self.feedback.value if feedback is None else feedback)
        self._set(target)
        self.feedback.value = self._given.toarray()

    def solve(
        self, target: Any = None, feedback: Any = None, solver: str = "auto", **settings: Any
    ) -> Result:
        """`set`, solve, and return the best filter that has this `feedback`."""
        started = time.perf_counter()
        self.set(target, feedback)
        return self._solve(started, solver, settings)

    def _build(self) -> Model:
        variable = self._variable("feedforward", self.shift.support.nnz)
        weights, shape = Weights(variable, self.shift.support, None), self.shift.support.shape
        inverse = self._computed(self._inverse, "inverse", shape)

        cost = cp.norm(cp.vec(self.target - inverse @ weights.matrices[0], order="C"))

        is_cached = is_cacheable(self.shift.support, self._is_complex)
        return Model(ScaledProblem(cost, [], self._units, is_cached), (variable,), weights)

    def _inverse(self) -> Array | None:
        if self.feedback.value is None:
            return None
        return np.linalg.inv(np.eye(self.shift.nodes) - as_array(self.feedback.value, "feedback"))

    def _units(self) -> tuple[float, float]:
        return (self._goal.energy**0.5,) * 2

    def _needs_complex(self) -> bool:
        return super()._needs_complex() or (
            self._given is not None and self._given.dtype.kind == "c"
        )

    def _read(self, solver: str, status: str) -> Draft:
        feedforward = self.shift.on_support(self._value(self._model.variables[0]))
        feedback = self._checked(self.feedback.value)
        return _arma_draft(self.shift, feedback, feedforward, solver, status)

    def _checked(self, matrix: Any) -> Sparse:
        if matrix is None:
            raise ValueError("the problem has no feedback: give it to set or solve")
        feedback, support = as_sparse(matrix, "feedback"), self.shift.support
        if feedback.shape != support.shape or ((feedback != 0) > support).nnz:
            raise ValueError("feedback must have the size of the shift, and the support of S + I")
        if (rate := spectral_norm(feedback)) >= 1:
            raise ValueError(f"feedback must have a spectral norm below 1, got {rate:.6g}")
        return feedback


def _arma_draft(
    shift: Shift, feedback: Sparse, feedforward: Sparse, solver: str, status: str
) -> Draft:
    rate = spectral_norm(feedback)
    fitted = ARMAFilter(feedback, feedforward, rate=rate, family="ev-arma", labels=shift.labels)
    return Draft(fitted, np.r_[feedback.data, feedforward.data], solver, status)
