"""The convex block step of the general edge-variant filter Σ_k Φ_k ⋯ Φ_1."""

import time
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign._base.checks import as_integer
from evdesign._base.types import Array
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import score
from evdesign.fitting.starts import support_values
from evdesign.formulations.cone import cone_solver
from evdesign.formulations.limits import check_cone_size
from evdesign.formulations.support import Model, SupportProblem, on_support
from evdesign.result import Result
from evdesign.solvers.ev_step import StepTerms, ev_draft, step_terms

MOST_NODES = 128
_TIE_BREAK = 1e-10
_ADVICE = "Use ev.design with solver='auto', which needs no cone solver."


class EVStepProblem(SupportProblem):
    """Minimise ‖E − A·Δ·B‖ over the change Δ of one matrix, in the Frobenius or spectral norm.

    The present error E, A and B are the Parameters ``target``, ``left`` and ``right``, so one
    compiled problem serves every round of every order. The Parameter ``damping`` weights ‖Δ‖²_F,
    which keeps still the directions that change nothing.

    Examples
    --------
    >>> import numpy as np, evdesign as ev
    >>> step = EVStepProblem(ev.generators.sensor(10, 3))
    >>> first = step.solve(ev.targets.heat(2), [np.eye(10), np.eye(10)], index=0)
    >>> second = step.solve(ev.targets.heat(2), first.filter.diffusion, index=1)
    >>> second.nse < first.nse
    True
    """

    family = "ev"

    def __init__(self, shift: Any, norm: str = "frobenius") -> None:
        super().__init__(shift)
        self.norm = Options(norm=norm).norm

    def solve(
        self, target: Any, matrices: Sequence[Any], index: int, solver: str = "CLARABEL"
    ) -> Result:
        """Return the filter Φ_1 … Φ_K in which ``matrices[index]`` is replaced by its optimum."""
        started, solver = time.perf_counter(), cone_solver(solver)
        self._check_size(solver)
        goal, weights = Goal(self.shift, target), support_values(self.shift, matrices, "matrices")
        if as_integer(index, "index") >= len(weights):
            raise ValueError(f"index must be below the {len(weights)} matrices, got {index}")
        weights = weights.astype(np.result_type(weights, goal.dtype))
        terms = step_terms(goal.matrix, list(map(self.shift.on_support, weights)), index)
        change, status = self._step(terms, _TIE_BREAK, solver)
        weights[index] += change
        draft = ev_draft(goal, weights, self.norm, solver=solver, status=status)
        return score(draft, goal, time.perf_counter() - started)

    def _check_size(self, solver: str) -> None:
        if self.norm == "spectral":
            check_cone_size(self.shift.nodes * (4 if self._complex else 2), solver, _ADVICE)
        if self.shift.nodes > MOST_NODES:
            raise ValueError(
                f"the block step has N³ coefficients on a CVXPY solver, and is limited to "
                f"{MOST_NODES} nodes; this graph has {self.shift.nodes}. {_ADVICE}"
            )

    def _step(self, terms: StepTerms, damping: float, solver: str) -> tuple[Array, str]:
        self._complex = self._complex or any(map(np.iscomplexobj, terms[:3]))
        self._check_size(solver)
        values = {"target": terms.error, "left": terms.left, "right": terms.right}
        change, status = self._solve(values | {"damping": damping}, solver)
        return terms.unit * change, status

    def _build(self) -> Model:
        weights = self._weights("change")
        # A product with Parameters on both sides is not DPP, so Δ·B gets a variable of its own.
        inner = cp.Variable(self.shift.support.shape, complex=self._complex)
        tie = inner == on_support(self.shift, weights) @ self._square("right")
        error = self._square("target") - self._square("left") @ inner
        cost = cp.sigma_max(error) if self.norm == "spectral" else cp.sum_squares(error)
        cost += cp.Parameter(nonneg=True, name="damping") * cp.sum_squares(weights)
        return Model(cp.Problem(cp.Minimize(cost), [tie]), weights)
