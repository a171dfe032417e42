"""The stages of an ``ev-arma`` design, which holds a stable filter at every moment."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import islice

import numpy as np

from evdesign._base.progress import Deadline
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array
from evdesign.errors import SolverError
from evdesign.filters import ARMAFilter
from evdesign.filters.base import energy
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.solvers.ball import DEFAULT_DELTA, ROUNDING_NSE, quickest_equivalent, shrinkage
from evdesign.solvers.prony import PronyRows, admm, fastest_exact
from evdesign.solvers.search import Search
from evdesign.solvers.shanks import (
    Recursion,
    TrueError,
    prony_feedforward,
    refinements,
)

ConeSolve = Callable[[Deadline], tuple[Array, str]]
"""Given a deadline, return the entries of Φ₁ and the solver's status."""

_PRONY_GAP = 3e-3
_RATE_GAP = 0.05
_MOST_CHECKS = 100
# Up to here, BLAS's threads cost more than they give.
_SINGLE_THREAD_NODES = 500


def design_recursion(goal: Goal, options: Options, cone: ConeSolve | None, solver: str) -> Draft:
    """Solve Prony's problem with `cone`, or else by ADMM, and refine the result if asked to."""
    with single_threaded_blas() if goal.shift.nodes <= _SINGLE_THREAD_NODES else nullcontext():
        stages = _Stages(goal, options, solver)
        with stages.search:
            # A solver that the user has named always runs. An exact filter then breaks its ties.
            if options.cone_solver:
                stages.fit(cone)
                stages.find_exact()
            elif not stages.find_exact():
                stages.fit(cone)
            if options.refine:
                stages.refine()
        return stages.draft()


class _Stages:
    def __init__(self, goal: Goal, options: Options, solver: str) -> None:
        self.goal, self.options, self.solver = goal, options, solver
        self.search = Search("ev-arma", Deadline(options.time_limit), options.progress)
        self.delta = DEFAULT_DELTA if options.delta is None else float(options.delta)
        self.rows = PronyRows(goal.shift, goal.matrix)
        self.status = "optimal"
        self.history: list[float] = []
        self.notes: list[str] = []
        self.gap: float | None = None
        self.prony_feedback = np.zeros_like(self.rows.identity)
        self.refined: tuple[Array, Array] | None = None

    def find_exact(self) -> bool:
        """Take the fastest filter that leaves no residual, if there is one within the bound.

        Only then do Prony's optima differ in speed: with a residual, they all have norm δ.
        """
        found = False
        brackets = islice(fastest_exact(self.rows, self.delta), _MOST_CHECKS)
        for bracket in self.search.steps(brackets, "exact fit"):
            found = shrinkage(bracket.value, self.delta) == 1
            if found:
                self.prony_feedback = bracket.feedback
                if bracket.gap <= _RATE_GAP or bracket.value < 1e-12:
                    break
        if found and not self.options.cone_solver:
            self.solver = "admm"
        return found

    def fit(self, cone: ConeSolve | None) -> None:
        if self.delta == 0:
            return
        if cone is not None:
            feedback, self.status = cone(self.search.deadline)
            self.prony_feedback = feedback * shrinkage(self.rows.norm(feedback), self.delta)
            self.search.is_late()
            return
        for bracket in self.search.steps(
            islice(admm(self.rows, self.delta), _MOST_CHECKS), "Prony"
        ):
            self.prony_feedback, self.gap = bracket.feedback, bracket.gap
            if bracket.gap <= _PRONY_GAP:
                return
        if not self.search.stopped:
            self.status = "inaccurate"
            self.notes.append(
                f"ADMM did not prove Prony's residual within {_PRONY_GAP:.1%} of its optimum; "
                "a smaller delta makes the problem easier"
            )

    def refine(self) -> None:
        self.history.append(self.goal.nse(self._filter()))
        error = TrueError(self.goal.shift, self.goal.matrix)
        for recursion in self.search.steps(self._candidates(error), "refine"):
            if recursion.nse < self.history[-1]:
                self.refined = recursion.feedback, recursion.feedforward
            self.history.append(min(recursion.nse, self.history[-1]))
            if self._is_enough():
                break
        if self.refined is not None and self.status == "optimal":
            self.status = "local optimum"

    def _candidates(self, error: TrueError) -> Iterator[Recursion]:
        if self._is_enough():
            return
        yield error.refit(self.prony_feedback)
        if self.delta > 0:
            # Prony's Φ₁ drifts towards I, which shrinks its residual and only slows the filter.
            start = quickest_equivalent(self.rows.identity, self.prony_feedback, self.rows.norm)
            yield from refinements(self.rows, error, start, self.delta, self.search.deadline)

    def draft(self) -> Draft:
        shift, target = self.goal.shift, self.goal.matrix
        fitted = self._filter()
        modified = target - shift.on_support(self.prony_feedback) @ target
        modified[self.rows.places] = 0
        details = {"prony_residual": energy(modified) ** 0.5}
        if self.gap is not None:
            details["prony_gap"] = self.gap
        return Draft(
            fitted,
            np.r_[fitted.feedback.data, fitted.feedforward.data],
            self.solver,
            self.search.stopped or self.status,
            tuple(self.history),
            tuple(self.notes),
            details,
        )

    def _filter(self) -> ARMAFilter:
        shift, prony = self.goal.shift, self.prony_feedback
        weights = self.refined or (prony, prony_feedforward(shift, self.goal.matrix, prony))
        rate = self.rows.norm(weights[0])
        if rate > self.delta:
            raise SolverError(f"the weights have norm {rate!r}, above delta = {self.delta!r}")
        feedback, feedforward = map(shift.on_support, weights)
        return ARMAFilter(feedback, feedforward, rate=rate, family="ev-arma", labels=shift.labels)

    def _is_enough(self) -> bool:
        return self.history[-1] <= max(self.options.tolerance or 0, ROUNDING_NSE)
