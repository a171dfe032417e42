"""Run a CVXPY problem on a named solver, in units that suit it, and name its failures."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any

import cvxpy as cp
from cvxpy import settings as keys
from cvxpy.reductions.solution import Solution

from evdesign._base.interrupts import heeding_ctrl_c
from evdesign.errors import InfeasibleError, SolverError

# CVXPY leaves the first-order solvers at 1e-5, too loose to tell a zero weight from a small one.
_SETTINGS: dict[str, dict[str, Any]] = {
    "CLARABEL": {"warm_start": False},  # or it would keep the settings of its last solve
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000},
}
_SPELLINGS = {
    "CLARABEL": {"max_iters": "max_iter"},
    "OSQP": {"max_iters": "max_iter"},
    "SCS": {"max_iter": "max_iters", "time_limit": "time_limit_secs"},
}
_TAKE_CTRL_C = ("SCS", "OSQP")
_CLARABEL_LOOSE = {
    "tol_gap_abs": 1e-6,
    "tol_gap_rel": 1e-6,
    "tol_feas": 1e-6,
    "static_regularization_constant": 1e-7,
}
# An interior-point solver factorises a dense block of (n²/2)² numbers for a cone of order n.
_LARGEST_INTERIOR_POINT_CONE = 160
# SCS needs only n² numbers, but an eigendecomposition in each of thousands of iterations.
_LARGEST_CONE = {"SCS": 1024}


class ScaledProblem(cp.Problem):
    """A `cvxpy.Problem` whose solver sees numbers near 1, whatever the user's units.

    Solvers have absolute tolerances. Dividing all the variables of a cone programme by one
    number leaves its cones as they are, so it is exact, and covers the user's constraints too.

    Attributes
    ----------
    units : callable
        Returns the typical size of the variables, and that of the objective.
    is_cached : bool
        False where CVXPY's cache would take gigabytes. The problem then compiles on each solve.
    """

    def __init__(
        self,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint] = (),
        units: Callable[[], tuple[float, float]] | None = None,
        is_cached: bool = True,
    ) -> None:
        super().__init__(cp.Minimize(cost), list(constraints))
        self.units, self.is_cached = units, is_cached
        self._in_use = 1.0, 1.0

    def get_problem_data(
        self, solver: Any, gp: bool = False, enforce_dpp: bool = False, ignore_dpp: bool = False,
        *rest: Any, **named: Any,
    ) -> Any:  # fmt: skip
        ignore_dpp = ignore_dpp or not (self.is_cached or enforce_dpp)
        data, chain, inverse = super().get_problem_data(
            solver, gp, enforce_dpp, ignore_dpp, *rest, **named
        )
        # Integers have no unit, and DIFFCP differentiates the data as they were compiled.
        units = None if self.is_mixed_integer() or solver == cp.DIFFCP else self.units
        self._in_use = unit, cost = units() if units else (1.0, 1.0)
        factors = dict.fromkeys([keys.B, keys.LOWER_BOUNDS, keys.UPPER_BOUNDS], 1 / unit)
        factors |= {keys.G if keys.F in data else keys.H: 1 / unit}
        factors |= {keys.C: unit / cost, keys.Q: unit / cost, keys.P: unit * (unit / cost)}
        scaled = {key: data[key] * factors[key] for key in factors if data.get(key) is not None}
        if chain.solver.name() in _TAKE_CTRL_C:
            run, chain = chain.solve_via_data, copy(chain)
            chain.solve_via_data = lambda *a, **k: heeding_ctrl_c(partial(run, *a, **k))
        return data | scaled, chain, inverse

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        if _was_interrupted(solution):
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)
        found, (unit, cost) = self.solution, self._in_use
        if found.status in keys.SOLUTION_PRESENT:
            primal = {key: unit * value for key, value in found.primal_vars.items()}
            dual = {key: cost / unit * y for key, y in found.dual_vars.items() if y is not None}
            self.unpack(Solution(found.status, None, primal, dual, found.attr))
            self.solution.opt_val = self.value

    def adopt_values(self, is_optimal: bool) -> None:
        """Take the Variables' present values as the solution, so that `value` agrees with them."""
        status = cp.OPTIMAL if is_optimal else cp.OPTIMAL_INACCURATE
        primal = {variable.id: variable.value for variable in self.variables()}
        self.unpack(Solution(status, self.objective.value, primal, {}, {}))


def _was_interrupted(solution: Any) -> bool:
    """Where a solver did catch Ctrl-C itself, CVXPY would report that as its failure."""
    info = solution.get("info") if isinstance(solution, dict) else getattr(solution, "info", None)
    status = info.get("status") if isinstance(info, dict) else getattr(info, "status", None)
    return "interrupted" in str(status)


def solve_cone(problem: cp.Problem, solver: str, settings: Mapping[str, Any] | None = None) -> str:
    """Solve, and return ``"optimal"`` or ``"inaccurate"``. Anything else raises."""
    spelling = _SPELLINGS.get(solver, {})
    given = {spelling.get(name, name): value for name, value in (settings or {}).items()}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            problem.solve(solver=solver, **_SETTINGS.get(solver, {}) | given)
    except cp.error.SolverError as error:
        if solver == "CLARABEL" and not given.keys() >= _CLARABEL_LOOSE.keys():
            # It can break down on a degenerate cone, as complex data give, and on a nearly
            # singular system, as a block step between long products gives.
            solve_cone(problem, solver, _CLARABEL_LOOSE | given)
            return "inaccurate"
        raise SolverError(f"{solver} failed: {error}") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise InfeasibleError("the model is infeasible: no weights meet all of its constraints")
    if problem.status not in keys.SOLUTION_PRESENT:
        raise SolverError(f"{solver} found no solution: the model is {problem.status}")
    return status_of(problem)


def status_of(problem: cp.Problem) -> str:
    return "optimal" if problem.status == cp.OPTIMAL else "inaccurate"


def check_cone_size(order_of_cone: int, solver: str, advice: str) -> None:
    """Refuse a semidefinite cone that is too large for a CVXPY solver, before it is built.

    The spectral norm of an N × N matrix is a cone of order 2N, or 4N if the matrix is complex.
    `advice` is a sentence that names what to use instead.
    """
    largest = _LARGEST_CONE.get(solver, _LARGEST_INTERIOR_POINT_CONE)
    if order_of_cone > largest:
        raise ValueError(
            f"this spectral-norm problem is too large for {solver}: its cone has order "
            f"{order_of_cone}, and the limit is {largest} ({largest // 2} nodes, or "
            f"{largest // 4} with complex weights). {advice}"
        )
