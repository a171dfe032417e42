"""How fast ``cev`` is designed, beside the plain ways to do it."""

import cvxpy as cp
import numpy as np
from scipy import sparse

import evdesign as ev
from benchmarks.common import best_times, bundled_shift, is_quick, report
from evdesign._base.types import Array


def chebyshev_terms(shift: ev.Shift, order: int) -> Array:
    mapped = 2 * shift.matrix.toarray() - np.eye(shift.nodes)
    terms = [np.eye(shift.nodes), mapped]
    while len(terms) < order:
        terms.append(2 * mapped @ terms[-1] - terms[-2])
    return np.array(terms[:order])


def row_matrices(shift: ev.Shift, order: int) -> list[Array]:
    terms, heard = chebyshev_terms(shift, order), shift.support.tolil().rows
    return [terms[:, nodes].reshape(-1, shift.nodes).T for nodes in heard]


def lstsq_loop(shift: ev.Shift, target: Array, order: int) -> float:
    rows = zip(row_matrices(shift, order), target, strict=True)
    error = sum(np.sum((a @ np.linalg.lstsq(a, b)[0] - b) ** 2) for a, b in rows)
    return float(error / np.sum(target**2))


def stacked_cvxpy(shift: ev.Shift, target: Array, order: int) -> float:
    stacked = sparse.block_diag(list(map(sparse.csr_array, row_matrices(shift, order))), "csr")
    weights = cp.Variable(stacked.shape[1])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(stacked @ weights - target.ravel())))
    return float(problem.solve(solver="CLARABEL") / np.sum(target**2))


def main() -> None:
    quick = is_quick(__doc__)
    name, repeats = ("sensors40", 1) if quick else ("community256", 5)
    shift = bundled_shift(name)
    target = shift.spectrum.operator(ev.targets.lowpass(0.25)(shift.frequencies))

    def design(order: int) -> float:
        # A new shift each time, so that nothing cached on it is counted in our favour.
        return ev.design(shift.matrix, target, "cev", order).nse

    print(f"{name}, low-pass")
    print(f"NSE at order 10: lstsq {lstsq_loop(shift, target, 10):.4e}, cev {design(10):.4e}")
    times = best_times(lambda: lstsq_loop(shift, target, 10), lambda: design(10), repeats=repeats)
    report("order 10: lstsq loop / cev", times[0], times[1], "at least 2")

    found: list[float] = []
    (slow,) = best_times(lambda: found.append(stacked_cvxpy(shift, target, 6)), repeats=1)
    (fast,) = best_times(lambda: design(6), repeats=repeats)
    print(f"NSE at order 6: Clarabel {found[0]:.4e}, cev {design(6):.4e}")
    report("order 6: stacked CVXPY with Clarabel / cev", slow, fast, target="at least 50")

    times = best_times(
        lambda: ev.sweep(shift.matrix, target, ["cev"], range(1, 21)),
        lambda: design(20),
        repeats=repeats,
    )
    report("sweep over orders 1 to 20 / one design of order 20", times[0], times[1], "at most 4")


if __name__ == "__main__":
    main()
