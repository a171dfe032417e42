"""The convex designs of the edge-variant ARMA filter y ← Φ₁y + Φ₀x."""

import time
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._checks import as_sparse
from evdesign._types import Array
from evdesign.families import FAMILIES, canonical_solver, find_family
from evdesign.filters import ARMAFilter
from evdesign.formulations.cone import cone_solver, solve_cone
from evdesign.formulations.limits import check_cone_size
from evdesign.goal import Goal
from evdesign.options import Options
from evdesign.progress import Deadline
from evdesign.result import Draft, Result, score
from evdesign.shift import Shift, as_shift
from evdesign.solvers.ball import DEFAULT_DELTA, spectral_norm
from evdesign.solvers.ev_arma import design_recursion

LARGEST_AUTO_CONE = 40
"""The order of the cone (2N, or 4N if complex) above which ``"auto"`` leaves Clarabel for ADMM."""

# CVXPY's map from Parameters to solver data takes memory in proportion to N² × weights.
_LARGEST_CACHED_MAP = 3 * 10**7
_TIME_SETTING = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


class _Model(NamedTuple):
    problem: cp.Problem
    weights: cp.Variable


class _SupportProblem:
    """A problem in weights on the support, built on first use: once real and once complex."""

    def __init__(self, shift: Any) -> None:
        self.shift = as_shift(shift)
        find_family("ev-arma", self.shift.nodes)
        self._models: dict[bool, _Model] = {}
        self._complex = self.shift.matrix.dtype.kind == "c"

    @property
    def problem(self) -> cp.Problem:
        """The DPP problem. Complex data have their own, which is shown after a complex solve."""
        return self._model().problem

    def _model(self) -> _Model:
        if self._complex not in self._models:
            self._models[self._complex] = self._build()
        return self._models[self._complex]

    def _build(self) -> _Model:
        raise NotImplementedError

    def _square(self, name: str) -> cp.Parameter:
        return cp.Parameter(self.shift.support.shape, name=name, complex=self._complex)

    def _weights(self, name: str) -> cp.Variable:
        return cp.Variable(self.shift.support.nnz, name=name, complex=self._complex)

    def _solve(self, values: dict[str, Any], solver: str, **settings: Any) -> tuple[Array, str]:
        problem, weights = self._model()
        for name, value in values.items():
            problem.param_dict[name].value = value
        size = self.shift.nodes**2 * weights.size * (4 if self._complex else 1)
        status = solve_cone(problem, solver, ignore_dpp=size > _LARGEST_CACHED_MAP, **settings)
        return np.asarray(weights.value, complex if self._complex else float), status


