"""What the three forms of Prony's problem share: y ← Φ₁y + Φ₀x, with Φ₁ bounded by δ."""

import time
from collections.abc import Mapping
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from evdesign.fitting.goal import Goal
from evdesign.formulations.base import DesignProblem
from evdesign.formulations.cone import solve_cone
from evdesign.result import Result
from evdesign.solvers.ball import DEFAULT_DELTA, shrinkage

# A solver overshoots the bound by less than this share. More is the user's own choice.
_OVERSHOOT = 1e-2


class RecursionProblem(DesignProblem):
    """A problem in the Variables `feedback` and `feedforward`, for the Parameters H and δ."""

    _SCALARS: ClassVar = {"delta": DEFAULT_DELTA}

    @property
    def delta(self) -> cp.Parameter:
        """The bound on the feedback, below 1."""
        return self._scalar("delta")

    @property
    def feedback(self) -> cp.Variable:
        """The coefficients of Φ₁."""
        return self._model.variables[0]

    @property
    def feedforward(self) -> cp.Variable:
        """The coefficients of Φ₀."""
        return self._model.variables[1]

    def set(self, target: Any = None, delta: float | None = None) -> None:
        """Fill the Parameters. `target` is anything that `evdesign.design` takes."""
        self._set(target, delta=delta)

    def solve(
        self, target: Any = None, delta: float | None = None, solver: str = "auto", **settings: Any
    ) -> Result:
        """`set`, solve, and return Prony's filter, unrefined. `settings` go to a CVXPY solver."""
        started = time.perf_counter()
        self.set(target, delta)
        return self._solve(started, solver, settings, refine=False)

    def _run(self, solver: str, settings: Mapping[str, Any]) -> str:
        """Solve with a target of ordinary size. Φ₀ is in its unit and Φ₁ has none."""
        goal = self._goal
        unit = float(1024.0 ** np.round(np.log2(goal.energy) / 20))
        if unit == 1:
            return solve_cone(self.problem, solver, settings)
        self._load(Goal(self.shift, goal.matrix / unit))
        try:
            status = solve_cone(self.problem, solver, settings)
            values = self.feedback.value, unit * self.feedforward.value
        finally:
            self._load(goal)
        self.feedback.value, self.feedforward.value = values
        return status

    def _repair(self, rate: float) -> float:
        """The factor that takes a solver's overshoot off a feedback of this rate."""
        delta = float(self.delta.value)
        return shrinkage(rate, delta) if rate <= delta * (1 + _OVERSHOOT) + 1e-4 else 1.0
