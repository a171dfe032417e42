"""Three designs beside their rivals: PyGSP, this project's first release, and Clarabel."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pygsp

import evdesign as ev
from benchmarks.common import best_times, bundled_shift, is_quick, report
from evdesign._base.types import Array

ROOT, RELEASE = Path(__file__).parents[1], "be024ec"
LARGE_CEV = """
import sys, time, evdesign as ev
design = lambda graph: ev.design(ev.Shift.from_adjacency(graph), ev.targets.heat(10), "cev", 4).nse
design(ev.generators.sensor(20))  # so that no import is timed
graph = ev.generators.sensor(int(sys.argv[1]), connected=False)
started = time.perf_counter()
nse = design(graph)
print(time.perf_counter() - started, nse)
"""


def chebyshev_against_pygsp(nodes: int, repeats: int) -> None:
    adjacency = ev.generators.sensor(nodes, connected=False).adjacency
    signals = np.random.default_rng(0).standard_normal((nodes, 32))

    def ours() -> Array:
        shift = ev.Shift.from_adjacency(adjacency)
        result = ev.design(shift, ev.targets.heat(10), "fir", 10, method="chebyshev")
        return result.filter.apply(signals)

    def theirs() -> Array:
        graph = pygsp.graphs.Graph(adjacency)
        graph.estimate_lmax()
        return pygsp.filters.Heat(graph, 10).filter(signals, method="chebyshev", order=10)

    # PyGSP scales by an estimate of the largest eigenvalue, which it raises by 1%.
    print(f"outputs differ by {np.linalg.norm(ours() - theirs()) / np.linalg.norm(signals):.1e}")
    times = best_times(ours, theirs, repeats=repeats)
    report(f"Chebyshev fir on {nodes} nodes: ours / PyGSP", times[0], times[1], "at most 3")


def large_cev(source: Path | str, nodes: int) -> tuple[float, float]:
    """The seconds and the NSE, in a fresh process that imports the package from `source`."""
    command = [sys.executable, "-c", LARGE_CEV, str(nodes)]
    printed = subprocess.check_output(
        command, cwd=source, env=os.environ | {"PYTHONPATH": str(source)}
    )
    seconds, nse = map(float, printed.split())
    return seconds, nse


def large_cev_against_the_release(nodes: int, repeats: int) -> None:
    try:
        archive = subprocess.check_output(["git", "archive", RELEASE, "evdesign"], cwd=ROOT)
    except (OSError, subprocess.CalledProcessError):
        print(f"cev against the release: skipped, as it needs git and commit {RELEASE}")
        return
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        runs = [(large_cev(folder, nodes), large_cev(ROOT, nodes)) for _ in range(repeats)]
    (before, old_nse), (now, nse) = map(min, zip(*runs, strict=True))
    print(f"NSE: release {old_nse:.8e}, now {nse:.8e}")
    report(f"cev on {nodes} nodes: release / now", before, now, "at least 3")


def l1_against_clarabel(name: str, order: int, repeats: int) -> None:
    shift, lowpass, l1 = bundled_shift(name), ev.targets.lowpass(0.25), 1e-3
    energy = np.sum(lowpass(shift.frequencies) ** 2)
    objectives = {}

    def design(solver: str) -> None:
        result = ev.design(shift, lowpass, "cev", order, l1=l1, solver=solver)
        assert isinstance(result.filter, ev.FIRFilter)
        penalty = l1 * sum(abs(matrix).sum() for matrix in result.filter.readout)
        objectives[result.solver] = result.nse * energy + penalty

    times = best_times(lambda: design("CLARABEL"), lambda: design("auto"), repeats=repeats)
    print("objective:", ", ".join(f"{name} {value:.8f}" for name, value in objectives.items()))
    report(f"cev with l1 on {name}: Clarabel / auto", times[0], times[1], "at least 6")

    values = np.geomspace(1e-1, 1e-4, 3 * repeats + 1).tolist()
    times = best_times(
        lambda: [ev.design(shift, lowpass, "cev", order, l1=value) for value in values],
        lambda: ev.l1_path(shift, lowpass, order=order, l1=values),
        repeats=1,
    )
    report(f"{len(values)} values of l1: separate designs / a path", times[0], times[1], "over 1")


def main() -> None:
    quick = is_quick(__doc__)
    chebyshev_against_pygsp(*((200, 1) if quick else (100_000, 3)))
    large_cev_against_the_release(*((200, 1) if quick else (30_000, 2)))
    l1_against_clarabel(*(("sensors40", 2, 1) if quick else ("community256", 6, 3)))


if __name__ == "__main__":
    main()
