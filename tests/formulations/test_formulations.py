"""The CVXPY problems of `fir`, `nv` and `cev`."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import evdesign as ev
from evdesign.formulations import CEVProblem, FIRProblem, NVProblem
from tests.oracles import kronecker_matrix, random_case, response_matrix

SOLVERS = ["CLARABEL", "SCS"]
GRAPH = ev.Shift.from_adjacency(ev.generators.sensor(16, 3))
LOWPASS = ev.targets.lowpass(0.3)


def weights_of(result):
    return np.concatenate([matrix.data for matrix in result.filter.readout])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", [FIRProblem, NVProblem, CEVProblem])
def test_the_problem_is_dpp_and_agrees_with_the_direct_solver(kind, is_complex, solver):
    shift, target = random_case(0, 9, is_complex)
    problem = kind(shift, 2, covariance=np.diag(np.arange(1.0, 10)))
    assert problem.problem.is_dpp()
    result = problem.solve(target, ridge=0.01, solver=solver)
    direct = ev.design(
        shift, target, kind.family, 2, ridge=0.01, covariance=np.diag(np.arange(1.0, 10))
    )
    assert (result.solver, direct.solver) == (solver, "direct")
    assert np.allclose(result.filter.to_dense(), direct.filter.to_dense(), atol=1e-4)


def test_a_new_target_or_weight_does_not_compile_again(monkeypatch):
    compiled, original = [], SolvingChain.apply
    monkeypatch.setattr(
        SolvingChain, "apply", lambda *a, **k: compiled.append(1) or original(*a, **k)
    )
    problem = CEVProblem(GRAPH, 3)
    problem.solve(LOWPASS, l1=1e-3)
    again = problem.solve(ev.targets.heat(2), l1=1e-2, ridge=1e-3)
    assert len(compiled) == 1
    fresh = ev.design(GRAPH, ev.targets.heat(2), "cev", 3, l1=1e-2, ridge=1e-3)
    assert again.nse == pytest.approx(fresh.nse, rel=1e-4)


def test_a_real_problem_takes_a_complex_target():
    problem, target = CEVProblem(GRAPH, 2), random_case(1, 16, is_complex=True)[1]
    assert problem.solve(target).nse == pytest.approx(ev.design(GRAPH, target, "cev", 2).nse, 1e-5)
    assert problem.solve(target.real).filter.dtype == float


@pytest.mark.parametrize("solver", [*SOLVERS, "direct"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_l1_reaches_the_literal_optimum_and_removes_its_zeros(is_complex, solver):
    shift, target = random_case(2, 9, is_complex)
    matrix = kronecker_matrix(shift, "cev", 2)
    theta = cp.Variable(matrix.shape[1], complex=is_complex)
    objective = cp.sum_squares(matrix @ theta - target.ravel("F")) + 0.8 * cp.norm1(theta)
    optimum = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    result = ev.design(shift, target, "cev", 2, l1=0.8, basis="power", solver=solver)
    achieved = result.nse * np.sum(np.abs(target) ** 2) + 0.8 * np.abs(weights_of(result)).sum()
    assert achieved == pytest.approx(optimum, rel=1e-6)
    assert len(weights_of(result)) == result.weight_count == np.sum(np.abs(theta.value) > 1e-5)
    assert result.details["removed_weights"] == theta.size - result.weight_count > 0


@pytest.mark.parametrize(
    "route", [{}, {"solver": "CLARABEL"}, {"constraints": lambda w: [cp.abs(w.vector) <= 100]}]
)
def test_refit_is_least_squares_on_the_weights_that_remain(route):
    shift, target = random_case(2, 9)
    options = {"l1": 0.8, "basis": "power", **route}
    thin, refitted = (ev.design(shift, target, "cev", 2, refit=r, **options) for r in (False, True))
    columns = [
        np.outer(np.eye(9)[i], np.linalg.matrix_power(shift, k)[j]).ravel()
        for k, psi in enumerate(thin.filter.readout)
        for i, j in zip(*psi.nonzero(), strict=True)
    ]
    matrix = np.column_stack(columns)
    expected = matrix @ np.linalg.lstsq(matrix, target.ravel())[0]
    assert np.allclose(refitted.filter.to_dense().ravel(), expected, atol=1e-5)
    assert refitted.weight_count == thin.weight_count
    assert refitted.nse < thin.nse


def test_tiny_weights_on_huge_powers_are_not_taken_for_zeros():
    shift = ev.Shift(20 * GRAPH.matrix)
    cone, direct = (
        ev.design(shift, ev.targets.heat(2), "cev", 7, l1=1e-3, basis="power", solver=solver)
        for solver in ("CLARABEL", "direct")
    )
    assert cone.nse == pytest.approx(direct.nse, rel=1e-2)


def test_a_solver_that_stops_short_of_the_optimum_says_so():
    graph = ev.generators.community(60, seed=2)
    for order, short in [(2, False), (12, True)]:  # order 12 needs weights that nearly cancel
        cone, direct = (
            ev.design(graph, LOWPASS, "cev", order, solver=s) for s in ("CLARABEL", "auto")
        )
        assert (cone.nse > 1.01 * direct.nse) == (cone.status == "inaccurate") == short


def test_a_large_complex_problem_is_solved_without_the_huge_cache():
    graph = ev.generators.sensor(80)
    tracemalloc.start()
    result = ev.design(
        graph, ev.targets.beamformer(graph.positions), "cev", 4, l1=1e-4, solver="CLARABEL"
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.status == "optimal"
    assert peak < 2e8


@pytest.mark.parametrize("solver", ["auto", "CLARABEL"])
def test_a_large_l1_removes_every_weight(solver):
    result = ev.design(GRAPH, LOWPASS, "cev", 2, l1=100, solver=solver)
    assert (result.weight_count, result.nse) == (0, 1)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_the_target_does_not_matter(scale):
    target = response_matrix(GRAPH, LOWPASS)
    expected = ev.design(GRAPH, target, "cev", 2, l1=0.01)
    scaled = ev.design(GRAPH, scale * target, "cev", 2, l1=0.01 * scale, solver="CLARABEL")
    assert scaled.nse == pytest.approx(expected.nse, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("family", ["fir", "nv", "cev"])
def test_user_constraints_hold(family, solver):
    ones = np.ones((16, 1))

    def constraints(w):
        symmetric = [matrix == matrix.T for matrix in w.matrices]
        return [cp.abs(w.vector) <= 0.4, w.apply(ones) == ones, *symmetric]

    result = ev.design(GRAPH, LOWPASS, family, 3, constraints=constraints, solver=solver)
    assert 0.39 < result.largest_weight <= 0.4 + 1e-6
    assert np.allclose(result.filter.apply(ones), 1, atol=1e-6)
    for matrix in result.filter.readout:
        assert abs(matrix - matrix.T).max() < 1e-6


def test_a_user_penalty_can_stand_for_ridge():
    result = ev.design(GRAPH, LOWPASS, "cev", 3, penalty=lambda w: 0.1 * cp.sum_squares(w.vector))
    assert result.nse == pytest.approx(ev.design(GRAPH, LOWPASS, "cev", 3, ridge=0.1).nse, 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("family", ["cev", "tev"])
def test_an_infeasible_model_says_so(family, solver):
    with pytest.raises(ev.InfeasibleError, match="infeasible"):
        ev.design(
            GRAPH, LOWPASS, family, 2, solver=solver,
            constraints=lambda w: [w.vector >= 1, cp.sum(w.vector) <= 1],
        )  # fmt: skip


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": lambda w: [cp.abs(w.vector) >= 1]}, "not convex"),
        ({"constraints": lambda w: [True]}, "CVXPY constraints"),
        ({"penalty": lambda w: -cp.norm1(w.vector)}, "not convex"),
        ({"penalty": lambda w: w.vector}, "scalar"),
    ],
)
def test_faulty_user_terms_are_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ev.design(GRAPH, LOWPASS, "cev", 2, **options)
