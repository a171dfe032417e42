"""The convex designs and steps of the shift-invariant families."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._base.checks import as_integer, as_sparse
from evdesign._base.types import Array
from evdesign.families import find_family
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.goal import Goal
from evdesign.fitting.invariant_space import InvariantSpace, ModalGoal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft, score
from evdesign.formulations.compact import CompactProblem
from evdesign.formulations.cone import cone_solver, solve_cone
from evdesign.formulations.model import LeastSquaresModel
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import as_shift
from evdesign.solvers.ball import DEFAULT_DELTA, ROUNDING_NSE
from evdesign.solvers.sicev import sicev_columns, sicev_draft
from evdesign.solvers.siev import GainChain, block_step, siev_draft
from evdesign.solvers.sieva import RationalFit
from evdesign.solvers.watch import Watch

_MOST_DIMENSIONS = 300


def _space_of(shift: Any, family: str) -> InvariantSpace:
    if isinstance(shift, InvariantSpace):  # a sweep finds the space once
        return shift
    shift = as_shift(shift)
    find_family(family, shift.nodes)
    return InvariantSpace(shift)


def _check_dimension(space: InvariantSpace, advice: str) -> None:
    if space.dimension > _MOST_DIMENSIONS:
        raise ValueError(
            f"the shift-invariant weights of this graph have {space.dimension} dimensions, and a "
            f"CVXPY solver is limited to {_MOST_DIMENSIONS}. {advice}"
        )


class SICEVProblem:
    """Minimise ‖H − Σ_k Ψ_k p_{k−1}(S)‖²_F + ridge·Σ_k ‖Ψ_k‖²_F over Ψ_k = U diag(Bα_k) U⁻¹.

    `constraints` and `penalty` see the entries of the Ψ_k, as they do for ``cev``.
    """

    def __init__(
        self,
        shift: Any,
        order: int,
        *,
        constraints: Callable[[Weights], Any] | None = None,
        penalty: Callable[[Weights], Any] | None = None,
    ) -> None:
        self.order = as_integer(order, "order of 'sicev'", 1)
        self._options = Options(constraints=constraints, penalty=penalty)
        self._space = _space_of(shift, "sicev")
        _check_dimension(self._space, "Use solver='auto' without constraints or a penalty.")
        self.shift = self._space.shift
        self._basis = choose_basis(self.shift, self.order - 1)
        self._complex = self.shift.matrix.dtype.kind == "c"
        self._models: dict[bool, tuple[LeastSquaresModel, Array]] = {}

    @property
    def problem(self) -> cp.Problem:
        """The DPP problem. Complex data have their own, which is shown after a complex solve."""
        return self._model()[0].problem

    def solve(self, target: Any, *, ridge: float = 0.0, solver: str = "CLARABEL") -> Result:
        """Design for `target`. Another call with the same solver does not compile again."""
        started, goal = time.perf_counter(), Goal(self.shift, target)
        draft = self._draft(ModalGoal(goal, self._space), Options(ridge=ridge, solver=solver))
        return score(draft, goal, time.perf_counter() - started)

    def _draft(self, modal: ModalGoal, options: Options) -> Draft:
        solver, self._complex = cone_solver(options.solver), modal.is_complex
        model, span = self._model()
        wanted = span.conj().T @ modal.equations(modal.wanted)
        alphas, status = model.solve(wanted, 0.0, options.ridge, solver)
        return sicev_draft(self._space, self._basis, alphas.reshape(self.order, -1), solver, status)

    def _model(self) -> tuple[LeastSquaresModel, Array]:
        if self._complex not in self._models:
            columns = sicev_columns(self._space, self._basis)
            span, factor = np.linalg.qr(self._space.equations(columns, self._complex))
            terms = self._options.constraints, self._options.penalty
            model = LeastSquaresModel(
                sparse.csr_array(factor), self._complex, self._weights, *terms
            )
            self._models[self._complex] = model, span
        return self._models[self._complex]

    def _weights(self, alphas: cp.Expression) -> Weights:
        space, shift = self._space, self.shift
        entries = np.column_stack([space.entries(alpha) for alpha in np.eye(space.dimension)])
        vector = sparse.block_diag([sparse.coo_array(entries)] * self.order, "csr") @ alphas
        return Weights(vector, shift.support, self._basis.diffusion(shift.matrix))


class _SpaceProblem(CompactProblem):
    """A problem in the d coefficients of one shift-invariant matrix."""

    def __init__(self, space: InvariantSpace, advice: str, gains: Array | None = None) -> None:
        _check_dimension(space, advice)
        self._space, self.shift = space, space.shift
        super().__init__(space.dimension, self.shift.matrix.dtype.kind == "c", gains)

    def _coefficients(self, solver: str, delta: float, columns: Array, wanted: Array) -> Array:
        return self._minimise(columns, wanted, solver, delta)[0]


class SIEVStepProblem(_SpaceProblem):
    """Minimise ‖H − Σ_k Φ_k ⋯ Φ_1‖_F over one Φ = U diag(Bα) U⁻¹, with the others fixed."""

    def __init__(self, shift: Any) -> None:
        super().__init__(_space_of(shift, "siev"), "Use solver='auto'.")

    def solve(
        self, target: Any, matrices: Sequence[Any], block: int, solver: str = "auto"
    ) -> Result:
        """Return the filter Φ_1 … Φ_K of `matrices`, with ``matrices[block]`` refitted."""
        started, space, solver = time.perf_counter(), self._space, cone_solver(solver)
        if as_integer(block, "block") >= len(matrices):
            raise ValueError(f"block must be below the {len(matrices)} matrices, got {block}")
        modal = ModalGoal(Goal(self.shift, target), space)
        start = GainChain(space, np.array([self._alpha(matrix, modal) for matrix in matrices]))
        stepped = block_step(modal, start, block, partial(self._coefficients, solver, 0.0))
        status = "optimal" if self.problem.status == cp.OPTIMAL else "inaccurate"
        draft = siev_draft(space, stepped.alphas, solver, status)
        return score(draft, modal.goal, time.perf_counter() - started)

    def _alpha(self, matrix: Any, modal: ModalGoal) -> Array:
        space, given = self._space, as_sparse(matrix, "matrices")
        if given.shape == self.shift.support.shape:
            gains = modal.equations(space.nearest_gains(given.toarray()))
            alpha = modal.equations(space.basis).conj().T @ gains
            if (
                abs(self.shift.on_support(space.entries(alpha)) - given).max()
                <= 1e-8 * abs(given).max()
            ):
                return alpha
        raise ValueError(
            "matrices must be functions of the shift with the support of S + I, "
            "and real if the shift and the target are"
        )


class SIEVAProblem(_SpaceProblem):
    """Minimise ‖h − h ⊙ Bα₁ − Bα₀‖ subject to ‖Bα₁‖_∞ ≤ δ, where h holds the target's gains.

    α₀ is eliminated. The norm is that of the matrix with these gains.
    """

    def __init__(self, shift: Any) -> None:
        space = _space_of(shift, "sieva")
        super().__init__(space, "Use family 'ev-arma'.", np.unique(space.basis, axis=0))

    def solve(self, target: Any, delta: float = DEFAULT_DELTA, solver: str = "auto") -> Result:
        """Return Prony's filter, unrefined. `solver` is a CVXPY solver."""
        started, goal = time.perf_counter(), Goal(self.shift, target)
        draft = self._draft(goal, Options(delta=delta, solver=solver, refine=False))
        return score(draft, goal, time.perf_counter() - started)

    def _draft(self, goal: Goal, options: Options) -> Draft:
        solver, watch = cone_solver(options.solver), Watch(options)
        delta = DEFAULT_DELTA if options.delta is None else float(options.delta)
        fit = RationalFit(ModalGoal(goal, self._space), delta)
        prony, status = self._minimise(fit.columns, fit.columns @ fit.identity, solver, delta)
        exact = _fastest_exact(fit, solver)
        prony = fit.bounded(prony) if exact is None else exact
        plain = fit.draft(prony, None, solver, status)
        if not options.refine:
            return plain
        history, best = [goal.nse(plain.filter)], None
        enough = max(options.tolerance or 0, fit.modal.floor * (1 + 1e-12) + ROUNDING_NSE)
        steps = fit.refinements(prony, partial(self._coefficients, solver, delta))
        with watch:
            for feedback in watch.steps(steps if history[0] > enough else (), "refine"):
                if (nse := fit.nse(feedback)) < (1 - 1e-9) * history[-1]:
                    best, status = feedback, "local optimum"
                    history.append(nse)
                if nse <= enough:
                    break
        draft = fit.draft(prony, best, solver, watch.stopped or status)
        return replace(draft, history=tuple(history))


def _fastest_exact(fit: RationalFit, solver: str) -> Array | None:
    """Of the α₁ that leave no residual, the one of least rate, if that is allowed."""
    systems = fit.exact_systems() * np.linalg.norm(fit.identity)
    if not systems.size:
        return None
    shares = cp.Variable(systems.shape[1], complex=fit.modal.is_complex)
    rate = cp.max(cp.abs(1 - fit.basis @ systems @ shares))
    solve_cone(cp.Problem(cp.Minimize(rate)), solver)
    feedback = fit.identity - systems @ shares.value
    return feedback if fit.rate(feedback) <= fit.delta else None
