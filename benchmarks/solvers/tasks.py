"""The convex problems that are timed: how the library is called, and how its answer is judged."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

import evdesign as ev
from evdesign._base.types import Array, Sparse
from evdesign.families import find_family
from evdesign.fitting.goal import Goal
from evdesign.fitting.scoring import score
from evdesign.formulations import CEVProblem, EVStepProblem, PronyProblem
from evdesign.formulations.ev_step import _TIE_BREAK
from evdesign.solvers.ball import DEFAULT_DELTA
from evdesign.solvers.ev_step import direct_step, ev_draft, step_terms
from evdesign.solvers.search import lazy_walk


@dataclass(frozen=True, eq=False)
class Instance:
    """The data of one problem. The target is dense, so that forming it is no solver's cost."""

    shift: ev.Shift
    target: Array
    order: int = 6
    l1: float = 1e-3
    delta: float = DEFAULT_DELTA


class Task:
    """One problem on one solver. `build`, `solve` and `solve_again` are timed; the rest is not.

    `structured` names the library's own solver, and `sizes` are the N of the growing series.
    """

    title: ClassVar[str]
    structured: ClassVar[str | None]
    sizes: ClassVar[tuple[int, ...]]

    def __init__(self, instance: Instance, solver: str) -> None:
        self.instance, self.solver = instance, solver
        self.shift, self.target = instance.shift, instance.target
        # Unequal gains at the inputs. A product with S would leave consensus as it is.
        self.other_target = self.target * np.linspace(0.9, 1.1, self.shift.nodes)
        self.formulation: Any = None

    def build(self) -> None:
        """Make the problem object that both solves share, if the solver has one."""
        raise NotImplementedError

    def solve(self) -> ev.Result:
        return self._solve(self.target)

    def solve_again(self) -> ev.Result:
        """Solve with new Parameter values, so that a warm start is not already the answer."""
        return self._solve(self.other_target)

    def objective(self, fitted: Any) -> float:
        """The cost of the returned weights, relative to that of the zero filter."""
        return float(np.linalg.norm(self.target - fitted.to_dense()) ** 2 / self._energy)

    def violation(self, fitted: Any) -> float:
        """By how much the returned weights break the problem's constraints."""
        return self._largest_off_support(*fitted.diffusion, *fitted.readout)

    def raw_violation(self) -> float | None:
        """The same for the CVXPY solver's own point, before the library repairs it."""
        if self.solver == self.structured:
            return None
        return max(float(np.max(rule.violation())) for rule in self.formulation.problem.constraints)

    def _solve(self, target: Array) -> ev.Result:
        raise NotImplementedError

    @property
    def _energy(self) -> float:
        return float(np.linalg.norm(self.target) ** 2)

    def _largest_off_support(self, *matrices: Sparse) -> float:
        allowed = self.shift.support
        return max(float(abs(matrix - matrix.multiply(allowed)).max()) for matrix in matrices)


class CEV(Task):
    title, structured = "cev", "direct"
    sizes = (16, 64, 256, 1024)

    def build(self) -> None:
        if self.solver != self.structured:
            self.formulation = CEVProblem(self.shift, self.instance.order)

    def _solve(self, target: Array) -> ev.Result:
        if self.solver == self.structured:
            return ev.design(self.shift, target, "cev", self.instance.order, solver=self.solver)
        return self.formulation.solve(target, solver=self.solver)


class SparseCEV(Task):
    title, structured = "cev with ℓ1", None
    sizes = (16, 64, 256, 1024)

    def build(self) -> None:
        self.formulation = CEVProblem(self.shift, self.instance.order)

    def solve(self) -> ev.Result:
        return self.formulation.solve(self.target, l1=self.instance.l1, solver=self.solver)

    def solve_again(self) -> ev.Result:
        return self.formulation.solve(self.target, l1=2 * self.instance.l1, solver=self.solver)

    def objective(self, fitted: Any) -> float:
        size = sum(float(abs(matrix).sum()) for matrix in fitted.readout)
        return super().objective(fitted) + self.instance.l1 * size / self._energy


class Prony(Task):
    title, structured = "Prony", "admm"
    sizes = (8, 16, 32, 64, 128, 256)

    def build(self) -> None:
        self.formulation = PronyProblem(self.shift)

    def objective(self, fitted: Any) -> float:
        residual = self.target - fitted.feedback @ self.target - fitted.feedforward.toarray()
        return float(np.linalg.norm(residual) / self._energy**0.5)

    def violation(self, fitted: Any) -> float:
        overshoot = float(np.linalg.norm(fitted.feedback.toarray(), 2)) - self.instance.delta
        return max(overshoot, self._largest_off_support(fitted.feedback, fitted.feedforward))

    def _solve(self, target: Array) -> ev.Result:
        return self.formulation.solve(target, self.instance.delta, self.solver)


class BlockStep(Task):
    """The step for the middle matrix of ``ev``, from the random start that a design would take."""

    title, structured = "ev block step", "block"
    sizes = (16, 32, 64, 128, 256)

    def __init__(self, instance: Instance, solver: str) -> None:
        super().__init__(instance, solver)
        find_family("ev", self.shift.nodes)  # `direct_step` leaves this check to its caller
        dtype, random = Goal(self.shift, self.target).dtype, np.random.default_rng(0)
        self.start = lazy_walk(self.shift.support, instance.order, dtype, random)
        self.start[0] *= np.linalg.norm(self.target, 2) / instance.order
        self.matrices = list(map(self.shift.on_support, self.start))
        self.index = instance.order // 2

    def build(self) -> None:
        if self.solver != self.structured:
            self.formulation = EVStepProblem(self.shift)

    def _solve(self, target: Array) -> ev.Result:
        if self.solver != self.structured:
            return self.formulation.solve(target, self.matrices, self.index, self.solver)
        goal, weights = Goal(self.shift, target), self.start.copy()
        terms = step_terms(target, self.matrices, self.index)
        weights[self.index] += direct_step(self.shift.support, terms, _TIE_BREAK)
        # The CVXPY path ends by scoring its filter, so this one pays for that too.
        return score(ev_draft(goal, weights, "frobenius", solver=self.solver), goal, 0.0)


TASKS: dict[str, type[Task]] = {
    "cev": CEV,
    "cev-l1": SparseCEV,
    "prony": Prony,
    "ev-step": BlockStep,
}
