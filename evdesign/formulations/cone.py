"""Run a CVXPY problem on a named solver, and turn its failures into clear errors."""

import warnings
from typing import Any

import cvxpy as cp

from evdesign.errors import InfeasibleError, SolverError
from evdesign.families import canonical_solver

# CVXPY leaves the first-order solvers at 1e-5, too loose to tell a zero weight from a small one.
_SETTINGS: dict[str, dict[str, Any]] = {
    # Its defaults, restated because a problem that is solved again keeps its last settings.
    "CLARABEL": {
        "tol_gap_abs": 1e-8,
        "tol_gap_rel": 1e-8,
        "tol_feas": 1e-8,
        "static_regularization_constant": 1e-8,
    },
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 20_000},
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000},
}
_CLARABEL_LOOSE = {
    "tol_gap_abs": 1e-6,
    "tol_gap_rel": 1e-6,
    "tol_feas": 1e-6,
    "static_regularization_constant": 1e-7,
    "warm_start": False,
}


def cone_solver(solver: str) -> str:
    """The name under which CVXPY knows a solver. ``"auto"`` is Clarabel."""
    name = canonical_solver(solver, ())
    return "CLARABEL" if name == "auto" else name


def solve_cone(problem: cp.Problem, solver: str, **settings: Any) -> str:
    """Solve, and return ``"optimal"`` or ``"inaccurate"``. Anything else raises."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            problem.solve(solver=solver, **_SETTINGS.get(solver, {}) | settings)
    except cp.error.SolverError as error:
        if solver == "CLARABEL" and not settings.keys() >= _CLARABEL_LOOSE.keys():
            # It can break down on a degenerate cone, as complex data give, and on a nearly
            # singular system, as a block step between long products gives.
            solve_cone(problem, solver, **settings | _CLARABEL_LOOSE)
            return "inaccurate"
        raise SolverError(f"{solver} failed: {error}") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise InfeasibleError("the model is infeasible: no weights meet all of its constraints")
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise SolverError(f"{solver} found no solution: the model is {problem.status}")
    return "optimal" if problem.status == cp.OPTIMAL else "inaccurate"
