"""What the benchmarks share: the test graphs, side-by-side timing and the report line."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import evdesign as ev

PROBLEMS = Path(__file__).parents[1] / "problems"


def bundled_shift(name: str) -> ev.Shift:
    """The scaled Laplacian of ``community256`` or ``sensors40``."""
    return ev.Shift.from_adjacency(ev.read_graph(PROBLEMS / "graphs" / f"{name}.csv"))


def is_quick(description: str | None) -> bool:
    """Parse the command line of a benchmark whose only flag is ``--quick``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    return bool(parser.parse_args().quick)


def best_times(*jobs: Callable[[], object], repeats: int = 5) -> list[float]:
    """The least time of each job. They take turns, so that load falls on all alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(repeats):
        for index, job in enumerate(jobs):
            started = time.perf_counter()
            job()
            best[index] = min(best[index], time.perf_counter() - started)
    return best


def report(what: str, numerator: float, denominator: float, target: str) -> None:
    """Print a ratio of two times beside its target."""
    times = f"{numerator:.3g} s / {denominator:.3g} s"
    print(f"{what:<62} {numerator / denominator:7.2f}  (target {target}; {times})", flush=True)
