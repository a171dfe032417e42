"""The least-squares designs of ``fir``, ``nv`` and ``cev``, as CVXPY problems."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from evdesign._base.types import Array, Sparse
from evdesign.errors import InfeasibleError
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.catalogue import checked_orders, options_by_family
from evdesign.fitting.options import Options
from evdesign.fitting.readout import fit_status, readout_draft
from evdesign.fitting.rows import Cost, read_support
from evdesign.fitting.scoring import Draft
from evdesign.formulations.cone import ScaledProblem, solve_cone
from evdesign.formulations.least_squares import LeastSquaresProblem
from evdesign.formulations.row_factors import RowFactors, check_factor_size
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import Shift, as_shift
from evdesign.solvers.lasso import Sparsity
from evdesign.solvers.rounds import Rounds, RoundsMenu, RoundsSearch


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
        self.order, repeats = order, options.repeats_for(order) or (1,) * order
        check_factor_size(shift, self.family, len(repeats))
        self._cost = Cost.of(shift.nodes, 0.0, options.noise, options.covariance)
        self._input_scale = self._cost.scale
        self._may_choose = diffusion is None and options.loss is not None
        if diffusion is None:
            menu = RoundsMenu(self.family, shift, options)
            rounds = menu.rounds(menu.first(order))
        else:
            rounds = Rounds(diffusion, repeats, None, ())
        self._rows = RowFactors(shift, self.family, rounds, self._cost, options)
        super().__init__(shift, options)

    def _set(self, target: Any, **scalars: float | None) -> None:
        super()._set(target, **scalars)
        if self._may_choose and target is not None:
            options = replace(self._options, ridge=float(self.ridge.value))
            search = RoundsSearch(self.family, [self._goal], options)
            rounds = search.menu.rounds(search.shortlist(self.order)[0])
            self._rows = RowFactors(self.shift, self.family, rounds, self._cost, options)
            self._may_choose, self._models, self._reduced = False, {}, None

    @property
    def _wanted(self) -> Array:
        """H, in the type of the weights."""
        return self._goal.matrix.astype(complex if self._is_complex else float, copy=False)

    def _needs_complex(self) -> bool:
        return self._rows.is_complex

    def _factorise(self) -> Sparse:
        return self._rows.triangle()

    def _project(self) -> tuple[Array, float]:
        return self._rows.project(self._wanted), energy(self._cost.coloured(self._wanted))

    def _own_constraints(self, theta: cp.Variable) -> list[cp.Constraint]:
        rules = [theta[self._rows.dead] == 0] if len(self._rows.dead) else []
        if self._options.exact_on is None:
            return rules
        any_target = np.zeros(self.shift.support.shape, complex if self._is_complex else float)
        matrix = self._rows.equations(any_target)[0]
        if not matrix.shape[0]:
            return rules
        outputs = self._derived("exact outputs", matrix.shape[:1])
        return [*rules, matrix @ theta == outputs, self._derived("conflict") <= 0]

    def _reduce(self) -> dict[str, Any]:
        data = super()._reduce()
        if self._options.exact_on is None:
            return data
        _, outputs, conflict = self._rows.equations(self._wanted)
        return data | {"exact outputs": outputs, "conflict": conflict * data["size"]}

    def _describe(self, variable: cp.Variable) -> Weights:
        support = read_support(self.shift.support, self.family)
        shared = np.ones((self.shift.nodes, 1)) if self.family == "fir" else None
        return Weights(variable, support, self._rows.rounds.diffusion, shared)

    def _checked(self, solver: str, status: str) -> Draft:
        # A solver meets the problem's own constraints to its tolerance only.
        self._theta.value = self._rows.made_exact(self._wanted, self._value(self._theta))
        return super()._checked(solver, status)

    def _filter(self, weights: Array, solver: str, status: str) -> Draft:
        diffusion, repeats, to_powers, notes = self._rows.rounds
        return readout_draft(
            self._goal, self.family, diffusion, weights.reshape(len(diffusion) + 1, -1), self._cost,
            repeats=repeats, exact=self._rows.exact(self._wanted), l1=self.l1.value,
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
        self._theta.value, converged = self._rows.solve(self._wanted, kept, options.ridge, sparsity)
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
