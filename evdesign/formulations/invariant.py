"""The convex designs and steps of the shift-invariant families."""

import time
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._base.checks import as_sparse
from evdesign._base.types import Array, Sparse
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.catalogue import check_family_size, checked_orders
from evdesign.fitting.invariant_space import InvariantSpace, ModalGoal
from evdesign.fitting.options import DEFAULT_CONE_SOLVER, Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.base import DesignProblem, Model
from evdesign.formulations.compact import shrink
from evdesign.formulations.cone import ScaledProblem, solve_cone
from evdesign.formulations.ev_step import checked_index
from evdesign.formulations.least_squares import LeastSquaresProblem
from evdesign.formulations.recursion import RecursionProblem
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import as_shift
from evdesign.solvers.sicev import fit_sicev, sicev_columns, sicev_draft
from evdesign.solvers.siev import GainChain, siev_draft
from evdesign.solvers.sieva import RationalFit

_MOST_DIMENSIONS = 300


def space_for_cvxpy(shift: Any, family: str, advice: str) -> InvariantSpace:
    """The space of a shift, or the one that a designer has found already, if it is small enough."""
    space = shift
    if not isinstance(shift, InvariantSpace):
        shift = as_shift(shift)
        check_family_size(family, shift.nodes)
        space = InvariantSpace(shift)
    if space.dimension > _MOST_DIMENSIONS:
        raise ValueError(
            f"the shift-invariant weights of this graph have {space.dimension} dimensions, and a "
            f"CVXPY solver is limited to {_MOST_DIMENSIONS}. {advice}"
        )
    return space


