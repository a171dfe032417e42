"""The convex design of the classical ARMA filter y ← ψSy + φx."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign.fitting.options import DEFAULT_CONE_SOLVER, Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.base import Model
from evdesign.formulations.compact import shrink
from evdesign.formulations.cone import ScaledProblem
from evdesign.formulations.recursion import RecursionProblem
from evdesign.formulations.weights import Weights
from evdesign.solvers.ball import spectral_norm
from evdesign.solvers.classical_arma import ClassicalFit, classical_filter


class ARMAProblem(RecursionProblem):
    """Minimise ‖H − ψSH − φI‖_F subject to ‖ψS‖₂ ≤ δ.

    The Parameters are `target` and `delta`. The Variable `feedback` is the pole ψ‖S‖₂, whose
    modulus is the rate, and `feedforward` is φ. ``weights.matrices`` are ψS and φI. `solve` also
    takes the solver ``"direct"``, a closed form.
    """

    family = "arma"
    _OWN_SOLVERS = ("direct",)

    def __init__(self, shift: Any) -> None:
        super().__init__(shift)

    @cached_property
    def _norm(self) -> float:
        return spectral_norm(self.shift.matrix) or 1.0

    def _build(self) -> Model:
        pole, phi = self._variable("feedback"), self._variable("feedforward")
        places = self.shift.support.tocoo().coords
        entries = pole * (self.shift.matrix[places] / self._norm), phi * np.equal(*places)

        factor, target = self._derived("factor", (3, 2)), self._derived("projected target", (3,))
        cost = cp.norm(target - factor @ cp.hstack([pole, phi]))
        problem = ScaledProblem(cost, [cp.abs(pole) <= self.delta])

        return Model(problem, (pole, phi), Weights(cp.hstack(entries), self.shift.support, None))

    def _reduce(self) -> dict[str, Any]:
        target = self._goal.matrix
        columns = (self.shift.matrix @ target / self._norm).ravel(), np.eye(len(target)).ravel()
        factor, projected = shrink(np.column_stack(columns), target.ravel())
        return {"factor": factor, "projected target": projected}

    def _optimise(self, options: Options) -> Draft:
        fit = ClassicalFit(self._goal)
        solver, pole, status = "direct", fit.free_pole, "optimal"
        if options.solver != "direct":
            solver = options.cone_solver or DEFAULT_CONE_SOLVER
            status = self._run(solver, options.solver_options)
            pole = self._value(self.feedback).item()
        draft = fit.draft(pole, float(self.delta.value), options.refine, solver, status)
        self.feedback.value, self.feedforward.value = draft.weights * [self._norm, 1]
        return draft

    def _read(self, solver: str, status: str) -> Draft:
        pole, phi = (self._value(variable).item() for variable in self._model.variables)
        pole *= self._repair(abs(pole))
        fitted = classical_filter(self.shift, pole / self._norm, phi, abs(pole))
        details = {"prony_residual": float(self.objective.value)}
        return Draft(fitted, np.array([pole / self._norm, phi]), solver, status, details=details)