class PronyProblem(_SupportProblem):
    """Minimise ‖H − Φ₁H − Φ₀‖_F subject to ‖Φ₁‖₂ ≤ δ, with Φ₁ and Φ₀ on the support of S + I.

    H and δ are the Parameters ``target`` and ``delta``.

    Examples
    --------
    >>> import evdesign as ev
    >>> prony = PronyProblem(ev.generators.sensor(10, 3, seed=0))
    >>> result = prony.solve(ev.targets.heat(2), delta=0.5, solver="CLARABEL")
    >>> prony.problem.is_dpp(), result.rate <= 0.5
    (True, True)
    """

    def solve(self, target: Any, delta: float = DEFAULT_DELTA, solver: str = "auto") -> Result:
        """Return Prony's filter, unrefined. `solver` is "auto", "admm" or a CVXPY solver."""
        started = time.perf_counter()
        checked = Options(delta=delta, solver=solver)
        solver = canonical_solver(checked.solver, FAMILIES["ev-arma"].solvers)
        goal = Goal(self.shift, target)
        draft = self._draft(goal, Options(delta=delta, solver=solver, refine=False))
        return score(draft, goal, time.perf_counter() - started)

    def _draft(self, goal: Goal, options: Options) -> Draft:
        solver, advice = options.solver, "Use solver='admm' or 'auto'."
        if solver.isupper():  # refuse what is too large even if real, before the target is formed
            check_cone_size(2 * self.shift.nodes, solver, advice)
        self._complex = goal.dtype.kind == "c"
        order = self.shift.nodes * (4 if self._complex else 2)
        if solver == "admm" or (solver == "auto" and order > LARGEST_AUTO_CONE):
            return design_recursion(goal, options, None, "admm")
        solver = cone_solver(solver)
        check_cone_size(order, solver, advice)
        return design_recursion(goal, options, partial(self._feedback, solver), solver)

    def _feedback(
        self, solver: str, target: Array, delta: float, deadline: Deadline
    ) -> tuple[Array, str]:
        # SCS takes ten times as long to reach the accuracy that suits the linear families.
        settings = {"eps_abs": 1e-6, "eps_rel": 1e-6} if solver == "SCS" else {}
        if solver in _TIME_SETTING and np.isfinite(deadline.remaining):
            settings[_TIME_SETTING[solver]] = max(deadline.remaining, 1e-3)
        return self._solve({"target": _rescaled(target), "delta": delta}, solver, **settings)

    def _build(self) -> _Model:
        target, delta = self._square("target"), cp.Parameter(nonneg=True, name="delta")
        weights = self._weights("feedback")
        feedback = _on_support(self.shift, weights)
        feedforward = _on_support(self.shift, self._weights("feedforward"))
        cost = cp.norm(cp.vec(target - feedback @ target - feedforward, order="C"))
        return _Model(cp.Problem(cp.Minimize(cost), [cp.sigma_max(feedback) <= delta]), weights)


class ShanksProblem(_SupportProblem):
    """Minimise the true error ‖H − (I − Φ₁)⁻¹Φ₀‖_F over Φ₀, for a given Φ₁.

    H and (I − Φ₁)⁻¹ are the Parameters ``target`` and ``inverse``.
    """

    def solve(self, target: Any, feedback: Any, solver: str = "auto") -> Result:
        """Return the best filter that has this `feedback`. `solver` is a CVXPY solver."""
        started, shift = time.perf_counter(), self.shift
        solver, feedback = cone_solver(solver), as_sparse(feedback, "feedback")
        if feedback.shape != shift.support.shape or ((feedback != 0) > shift.support).nnz:
            raise ValueError("feedback must have the size of the shift, and the support of S + I")
        rate = spectral_norm(feedback)
        if rate >= 1:
            raise ValueError(f"feedback must have a spectral norm below 1, got {rate:.6g}")
        goal = Goal(shift, target)
        self._complex = "c" in (goal.dtype.kind, feedback.dtype.kind)
        inverse = np.linalg.inv(np.eye(shift.nodes) - feedback.toarray())
        weights, status = self._solve(
            {"target": _rescaled(goal.matrix), "inverse": inverse}, solver
        )
        feedforward = shift._on_support(weights * _scale(goal.matrix))
        fitted = ARMAFilter(feedback, feedforward, rate=rate, family="ev-arma", labels=shift.labels)
        draft = Draft(fitted, np.r_[feedback.data, feedforward.data], solver, status)
        return score(draft, goal, time.perf_counter() - started)

    def _build(self) -> _Model:
        weights = self._weights("feedforward")
        error = self._square("target") - self._square("inverse") @ _on_support(self.shift, weights)
        return _Model(cp.Problem(cp.Minimize(cp.norm(cp.vec(error, order="C")))), weights)


def _on_support(shift: Shift, weights: cp.Variable) -> cp.Expression:
    rows, columns = shift.support.tocoo().coords
    places = rows.astype(np.int64) * shift.nodes + columns, np.arange(weights.size)
    scatter = sparse.csc_array((np.ones(weights.size), places), (shift.nodes**2, weights.size))
    return cp.reshape(scatter @ weights, shift.support.shape, order="C")


def _scale(target: Array) -> float:
    """A power of 1024 near the size of the target, so one of ordinary size is left as it is."""
    return float(1024.0 ** np.round(np.log2(np.linalg.norm(target)) / 10))


def _rescaled(target: Array) -> Array:
    """The solvers' tolerances are absolute."""
    return target / _scale(target)