def _weights(space: InvariantSpace, alphas: cp.Expression, diffusion: Any = None) -> Weights:
    """The entries of the matrices whose coefficients follow one another in `alphas`."""
    entries = np.column_stack([space.entries(alpha) for alpha in np.eye(space.dimension)])
    blocks = [sparse.coo_array(entries)] * (alphas.size // space.dimension)
    return Weights(sparse.block_diag(blocks, "csr") @ alphas, space.shift.support, diffusion)


class SICEVProblem(LeastSquaresProblem):
    """Minimise ‖H − Σ_k Ψ_k p_{k−1}(S)‖²_F + ridge·Σ_k ‖Ψ_k‖²_F over Ψ_k = U diag(Bα_k) U⁻¹.

    The Parameters are `target` and `ridge`. `weights`, `constraints` and `penalty` see the entries
    of the Ψ_k, as they do for ``cev``.
    """

    family = "sicev"
    _SCALARS: ClassVar = {"ridge": 0.0}
    _OWN_SOLVERS = ("direct",)

    def __init__(
        self,
        shift: Any,
        order: int,
        *,
        constraints: Callable[[Weights], Any] | None = None,
        penalty: Callable[[Weights], Any] | None = None,
    ) -> None:
        self.order = checked_orders([order], self.family)[0]
        options = Options(constraints=constraints, penalty=penalty)
        advice = "Use solver='auto' without constraints or a penalty."
        self._space = space_for_cvxpy(shift, self.family, advice)
        self._basis = choose_basis(self._space.shift, self.order - 1)
        super().__init__(self._space.shift, options)

    def set(self, target: Any = None, *, ridge: float | None = None) -> None:
        """Fill the Parameters. `target` is anything that `evdesign.design` takes."""
        self._set(target, ridge=ridge)

    def solve(
        self,
        target: Any = None,
        *,
        ridge: float | None = None,
        solver: str = "auto",
        **settings: Any,
    ) -> Result:
        """`set`, solve, and return the `result`. `solver` is a CVXPY solver, or ``"direct"``."""
        started = time.perf_counter()
        self.set(target, ridge=ridge)
        return self._solve(started, solver, settings)

    def _qr(self) -> tuple[Array, Array]:
        columns = sicev_columns(self._space, self._basis)
        return np.linalg.qr(self._space.equations(columns, self._is_complex))

    def _factorise(self) -> Sparse:
        return sparse.csr_array(self._qr()[1])

    def _project(self) -> tuple[Array, float]:
        modal = ModalGoal(self._goal, self._space, self._is_complex)
        return self._qr()[0].conj().T @ modal.equations(modal.wanted), self._goal.energy

    def _describe(self, variable: cp.Variable) -> Weights:
        return _weights(self._space, variable, self._basis.diffusion(self.shift.matrix))

    def _filter(self, weights: Array, solver: str, status: str) -> Draft:
        return sicev_draft(
            self._space, self._basis, weights.reshape(self.order, -1), solver, status
        )

    def _optimise(self, options: Options) -> Draft:
        if options.solver != "direct":
            return super()._optimise(options)
        if self._user_terms:
            raise ValueError("solver 'direct' takes no constraints or penalty; use 'auto'")
        modal = ModalGoal(self._goal, self._space, self._is_complex)
        self._theta.value = next(fit_sicev(modal, self._basis, [self.order], options.ridge)).ravel()
        return self._read("direct", "optimal")


class SIEVStepProblem(DesignProblem):
    """Minimise ‖H − Σ_k Φ_k ⋯ Φ_1‖_F over one Φ = U diag(Bα) U⁻¹, with the others fixed.

    The Parameter is `target`, and `set` takes the other matrices. ``weights.matrices[0]`` is the
    new Φ.
    """

    family = "siev"

    def __init__(self, shift: Any) -> None:
        self._space = space_for_cvxpy(shift, self.family, "Use solver='auto'.")
        self._alphas: Array = np.zeros((0, 0))
        self._index = 0
        super().__init__(self._space.shift)

    def set(
        self,
        target: Any = None,
        matrices: Sequence[Any] | None = None,
        block: int | None = None,
        *,
        index: int | None = None,
    ) -> None:
        """Prepare to refit ``matrices[index]``; `block` is the same. What is left out is kept."""
        alphas = self._alphas if matrices is None else np.array(list(map(self._alpha, matrices)))
        name, given = ("index", index) if block is None else ("block", block)
        self._index = checked_index(self._index if given is None else given, len(alphas), name)
        self._alphas = alphas
        self._set(target)

    def solve(
        self,
        target: Any = None,
        matrices: Sequence[Any] | None = None,
        block: int | None = None,
        solver: str = "auto",
        *,
        index: int | None = None,
        **settings: Any,
    ) -> Result:
        """`set`, solve, and return the filter in which ``matrices[index]`` is at its optimum."""
        started = time.perf_counter()
        self.set(target, matrices, block, index=index)
        return self._solve(started, solver, settings)

    def _build(self) -> Model:
        size = self._space.dimension
        change = self._variable("change", size)
        slope, error = self._derived("slope", (size + 1, size)), self._derived("E", (size + 1,))

        problem = ScaledProblem(cp.norm(error - slope @ change), [], self._units)

        new = self._derived("present", (size,)) + self._derived("stretch") * change
        return Model(problem, (change,), _weights(self._space, new))

    def _reduce(self) -> dict[str, Any]:
        """The slope has norm 1, so the change is in the unit of the error until stretched."""
        checked_index(self._index, len(self._alphas), "index")
        modal = ModalGoal(self._goal, self._space, self._is_complex)
        chain = GainChain(self._space, self._alphas)
        slope, error = shrink(
            modal.equations(chain.slope(self._space, self._index)),
            modal.equations(modal.wanted - chain.response),
        )
        error[-1] = np.sqrt(abs(error[-1]) ** 2 + modal.floor * self._goal.energy)
        size = np.linalg.norm(slope) or 1.0
        present = self._alphas[self._index]
        return {"slope": slope / size, "E": error, "present": present, "stretch": 1 / size}

    def _units(self) -> tuple[float, float]:
        return (float(np.linalg.norm(self._data["E"])) or 1.0,) * 2

    def _needs_complex(self) -> bool:
        return super()._needs_complex() or np.iscomplexobj(self._alphas)

    def _read(self, solver: str, status: str) -> Draft:
        change = self._value(self._model.variables[0])
        alphas = self._alphas.astype(change.dtype)
        alphas[self._index] += self._data["stretch"] * change
        return siev_draft(self._space, alphas, solver, status)

    def _alpha(self, matrix: Any) -> Array:
        space, given = self._space, as_sparse(matrix, "matrices")
        if given.shape == self.shift.support.shape:
            is_complex = "c" in (given.dtype.kind, self.shift.matrix.dtype.kind)
            gains = space.equations(space.nearest_gains(given.toarray()), is_complex)
            alpha = space.equations(space.basis, is_complex).conj().T @ gains
            miss = abs(self.shift.on_support(space.entries(alpha)) - given).max()
            if miss <= 1e-8 * abs(given).max():
                return alpha
        raise ValueError("matrices must be functions of the shift with the support of S + I")


class SIEVAProblem(RecursionProblem):
    """Minimise ‖h − h ⊙ Bα₁ − Bα₀‖ subject to ‖Bα₁‖_∞ ≤ δ, where h holds the target's gains.

    The norm is that of the matrix with these gains: for a target that is a function of the shift,
    the objective is ‖H − Φ₁H − Φ₀‖_F. The Parameters are `target` and `delta`, the Variables
    `feedback` and `feedforward` are α₁ and α₀, and ``weights.matrices`` are Φ₁ and Φ₀.
    """

    family = "sieva"

    def __init__(self, shift: Any) -> None:
        self._space = space_for_cvxpy(shift, self.family, "Use family 'ev-arma'.")
        super().__init__(self._space.shift)

    def _build(self) -> Model:
        size = self._space.dimension
        variables = self._variable("feedback", size), self._variable("feedforward", size)
        alphas, rows = cp.hstack(variables), 2 * size + 1
        factor = self._derived("factor", (rows, 2 * size))

        cost = cp.norm(self._derived("projected target", (rows,)) - factor @ alphas)
        stable = cp.abs(self._space.distinct_gains @ variables[0]) <= self.delta

        return Model(ScaledProblem(cost, [stable]), variables, _weights(self._space, alphas))

    def _reduce(self) -> dict[str, Any]:
        modal, basis = ModalGoal(self._goal, self._space, self._is_complex), self._space.basis
        columns = modal.equations(np.hstack([modal.wanted[:, None] * basis, basis]))
        factor, projected = shrink(columns, modal.equations(modal.wanted))
        return {"factor": factor, "projected target": projected, "modal": modal}

    def _optimise(self, options: Options) -> Draft:
        solver = options.cone_solver or DEFAULT_CONE_SOLVER
        status = self._run(solver, options.solver_options)
        fit = RationalFit(self._data["modal"], float(self.delta.value))
        exact = _fastest_exact(fit, solver)
        feedback = fit.bounded(self._value(self.feedback)) if exact is None else exact
        self.feedback.value, self.feedforward.value = feedback, fit.prony_feedforward(feedback)
        return fit.draft(feedback, None, solver, status)

    def _read(self, solver: str, status: str) -> Draft:
        fit = RationalFit(self._data["modal"], float(self.delta.value))
        feedback, feedforward = map(self._value, self._model.variables)
        feedback *= self._repair(fit.rate(feedback))
        return fit.given(feedback, feedforward, float(self.objective.value), solver, status)


def _fastest_exact(fit: RationalFit, solver: str) -> Array | None:
    """Of the α₁ that leave no residual, the one of least rate, if that is allowed."""
    systems = fit.exact_systems() * np.linalg.norm(fit.identity)
    if not systems.size:
        return None
    shares = cp.Variable(systems.shape[1], complex=fit.modal.is_complex)
    solve_cone(ScaledProblem(cp.max(cp.abs(1 - fit.basis @ systems @ shares))), solver)
    feedback = fit.identity - systems @ shares.value
    return feedback if fit.rate(feedback) <= fit.delta else None
