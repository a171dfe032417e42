"""How fast ``tev`` reaches consensus, and in how few rounds."""

import time

import numpy as np
from scipy.optimize import OptimizeResult, minimize
from scipy.sparse.csgraph import shortest_path

import evdesign as ev
from benchmarks.common import bundled_shift, is_quick, report
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array

CONSENSUS = ev.targets.consensus()
TOLERANCE = 1e-5


def diameter(shift: ev.Shift) -> int:
    return int(shortest_path(shift.support, unweighted=True).max())


def lazy_start(shift: ev.Shift) -> Array:
    """I − 0.72·D⁻¹L."""
    laplacian = shift.matrix.toarray()
    return np.eye(shift.nodes) - 0.72 * laplacian / laplacian.diagonal()[:, None]


def plain_lbfgs(shift: ev.Shift, order: int) -> tuple[float, int]:
    """SciPy's L-BFGS-B on log NSE with dense products, until the tolerance. Its NSE and steps."""
    nodes, support = shift.nodes, shift.support.toarray()

    def cost(flat: Array) -> tuple[float, Array]:
        matrices = np.zeros((2 * order - 1, nodes, nodes))
        matrices[:, support] = flat.reshape(len(matrices), -1)
        phi, psi = matrices[: order - 1], matrices[order - 1 :]
        states = [np.eye(nodes)]
        for matrix in phi:
            states.append(matrix @ states[-1])
        error = sum(map(np.matmul, psi, states)) - 1 / nodes
        by_phi, back = [], psi[-1].T @ error
        for k in range(order - 2, -1, -1):
            by_phi.append(back @ states[k].T)
            back = psi[k].T @ error + phi[k].T @ back
        gradient = np.array(by_phi[::-1] + [error @ state.T for state in states])
        nse = np.sum(error**2)  # the target's energy is 1
        return np.log(nse), 2 * gradient[:, support].ravel() / nse

    def stop(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun <= np.log(TOLERANCE):
            raise StopIteration

    walk = lazy_start(shift)[support]
    start = np.r_[np.tile(walk, order - 1), np.zeros(order * len(walk))]
    options = {"maxiter": 10_000, "maxfun": 20_000, "ftol": 0, "gtol": 0}
    found = minimize(cost, start, jac=True, method="L-BFGS-B", callback=stop, options=options)
    return float(np.exp(found.fun)), found.nit


def race(shift: ev.Shift) -> None:
    order, started = diameter(shift), time.perf_counter()
    with single_threaded_blas():  # faster for it: SciPy's and NumPy's BLAS threads fight
        nse, steps = plain_lbfgs(shift, order)
    plain = time.perf_counter() - started
    print(f"L-BFGS-B at order {order}: NSE {nse:.2e} after {steps} steps")
    for name, initial in [
        ("tev", None),
        ("tev from the same start", [lazy_start(shift)] * (order - 1)),
    ]:
        result = ev.design(shift, CONSENSUS, "tev", order, tolerance=TOLERANCE, initial=initial)
        print(f"{name}: NSE {result.nse:.2e} after {len(result.history)} steps")
        report(f"time to NSE {TOLERANCE:g}: L-BFGS-B / {name}", plain, result.time, "at least 5")


def sensor_graphs(count: int) -> None:
    errors = []
    for seed in range(count):
        shift = ev.Shift.from_adjacency(ev.generators.sensor(30 + seed, 4 + seed % 5, seed=seed))
        orders = diameter(shift), diameter(shift) + 1
        errors.append([ev.design(shift, CONSENSUS, "tev", order).nse for order in orders])
    at, after = np.sum(np.array(errors) <= 1e-16, axis=0)
    print(
        f"sensor graphs with NSE ≤ 1e-16: {after} of {count} at diameter + 1, {at} at the diameter"
    )


def community_graphs(count: int, nodes: int) -> None:
    for seed in range(count):
        shift = ev.Shift.from_adjacency(ev.generators.community(nodes, seed=seed))
        result = ev.design(shift, CONSENSUS, "tev", diameter(shift) + 1, time_limit=40)
        print(
            f"community graph {seed}, diameter + 1 = {result.order} rounds: NSE {result.nse:.1e} "
            f"(target 1e-5), largest weight {result.largest_weight:.2g}, {result.time:.0f} s",
            flush=True,
        )


def main() -> None:
    quick = is_quick(__doc__)
    shift = bundled_shift("sensors40" if quick else "community256")
    race(shift)
    sensor_graphs(1 if quick else 20)
    community_graphs(*(1, 30) if quick else (5, 256))
    for family in ("fir", "cev", "tev"):
        rounds = ev.design(shift, CONSENSUS, family, tolerance=1e-4).order
        print(f"rounds to NSE 1e-4 with {family}: {rounds}")
    print(ev.design(shift, CONSENSUS, "tev", diameter(shift) + quick))


if __name__ == "__main__":
    main()
