"""The least-squares designs of ``fir``, ``nv`` and ``cev``, as CVXPY problems.

Each row's QR factor stands for its equations, so the problem is Σ_i ‖R_i θ_i − c_i‖² and no
Kronecker matrix is formed. The target enters through the Parameter c.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._base.checks import as_integer, check_dense_size
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array
from evdesign.families import FAMILIES
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_draft, state_count
from evdesign.fitting.rows import Cost, RowProblems, read_support
from evdesign.fitting.scoring import Draft, score
from evdesign.formulations.cone import cone_solver
from evdesign.formulations.model import LeastSquaresModel
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import Shift, as_shift
from evdesign.solvers.ridge import RidgeQR, nested_least_squares

MOST_FACTOR_ENTRIES = 2 * 10**7
MOST_STATE_ENTRIES = 2**28


class LinearProblem:
    """Minimise ‖H − H_fit‖²_F + l1·‖θ‖₁ + ridge·‖θ‖² over the weights θ of one family.

    Parameters
    ----------
    shift, order, constraints, penalty, covariance, noise, basis
        As in `evdesign.design`. They fix the structure of the problem.

    Attributes
    ----------
    problem : cvxpy.Problem
        The DPP problem. A real shift has a second one for complex targets, and this is the one
        that was used last.
    """

    family: ClassVar[str]

    def __init__(
        self,
        shift: Any,
        order: int,
        *,
        constraints: Callable[[Weights], Any] | None = None,
        penalty: Callable[[Weights], Any] | None = None,
        covariance: Any = None,
        noise: float = 0.0,
        basis: str = "auto",
    ) -> None:
        shift = as_shift(shift)
        order = as_integer(order, f"order of {self.family!r}", FAMILIES[self.family].lowest_order)
        if noise and self.family == "fir":
            raise ValueError("noise does not apply to family 'fir'")
        options = Options(
            constraints=constraints,
            penalty=penalty,
            covariance=covariance,
            noise=noise,
            basis=basis,
        )
        self._prepare(shift, order, options)

    @classmethod
    def _from_options(
        cls, shift: Shift, order: int, options: Options, diffusion: Diffusion | None = None
    ) -> Self:
        """With `diffusion`, read those states in place of the polynomial basis."""
        problem = cls.__new__(cls)
        problem._prepare(shift, order, options, diffusion)
        return problem

    def _prepare(
        self, shift: Shift, order: int, options: Options, diffusion: Diffusion | None = None
    ) -> None:
        self.shift, self.order, self._options = shift, order, options
        self._support = read_support(shift.support, self.family)
        self._count = state_count(self.family, order)
        self._check_size()
        self._to_powers: Array | None = None
        if diffusion is None:
            basis = choose_basis(shift, self._count - 1, options.basis)
            diffusion, self._to_powers = basis.diffusion(shift.matrix), basis.to_powers()
        self._diffusion = diffusion
        self._cost = cost = Cost.of(shift.nodes, 0.0, options.noise, options.covariance)
        with single_threaded_blas():
            self._rows = RowProblems(diffusion, self._support, shift.hops <= order, cost, False)
            self._factors = [RidgeQR(*system, cost.scale) for system in self._systems()]
        # Where each row's unknowns sit among all the weights, which run round by round.
        width = 1 if self.family == "fir" else self._support.nnz
        places = np.arange(self._count * width).reshape(self._count, width)
        cuts = self._support.indptr[1 : len(self._factors)]
        self._places = [block.ravel() for block in np.hsplit(places, cuts)]
        self._models: dict[bool, LeastSquaresModel] = {}
        self._is_complex = np.iscomplexobj(self._factors[0].triangle)

    def _check_size(self) -> None:
        advice = "Without l1, constraints or a penalty, solver 'auto' has no such limit."
        check_dense_size(self.shift.nodes, "a CVXPY solver", advice)
        factors = ((self._count * np.diff(self._support.indptr).astype(float)) ** 2).sum() / 2
        states = self._count * self.shift.nodes * max(self.shift.nodes, self._support.nnz // 4)
        if factors > MOST_FACTOR_ENTRIES or states > MOST_STATE_ENTRIES:
            raise ValueError(
                f"order {self.order} on this graph is too large for a CVXPY solver: it needs "
                f"{factors:.1e} coefficients and {states:.1e} state entries, and the limits are "
                f"{MOST_FACTOR_ENTRIES:.1e} and {MOST_STATE_ENTRIES:.1e}. {advice}"
            )

    @property
    def problem(self) -> cp.Problem:
        return self._model.problem

    @property
    def _model(self) -> LeastSquaresModel:
        if self._is_complex not in self._models:
            blocks = [sparse.coo_array(factor.triangle) for factor in self._factors]
            stacked = sparse.block_diag(blocks, format="csc")
            shared = np.ones((self.shift.nodes, 1)) if self.family == "fir" else None
            self._models[self._is_complex] = LeastSquaresModel(
                sparse.csr_array(stacked[:, np.argsort(np.concatenate(self._places))]),
                self._is_complex,
                lambda vector: Weights(vector, self._support, self._diffusion, shared),
                self._options.constraints,
                self._options.penalty,
            )
        return self._models[self._is_complex]

    def solve(
        self,
        target: Any,
        *,
        l1: float = 0.0,
        ridge: float = 0.0,
        refit: bool = False,
        solver: str = "CLARABEL",
    ) -> Result:
        """Design for `target`. Another call with the same solver does not compile again."""
        started = time.perf_counter()
        goal = Goal(self.shift, target)
        draft = self._draft(goal, Options(l1=l1, ridge=ridge, refit=refit, solver=solver))
        return replace(score(draft, goal, 0.0), time=time.perf_counter() - started)

    def _draft(self, goal: Goal, options: Options) -> Draft:
        solver = cone_solver(options.solver)
        rights = self._rights(goal)
        target = np.concatenate(list(map(RidgeQR.project, self._factors, rights)))[:, 0]
        self._is_complex = np.iscomplexobj(target)
        weights, status = self._model.solve(target, options.l1, options.ridge, solver)
        if options.l1 and options.refit and self._model.has_user_terms:
            weights, status = self._model.refit(weights != 0, solver)
        elif options.l1 and options.refit:
            self._refit(weights, rights, options.ridge)
        details: dict[str, float] = {}
        if options.l1:
            details["removed_weights"] = int(np.sum(weights == 0))
        if self._model.penalty is not None:
            details["penalty"] = float(np.ravel(self._model.penalty.value)[0])
        notes: tuple[str, ...] = ()
        is_plain = not (options.l1 or options.ridge or self._model.has_user_terms)
        if is_plain and self._stops_short(weights, target, goal):
            status = "inaccurate"
            notes = (f"{solver} stopped over 1% above the optimum, which solver 'direct' reaches",)
        return readout_draft(
            goal,
            self.family,
            self._diffusion,
            weights.reshape(self._count, -1),
            self._cost,
            solver=solver,
            status=status,
            notes=notes,
            to_powers=self._to_powers,
            details=details,
        )

    def _stops_short(self, weights: Array, target: Array, goal: Goal) -> bool:
        """Without further terms the optimum has Rθ = c, so what is left of that is the gap."""
        reached = [
            f.triangle @ weights[at] for f, at in zip(self._factors, self._places, strict=True)
        ]
        whole = energy(self._cost.coloured(goal.matrix))
        least = whole - energy(target)
        return energy(np.concatenate(reached) - target) > 0.01 * least + 1e-12 * whole

    def _systems(self) -> Iterator[tuple[Array, float | Array]]:
        """The matrix and the noise penalty of each independent part of the problem."""
        if self.family == "fir":
            yield self._rows.shared_matrix(), 0.0
            return
        for row, penalty in enumerate(self._rows.penalties(unsent=int(self.family == "nv"))):
            yield self._rows.matrix(row), penalty

    def _rights(self, goal: Goal) -> list[Array]:
        targets = self._cost.coloured(goal.matrix)[None]
        if self.family == "fir":
            return [targets.reshape(-1, 1)]
        return [self._rows.right(row, targets) for row in range(len(self._rows))]

    def _refit(self, weights: Array, rights: list[Array], ridge: float) -> None:
        parts = zip(self._systems(), self._places, rights, strict=True)
        for (matrix, noise), places, right in parts:
            kept = np.flatnonzero(weights[places])
            if len(kept):
                penalty: float | Array = ridge
                if isinstance(noise, np.ndarray):
                    penalty = noise[np.ix_(kept, kept)] + ridge * np.eye(len(kept))
                weights[places[kept]] = nested_least_squares(
                    matrix[:, kept], right, [len(kept)], penalty, self._cost.scale
                )[0][:, 0]


class FIRProblem(LinearProblem):
    """The classical filter Σ_{k=0..K} φ_k p_k(S). See `LinearProblem`."""

    family = "fir"


class NVProblem(LinearProblem):
    """The node-variant filter Σ_{k=0..K} diag(φ_k) p_k(S). See `LinearProblem`."""

    family = "nv"


class CEVProblem(LinearProblem):
    """The constrained edge-variant filter Σ_{k=1..K} Ψ_k p_{k−1}(S). See `LinearProblem`.

    Examples
    --------
    >>> import evdesign as ev
    >>> problem = CEVProblem(ev.generators.sensor(20, 4), order=3)
    >>> problem.problem.is_dpp()
    True
    >>> full, thin = (problem.solve(ev.targets.heat(5), l1=l1) for l1 in (0, 1e-2))
    >>> thin.weight_count < full.weight_count
    True
    """

    family = "cev"


PROBLEMS = {problem.family: problem for problem in (FIRProblem, NVProblem, CEVProblem)}
