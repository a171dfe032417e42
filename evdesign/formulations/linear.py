"""The least-squares designs of ``fir``, ``nv`` and ``cev``: one QR factor for each row."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._base.checks import check_dense_size
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.catalogue import checked_orders, options_by_family
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_draft, state_count
from evdesign.fitting.rows import Cost, RowProblems, read_support
from evdesign.fitting.scoring import Draft
from evdesign.formulations.cone import ScaledProblem, solve_cone
from evdesign.formulations.least_squares import LeastSquaresProblem
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import Shift, as_shift
from evdesign.solvers.ridge import RidgeQR, nested_least_squares

MOST_FACTOR_ENTRIES = 2 * 10**7
MOST_STATE_ENTRIES = 2**28


class LinearProblem(LeastSquaresProblem):
    """Minimise ‖H − H_fit‖²_F + l1·‖θ‖₁ + ridge·‖θ‖² over the weights θ of one family.

    The Parameters are `target`, `l1` and `ridge`, and θ is ``weights.vector``. With a covariance
    or noise, the first term is the expected error of the output.

    Parameters
    ----------
    shift, order, constraints, penalty, covariance, noise, basis
        As in `evdesign.design`. They fix the structure of the problem.
    """

    _SCALARS: ClassVar = {"l1": 0.0, "ridge": 0.0}
    _OWN_SOLVERS = ("direct",)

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
        given = {"constraints": constraints, "penalty": penalty, "covariance": covariance}
        given |= {"noise": noise or None, "basis": basis}
        options = options_by_family(shift, [self.family], given)[self.family]
        self._prepare(shift, checked_orders([order], self.family)[0], options)

    @property
    def l1(self) -> cp.Parameter:
        """The weight of the penalty that switches weights off."""
        return self._scalar("l1")

    def set(
        self, target: Any = None, *, l1: float | None = None, ridge: float | None = None
    ) -> None:
        """Fill the Parameters. `target` is anything that `evdesign.design` takes."""
        self._set(target, l1=l1, ridge=ridge)

    def solve(
        self,
        target: Any = None,
        *,
        l1: float | None = None,
        ridge: float | None = None,
        refit: bool = False,
        solver: str = "auto",
        **settings: Any,
    ) -> Result:
        """`set`, solve, and return the `result`. The same solver does not compile again.

        `solver` is a CVXPY solver, by default Clarabel, and `settings` go to it. ``"direct"``
        solves the rows one by one, where there is no constraint or penalty.
        """
        started = time.perf_counter()
        self.set(target, l1=l1, ridge=ridge)
        return self._solve(started, solver, settings, refit=refit)

    def _prepare(
        self, shift: Shift, order: int, options: Options, diffusion: Diffusion | None = None
    ) -> None:
        self.shift, self.order = shift, order
        self._support = read_support(shift.support, self.family)
        self._count = state_count(self.family, order)
        self._check_size()
        self._to_powers: Array | None = None
        if diffusion is None:
            basis = choose_basis(shift, self._count - 1, options.basis)
            diffusion, self._to_powers = basis.diffusion(shift.matrix), basis.to_powers()
        self._diffusion = diffusion
        self._cost = cost = Cost.of(shift.nodes, 0.0, options.noise, options.covariance)
        self._input_scale = cost.scale
        with single_threaded_blas():
            self._rows = RowProblems(diffusion, self._support, shift.hops <= order, cost, False)
            self._row_factors = [RidgeQR(*system, cost.scale) for system in self._systems()]
        # Where each row's unknowns sit among all the weights, which run round by round.
        width = 1 if self.family == "fir" else self._support.nnz
        places = np.arange(self._count * width).reshape(self._count, width)
        cuts = self._support.indptr[1 : len(self._row_factors)]
        self._places = [block.ravel() for block in np.hsplit(places, cuts)]
        super().__init__(shift, options)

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

    def _needs_complex(self) -> bool:
        return np.iscomplexobj(self._row_factors[0].triangle)

    def _factorise(self) -> Sparse:
        blocks = [sparse.coo_array(factor.triangle) for factor in self._row_factors]
        stacked = sparse.block_diag(blocks, format="csc")
        return sparse.csr_array(stacked[:, np.argsort(np.concatenate(self._places))])

    def _project(self) -> tuple[Array, float]:
        projected = map(RidgeQR.project, self._row_factors, self._rights())
        return np.concatenate(list(projected))[:, 0], energy(self._cost.coloured(self._goal.matrix))

    def _describe(self, variable: cp.Variable) -> Weights:
        shared = np.ones((self.shift.nodes, 1)) if self.family == "fir" else None
        return Weights(variable, self._support, self._diffusion, shared)

    def _filter(self, weights: Array, solver: str, status: str) -> Draft:
        details = {"removed_weights": int(np.sum(weights == 0))} if self.l1.value else {}
        return readout_draft(
            self._goal, self.family, self._diffusion, weights.reshape(self._count, -1), self._cost,
            solver=solver, status=status, to_powers=self._to_powers, details=details,
        )  # fmt: skip

    def _optimise(self, options: Options) -> Draft:
        if options.solver == "direct":
            if options.l1 or self._user_terms:
                raise ValueError("solver 'direct' cannot handle l1, constraints or a penalty")
            return self._refit(np.ones(self._theta.size, bool), "direct", options)
        draft = super()._optimise(options)
        if options.l1 and options.refit:
            return self._refit(draft.weights.ravel() != 0, draft.solver, options)
        if not (options.l1 or options.ridge or self._user_terms) and self._stops_short():
            note = (
                f"{draft.solver} stopped over 1% above the optimum, which solver 'direct' reaches"
            )
            return replace(draft, status="inaccurate", notes=(note,))
        return draft

    def _stops_short(self) -> bool:
        """Without further terms the optimum has Rθ = c, so what is left of that is the gap."""
        least, whole = self._data["out of reach"], energy(self._cost.coloured(self._goal.matrix))
        return bool(self.objective.value - least > 0.01 * least + 1e-12 * whole)

    def _refit(self, kept: Array, solver: str, options: Options) -> Draft:
        """Solve without ℓ1, on the kept weights alone."""
        status, theta = "optimal", self._theta
        if self._user_terms:
            rules = [] if kept.all() else [theta[np.flatnonzero(~kept)] == 0]
            rules += self.problem.constraints
            narrowed = ScaledProblem(self.objective.expr, rules, self._units, is_cached=False)
            self.l1.value = 0.0
            try:
                status = solve_cone(narrowed, solver, options.solver_options)
            finally:
                self.l1.value = options.l1
            theta.value = np.where(kept, theta.value, 0)
        else:
            theta.value = self._solve_rows(kept, options.ridge)
        return self._checked(solver, status)

    def _solve_rows(self, kept: Array, ridge: float) -> Array:
        weights = np.zeros(len(kept), complex if self._is_complex else float)
        parts = zip(self._systems(), self._places, self._rights(), strict=True)
        for (matrix, noise), places, right in parts:
            if len(free := np.flatnonzero(kept[places])):
                penalty: float | Array = ridge
                if isinstance(noise, np.ndarray):
                    penalty = noise[np.ix_(free, free)] + ridge * np.eye(len(free))
                weights[places[free]] = nested_least_squares(
                    matrix[:, free], right, [len(free)], penalty, self._cost.scale
                )[0][:, 0]
        return weights

    def _systems(self) -> Iterator[tuple[Array, float | Array]]:
        """The matrix and the noise penalty of each independent part of the problem."""
        if self.family == "fir":
            yield self._rows.shared_matrix(), 0.0
            return
        for row, penalty in enumerate(self._rows.penalties(unsent=int(self.family == "nv"))):
            yield self._rows.matrix(row), penalty

    def _rights(self) -> list[Array]:
        targets = self._cost.coloured(self._goal.matrix)[None]
        if self.family == "fir":
            return [targets.reshape(-1, 1)]
        return [self._rows.right(row, targets) for row in range(len(self._rows))]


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


def readout_problem(
    family: str, shift: Shift, order: int, options: Options, diffusion: Diffusion | None = None
) -> LinearProblem:
    """The problem for checked options. With `diffusion`, it reads those states, not polynomials."""
    problem = PROBLEMS[family].__new__(PROBLEMS[family])
    problem._prepare(shift, order, options, diffusion)
    return problem


# TODO: remove once families/ calls readout_problem and draft.
LinearProblem._from_options = classmethod(lambda cls, *a: readout_problem(cls.family, *a))  # type: ignore
LinearProblem._draft = LinearProblem.draft  # type: ignore
