"""How the time and memory of a ``cev`` design grow with the number of nodes."""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from statistics import mean

import numpy as np
from scipy.sparse.linalg import expm_multiply

import evdesign as ev
from benchmarks.common import is_quick, report

HEAT, ORDER = 10, 4


def design(nodes: int) -> tuple[float, float, float, float]:
    """Seconds, peak GiB of the whole process, the reported NSE, and the NSE against SciPy."""
    graph = ev.generators.sensor(nodes, connected=False)
    started = time.perf_counter()
    shift = ev.Shift.from_adjacency(graph)
    result = ev.design(shift, ev.targets.heat(HEAT), "cev", ORDER)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    x = np.random.default_rng(1).standard_normal((nodes, 8))
    exact = expm_multiply(-HEAT * shift.matrix, x)
    checked = np.sum((result.filter.apply(x) - exact) ** 2) / np.sum(exact**2)
    return seconds, peak / 2 ** (30 if sys.platform == "darwin" else 20), result.nse, checked


def main() -> None:
    quick = is_quick(__doc__)
    small, large = (300, 2100) if quick else (10_000, 100_000)
    # A machine's speed drifts, so the short runs surround the long one and take as long in all.
    around = [small] * (1 if quick else 5)
    times: dict[int, list[float]] = {small: [], large: []}
    for nodes in [*around, large, *around]:
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh_process:
            seconds, peak, nse, checked = fresh_process.submit(design, nodes).result()
        times[nodes].append(seconds)
        print(
            f"{nodes:>7} nodes: {seconds:5.1f} s, peak {peak:.2f} GiB (target under 4), "
            f"NSE {nse:.3e}, against expm_multiply {checked:.3e}",
            flush=True,
        )
    report(
        f"time at {large} / mean at {small} nodes",
        mean(times[large]),
        mean(times[small]),
        "at most 13",
    )

    roads = ev.Problem(graph="sensor:300" if quick else "minnesota", target=f"heat:{HEAT}")
    local, dense = (roads.design(order=ORDER, solver=solver) for solver in ("local", "direct"))
    for result in (local, dense):
        print(
            f"{roads.settings['graph']}, solver {result.solver}: NSE {result.nse:.6e}, "
            f"bound {result.bound:.6e}, {result.time:.1f} s"
        )


if __name__ == "__main__":
    main()
