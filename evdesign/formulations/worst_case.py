"""The worst-case designs of ``fir``, ``nv`` and ``cev``: for bands, or in the spectral norm."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import cvxpy as cp
import numpy as np

from evdesign._base.progress import Deadline
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.catalogue import checked_orders, options_by_family
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import DEFAULT_CONE_SOLVER, Options
from evdesign.fitting.readout import readout_filter
from evdesign.fitting.ripples import measured, worst_ratio
from evdesign.fitting.rows import read_support, state_count
from evdesign.fitting.scoring import Draft
from evdesign.formulations.banded import BandedProblem
from evdesign.formulations.base import Model
from evdesign.formulations.blocks import ADVICE, check_block_sizes
from evdesign.formulations.cone import ScaledProblem, check_cone_size, solve_cone
from evdesign.formulations.least_squares import MOST_CACHED_CONIC_UNKNOWNS, sum_squares
from evdesign.formulations.user_terms import HOLDS, UserTerms, judged
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import Shift, as_shift
from evdesign.solvers.minimax import solve_readout
from evdesign.solvers.search import Search
from evdesign.solvers.spans import check_span_size

# Above this order of cone, "auto" leaves Clarabel for the structured solver, where it can.
_LARGEST_AUTO_CONE = 32
# A solver leaves a weight that ℓ1 switches off below this share of the largest gain.
_NEGLIGIBLE = 1e-6


class WorstCaseProblem(BandedProblem):
    """Minimise the largest error, plus l1·‖θ‖₁ + ridge·‖θ‖², over the weights θ of one family.

    The largest error is ‖H_fit − H‖₂. After ``set`` with `evdesign.targets.bands`, it is the
    largest ‖(H_fit − H)U_b‖₂ / ripples[b], where U_b holds the modes of band b, subject to the
    cap on the gain outside the bands. For ``fir`` on a symmetric shift that is a linear
    programme, and H must then be one gain for each mode.

    The Parameters are `target`, `ripples` and `l1`. The edges of the bands are part of
    the structure, so ``set`` with other edges makes a new `problem`.

    Parameters
    ----------
    shift, order, constraints, penalty, exact_on, ridge, basis
        As in `evdesign.design`. They fix the structure of the problem.
    """

    _SCALARS: ClassVar = {"l1": 0.0}
    _OWN_SOLVERS = ("direct",)

    def __init__(
        self,
        shift: Any,
        order: int,
        *,
        constraints: Callable[[Weights], Any] | None = None,
        penalty: Callable[[Weights], Any] | None = None,
        exact_on: Any = None,
        ridge: float = 0.0,
        basis: str = "auto",
    ) -> None:
        shift = as_shift(shift)
        given: dict[str, Any] = {"constraints": constraints, "penalty": penalty}
        given |= {"exact_on": exact_on, "ridge": ridge, "basis": basis}
        options = options_by_family(shift, [self.family], given)[self.family]
        self._prepare(shift, checked_orders([order], self.family)[0], options)

    @property
    def l1(self) -> cp.Parameter:
        """The weight of the penalty that switches weights off."""
        return self._scalar("l1")

    def set(self, target: Any = None, *, l1: float | None = None) -> None:
        """Fill the Parameters. `target` is anything that `evdesign.design` takes."""
        self._set_target(None if target is None else Goal(self.shift, target), l1)

    def solve(
        self,
        target: Any = None,
        *,
        l1: float | None = None,
        solver: str = "auto",
        **settings: Any,
    ) -> Result:
        """`set`, solve, and return the `result`. The same solver does not compile again.

        `solver` is a CVXPY solver, and `settings` go to it; or ``"direct"``, the structured
        solver, which takes no further terms. ``"auto"`` chooses it for a cone above order 32.
        """
        started = time.perf_counter()
        self.set(target, l1=l1)
        return self._solve(started, solver, settings)

    def draft(self, goal: Goal, options: Options) -> Draft:
        """:meta private:"""
        if not self._is_by_frequency(goal):  # refuse what is too large before H is formed
            check_cone_size(
                self.shift.nodes + 1, options.cone_solver or DEFAULT_CONE_SOLVER, ADVICE
            )
        self._set_target(goal, options.l1, keeps_target=True)
        return self._optimise(options)

    def _build(self) -> Model:
        theta = self._variable("weights", self._count * self._width)
        shared = np.ones((self.shift.nodes, 1)) if self.family == "fir" else None
        weights = Weights(theta, self._support, self._diffusion, shared)
        terms = self._terms[self._is_complex] = UserTerms(self._options, weights)

        # `worst` is in the unit of the gains, as θ is: the worst ratio times the largest ripple.
        worst, rules = cp.Variable(name="worst"), list(terms.constraints)
        for index, block in enumerate(self._blocks):
            outputs = block.outputs(weights, self._basis, self._diffusion)
            if block.band is None:
                rules.append(block.norm(outputs) <= self._number("cap"))
            else:
                error = outputs - self._derived(f"target {index}", outputs.shape)
                rules.append(block.norm(error) <= worst * self._number("share", block.band))
        if (signals := self._options.exact_on) is not None:
            units = signals / np.maximum(np.abs(signals).max(axis=0), np.finfo(float).tiny)
            rules.append(weights.apply(units) == self.target @ units)
        cost = worst * self._number("scale") + self.l1 * cp.norm1(theta)
        if self._options.ridge:  # as a Parameter it would make every linear programme quadratic
            cost += self._options.ridge * sum_squares(theta)
        if terms.penalty is not None:
            cost += terms.penalty

        is_small = theta.size * (1 + self._is_complex) <= MOST_CACHED_CONIC_UNKNOWNS
        return Model(ScaledProblem(cost, rules, self._units, is_small), (theta, worst), weights)

    def _prepare(self, shift: Shift, order: int, options: Options) -> None:
        self.order, self._count = order, state_count(self.family, order)
        self._support = read_support(shift.support, self.family)
        self._width = 1 if self.family == "fir" else self._support.nnz
        self._terms: dict[bool, UserTerms] = {}
        super().__init__(shift, options)
        self._basis = choose_basis(shift, self._count - 1, options.basis)
        self._diffusion = self._basis.diffusion(shift.matrix)

    def _needs_complex(self) -> bool:
        return super()._needs_complex() or np.iscomplexobj(self._options.exact_on)

    @property
    def _is_plain(self) -> bool:
        """Whether the objective is the error alone."""
        return not (self.l1.value or self._options.ridge or self._options.penalty)

    def _optimise(self, options: Options) -> Draft:
        self._solved_ripples = self._present_spec().ripples if self._spec else None
        cone = max(block.cone(self._is_complex) for block in self._blocks)
        is_free = self._is_plain and options.constraints is None and options.exact_on is None
        is_free = is_free and options.basis == "auto"
        if options.solver == "direct" and not is_free:
            raise ValueError(
                "solver 'direct' cannot handle l1, ridge, constraints, a penalty, exact_on or "
                "basis 'power' in a worst-case design"
            )
        if options.solver == "direct" or (
            options.solver == "auto" and is_free and cone > _LARGEST_AUTO_CONE
        ):
            return self._by_structure(options)
        solver = options.cone_solver or DEFAULT_CONE_SOLVER
        check_block_sizes(self._blocks, self._support, self._count, solver, self._is_complex)
        settings = dict(options.solver_options)
        if options.time_limit is not None and solver in ("CLARABEL", "SCS"):
            settings.setdefault("time_limit", options.time_limit)
        status = solve_cone(self.problem, solver, settings)
        # An accurate optimum of the error alone is its own bound, but for the solver's tolerance.
        is_accurate = solver in ("CLARABEL", "HIGHS") and not options.solver_options
        proves = is_accurate and status == "optimal" and self._is_plain and options.basis == "auto"
        least = float(self._model.variables[1].value) / self._unit_of_ratio() if proves else 0.0
        return self._read(solver, status, max((1 - 1e-4) * least - 1e-6, 0))

    def _by_structure(self, options: Options) -> Draft:
        check_span_size(self.shift, self.family, self.order)
        theta, worst = self._model.variables
        corridor, label = self._corridor(), f"{self.family}, order {self.order}"
        search = Search(label, Deadline(options.time_limit), options.progress)
        found = solve_readout(self.shift, self.family, self._diffusion, corridor, search)
        theta.value = found.point.ravel()
        draft = measured(self._unmeasured("direct", found.status), corridor, found.bound)
        worst.value = worst_ratio(draft) * self._unit_of_ratio()
        return draft

    def _read(self, solver: str, status: str, bound: float = 0.0) -> Draft:
        theta = self._model.variables[0]
        terms, least = self._terms[self._is_complex], HOLDS * self._data["gains"].max()
        if self.l1.value and self._options.exact_on is None:
            solved, allowed = self._value(theta), max(terms.violation(least), HOLDS)
            theta.value = np.where(abs(solved) < _NEGLIGIBLE * self._units()[0], 0, solved)
            if terms.violation(least) > allowed:
                theta.value = solved
        status, notes = judged(terms.violation(least), solver, status)
        draft = replace(self._unmeasured(solver, status), notes=notes, details=terms.details())
        return measured(draft, self._corridor(), bound)

    def _unmeasured(self, solver: str, status: str) -> Draft:
        weights = self._value(self._model.variables[0]).reshape(self._count, -1)
        fitted = readout_filter(self.shift, self.family, self._diffusion, weights)
        return Draft(fitted, weights, solver, status, to_powers=self._basis.to_powers())

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_terms": {}}


class FIRWorstCaseProblem(WorstCaseProblem):
    """The worst case of the classical filter. See `WorstCaseProblem`."""

    family = "fir"


class NVWorstCaseProblem(WorstCaseProblem):
    """The worst case of the node-variant filter. See `WorstCaseProblem`."""

    family = "nv"


class CEVWorstCaseProblem(WorstCaseProblem):
    """The worst case of the constrained edge-variant filter. See `WorstCaseProblem`.

    Examples
    --------
    >>> import evdesign as ev
    >>> design = CEVWorstCaseProblem(ev.generators.sensor(12, 3), order=2)
    >>> design.set(ev.targets.bands([(0, 0.2), (0.5, 1)], gains=[1, 0], ripples=[0.1, 0.1]))
    >>> design.ripples.value = [0.2, 0.1]
    >>> ratio = design.problem.solve(solver="CLARABEL")
    >>> bool(abs(design.result().details["ripple_ratio"] - ratio) < 1e-5)
    True
    """

    family = "cev"


def worst_case_problem(family: str, shift: Shift, order: int, options: Options) -> WorstCaseProblem:
    """The problem for checked options."""
    kind = {each.family: each for each in WorstCaseProblem.__subclasses__()}[family]
    problem = kind.__new__(kind)
    problem._prepare(shift, order, options)
    return problem
