"""The convex designs of the edge-variant ARMA filter y ← Φ₁y + Φ₀x."""

import time
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign._base.checks import as_sparse
from evdesign._base.progress import Deadline
from evdesign._base.types import Array
from evdesign.families import FAMILIES, canonical_solver
from evdesign.filters import ARMAFilter
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft, score
from evdesign.formulations.cone import cone_solver
from evdesign.formulations.limits import check_cone_size
from evdesign.formulations.support import Model, SupportProblem, on_support
from evdesign.result import Result
from evdesign.solvers.ball import DEFAULT_DELTA, spectral_norm
from evdesign.solvers.ev_arma import design_recursion

LARGEST_AUTO_CONE = 32
"""The order of the cone (2N, or 4N if complex) above which ``"auto"`` leaves Clarabel for ADMM.

ADMM is the faster at every size, but stops within 0.3% of the optimum. Up to here Clarabel finds
the optimum itself in about a tenth of a second: see ``python -m benchmarks.solvers``.
"""

_TIME_SETTING = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}


class PronyProblem(SupportProblem):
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

    family = "ev-arma"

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

    def _build(self) -> Model:
        target, delta = self._square("target"), cp.Parameter(nonneg=True, name="delta")
        weights = self._weights("feedback")
        feedback = on_support(self.shift, weights)
        feedforward = on_support(self.shift, self._weights("feedforward"))
        cost = cp.norm(cp.vec(target - feedback @ target - feedforward, order="C"))
        return Model(cp.Problem(cp.Minimize(cost), [cp.sigma_max(feedback) <= delta]), weights)


class ShanksProblem(SupportProblem):
    """Minimise the true error ‖H − (I − Φ₁)⁻¹Φ₀‖_F over Φ₀, for a given Φ₁.

    H and (I − Φ₁)⁻¹ are the Parameters ``target`` and ``inverse``.
    """

    family = "ev-arma"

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
        feedforward = shift.on_support(weights * _scale(goal.matrix))
        fitted = ARMAFilter(feedback, feedforward, rate=rate, family="ev-arma", labels=shift.labels)
        draft = Draft(fitted, np.r_[feedback.data, feedforward.data], solver, status)
        return score(draft, goal, time.perf_counter() - started)

    def _build(self) -> Model:
        weights = self._weights("feedforward")
        error = self._square("target") - self._square("inverse") @ on_support(self.shift, weights)
        return Model(cp.Problem(cp.Minimize(cp.norm(cp.vec(error, order="C")))), weights)


def _scale(target: Array) -> float:
    """A power of 1024 near the size of the target, so one of ordinary size is left as it is."""
    return float(1024.0 ** np.round(np.log2(np.linalg.norm(target)) / 10))


def _rescaled(target: Array) -> Array:
    """The solvers' tolerances are absolute."""
    return target / _scale(target)
