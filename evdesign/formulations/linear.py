"""The least-squares designs of ``fir``, ``nv`` and ``cev``: one QR factor for each row."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._base.checks import check_dense_size
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array, Sparse
from evdesign.errors import InfeasibleError
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.catalogue import checked_orders, options_by_family
from evdesign.fitting.exact import Equations, Exact
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import fit_status, readout_draft
from evdesign.fitting.rows import Cost, System, read_support, state_count
from evdesign.fitting.scoring import Draft
from evdesign.fitting.systems import ReadoutSystems
from evdesign.formulations.cone import ScaledProblem, solve_cone
from evdesign.formulations.least_squares import LeastSquaresProblem
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import Shift, as_shift
from evdesign.solvers.lasso import Sparsity
from evdesign.solvers.ridge import RidgeQR
from evdesign.solvers.rounds import Rounds, RoundsMenu, RoundsSearch
from evdesign.solvers.rows import solve_systems

MOST_FACTOR_ENTRIES = 2 * 10**7
MOST_STATE_ENTRIES = 2**28


class LinearProblem(LeastSquaresProblem):
    """Minimise ‖H − H_fit‖²_F + l1·‖θ‖₁ + ridge·‖θ‖² over the weights θ of one family.

    The Parameters are `target`, `l1` and `ridge`, and θ is ``weights.vector``. With a covariance,
    noise or loss, the first term is the expected error of the output.

    Under loss, the first target that `set` or `solve` is given chooses the basis and the repeats,
    as in `evdesign.design`. That builds `problem` and `weights` anew, once. Until then the basis
    is a lazy walk, and each step is sent once or as `repeats` says.

    Parameters
    ----------
    shift, order, constraints, penalty, covariance, noise, basis, loss, repeats, exact_on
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
        loss: Any = None,
        repeats: int | Sequence[int] | None = None,
        exact_on: Any = None,
    ) -> None:
        shift = as_shift(shift)
        given = {"constraints": constraints, "penalty": penalty, "covariance": covariance}
        given |= {"noise": noise or None, "basis": basis}
        given |= {"loss": loss, "repeats": repeats, "exact_on": exact_on}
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
        solves the rows one by one, `l1` included, where there is no constraint or penalty.
        """
        started = time.perf_counter()
        self.set(target, l1=l1, ridge=ridge)
        return self._solve(started, solver, settings, refit=refit)

    def _prepare(
        self, shift: Shift, order: int, options: Options, diffusion: Diffusion | None = None
    ) -> None:
        self.shift, self.order, self._options = shift, order, options
        self._support = read_support(shift.support, self.family)
        self._check_size()
        self._cost = Cost.of(shift.nodes, 0.0, options.noise, options.covariance)
        self._input_scale = self._cost.scale
        self._may_choose = diffusion is None and options.loss is not None
        if diffusion is None:
            menu = RoundsMenu(self.family, shift, options)
            self._use(menu.rounds(menu.first(order)))
        else:
            self._use(Rounds(diffusion, options.repeats_for(order) or (1,) * order, None, ()))
        super().__init__(shift, options)

    def _use(self, rounds: Rounds) -> None:
        """Factorise the rows' problems on these rounds."""
        shift, options = self.shift, self._options
        self._rounds, self._count = rounds, len(rounds.diffusion) + 1
        with single_threaded_blas():
            self._rows = ReadoutSystems(
                shift, self.family, rounds.diffusion, self._cost, options.loss, rounds.repeats
            )
            systems = self._rows.of(self._cost.coloured(np.zeros((1, *shift.support.shape))))
            self._row_factors = [
                RidgeQR(each.matrix, each.penalty, self._cost.scale) for each in systems
            ]
        # Where each row's unknowns sit among all the weights, which run round by round.
        width = 1 if self.family == "fir" else self._support.nnz
        places = np.arange(self._count * width).reshape(self._count, width)
        cuts = self._support.indptr[1 : len(self._row_factors)]
        self._places = [block.ravel() for block in np.hsplit(places, cuts)]

    def _set(self, target: Any, **scalars: float | None) -> None:
        super()._set(target, **scalars)
        if self._may_choose and target is not None:
            search = RoundsSearch(
                self.family, [self._goal], replace(self._options, ridge=float(self.ridge.value))
            )
            self._use(search.menu.rounds(search.shortlist(self.order)[0]))
            self._may_choose, self._models, self._reduced = False, {}, None

    def _check_size(self) -> None:
        advice = "Without constraints or a penalty, solver 'auto' has no such limit."
        check_dense_size(self.shift.nodes, "a CVXPY solver", advice)
        count = state_count(
            self.family, len(self._options.repeats_for(self.order) or range(self.order))
        )
        factors = ((count * np.diff(self._support.indptr).astype(float)) ** 2).sum() / 2
        states = count * self.shift.nodes * max(self.shift.nodes, self._support.nnz // 4)
        if factors > MOST_FACTOR_ENTRIES or states > MOST_STATE_ENTRIES:
            raise ValueError(
                f"order {self.order} on this graph is too large for a CVXPY solver: it needs "
                f"{factors:.1e} coefficients and {states:.1e} state entries, and the limits are "
                f"{MOST_FACTOR_ENTRIES:.1e} and {MOST_STATE_ENTRIES:.1e}. {advice}"
            )

    def _needs_complex(self) -> bool:
        return np.iscomplexobj(self._row_factors[0].triangle)

    def _factorise(self) -> Sparse:
        return self._side_by_side([factor.triangle for factor in self._row_factors])

    def _side_by_side(self, blocks: Sequence[Array]) -> Sparse:
        """The matrix that applies each row's block to that row's own weights."""
        stacked = sparse.block_diag(list(map(sparse.coo_array, blocks)), format="csc")
        return sparse.csr_array(stacked[:, np.argsort(np.concatenate(self._places))])

    def _project(self) -> tuple[Array, float]:
        rights = (system.right for system in self._systems(self._goal))
        projected = map(RidgeQR.project, self._row_factors, rights)
        return np.concatenate(list(projected))[:, 0], energy(self._cost.coloured(self._goal.matrix))

    def _systems(self, goal: Goal) -> Iterator[System]:
        return self._rows.of(self._cost.coloured(goal.matrix)[None], self._exact(goal))

    def _exact(self, goal: Goal) -> Exact | None:
        dtype = complex if self._is_complex else float
        apply = partial(np.matmul, goal.matrix.astype(dtype, copy=False))
        return Exact.of(self._options.exact_on, self.shift, [apply])

    def _equations(self, goal: Goal) -> list[Equations]:
        return [system.exact for system in self._systems(goal) if system.exact]

    def _own_constraints(self, theta: cp.Variable) -> list[cp.Constraint]:
        """The equations of `exact_on`, made independent. `conflict` says if that hid a clash."""
        if self._options.exact_on is None:
            return []
        any_goal = Goal(self.shift, np.eye(self.shift.nodes))
        matrix = self._side_by_side(
            [each.orthonormal().matrix for each in self._equations(any_goal)]
        )
        if not matrix.shape[0]:
            return []
        outputs = self._derived("exact outputs", matrix.shape[:1])
        return [matrix @ theta == outputs, self._derived("conflict") <= 0]

    def _reduce(self) -> dict[str, Any]:
        data = super()._reduce()
        if exact := self._exact(self._goal):
            equations = self._equations(self._goal)
            data["exact outputs"] = np.concatenate(
                [each.orthonormal().values[:, 0] for each in equations]
            )
            data["conflict"] = data["size"] * any(each.conflict(exact.gains) for each in equations)
        return data

    def _describe(self, variable: cp.Variable) -> Weights:
        shared = np.ones((self.shift.nodes, 1)) if self.family == "fir" else None
        return Weights(variable, self._support, self._rounds.diffusion, shared)

    def _checked(self, solver: str, status: str) -> Draft:
        """A solver meets `exact_on` to its tolerance only, so take the last small step here."""
        if self._options.exact_on is not None:
            weights = self._value(self._theta)
            for equations, places in zip(self._equations(self._goal), self._places, strict=True):
                weights[places] = equations.nearest_as_sparse(weights[places])
            self._theta.value = weights
        return super()._checked(solver, status)

    def _filter(self, weights: Array, solver: str, status: str) -> Draft:
        diffusion, repeats, to_powers, notes = self._rounds
        return readout_draft(
            self._goal, self.family, diffusion, weights.reshape(self._count, -1), self._cost,
            repeats=repeats, exact=self._exact(self._goal), l1=self.l1.value,
            solver=solver, status=status, to_powers=to_powers, notes=notes,
        )  # fmt: skip

    def _optimise(self, options: Options) -> Draft:
        if options.solver == "direct":
            if self._user_terms:
                raise ValueError("solver 'direct' cannot handle constraints or a penalty")
            sparsity = Sparsity([options.l1], options.refit) if options.l1 else None
            return self._solve_rows(np.ones(self._theta.size, bool), "direct", options, sparsity)
        if self._data.get("conflict"):
            raise InfeasibleError(
                f"no {self.family!r} filter of order {self.order} agrees with the target on the "
                "signals of exact_on"
            )
        draft = super()._optimise(options)
        if options.l1 and options.refit:
            refit = self._refit if self._user_terms else self._solve_rows
            return refit(draft.weights.ravel() != 0, draft.solver, options)
        has_terms = options.l1 or options.ridge or self._user_terms
        if not has_terms and self._options.exact_on is None and self._stops_short():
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
        theta = self._theta
        rules = [] if kept.all() else [theta[np.flatnonzero(~kept)] == 0]
        rules += self.problem.constraints
        narrowed = ScaledProblem(self.objective.expr, rules, self._units, is_cached=False)
        self.l1.value = 0.0
        try:
            status = solve_cone(narrowed, solver, options.solver_options)
        finally:
            self.l1.value = options.l1
        theta.value = np.where(kept, theta.value, 0)
        return self._checked(solver, status)

    def _solve_rows(
        self, kept: Array, solver: str, options: Options, sparsity: Sparsity | None = None
    ) -> Draft:
        """Solve row by row, on the kept weights alone."""
        weights, converged = np.zeros(len(kept), complex if self._is_complex else float), True
        for system, places in zip(self._systems(self._goal), self._places, strict=True):
            if len(free := np.flatnonzero(kept[places])):
                part = system.on(free).with_ridge(options.ridge)
                (solution,), done = solve_systems([part], [1], self._rows.scale, sparsity)
                weights[places[free]], converged = solution.ravel(), converged and done
        self._theta.value = weights
        return self._checked(solver, fit_status(converged)["status"])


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
