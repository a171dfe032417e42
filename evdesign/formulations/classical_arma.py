"""The convex design of the classical ARMA filter y ← ψSy + φx."""

import time
from typing import Any

import numpy as np

from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import score
from evdesign.formulations.compact import CompactProblem
from evdesign.formulations.cone import cone_solver
from evdesign.result import Result
from evdesign.shift import as_shift
from evdesign.solvers.ball import DEFAULT_DELTA
from evdesign.solvers.classical_arma import ClassicalFit


class ARMAProblem(CompactProblem):
    """Minimise ‖H − ψSH − φI‖_F subject to ‖ψS‖₂ ≤ δ.

    φ is eliminated, and the variable is ψ‖S‖₂.
    """

    def __init__(self, shift: Any) -> None:
        self.shift = as_shift(shift)
        super().__init__(1, self.shift.matrix.dtype.kind == "c", np.ones((1, 1)))

    def solve(self, target: Any, delta: float = DEFAULT_DELTA, solver: str = "auto") -> Result:
        """Return Prony's filter, unrefined. `solver` is a CVXPY solver."""
        started, goal = time.perf_counter(), Goal(self.shift, target)
        options = Options(delta=delta, solver=solver, refine=False)
        fit, solver = ClassicalFit(goal), cone_solver(solver)
        pole, status = self._pole(fit, solver, float(delta))
        draft = fit.draft(pole, float(delta), options.refine, solver, status)
        return score(draft, goal, time.perf_counter() - started)

    def _pole(self, fit: ClassicalFit, solver: str, delta: float) -> tuple[complex, str]:
        poles, status = self._minimise(fit.slope[:, None], fit.wanted, solver, delta)
        return poles[0], status
