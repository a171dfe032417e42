"""Run a saved filter on separate processes, and compare it with the ordinary runtime.

Usage: mpiexec -n 3 python examples/run_mpi.py filter.npz
"""

import sys

import numpy as np

import evdesign as ev
from evdesign.deploy.mpi import DistributedFilter


def measure(nodes: np.ndarray) -> np.ndarray:
    """Stands in for reading the sensors of these nodes."""
    return np.cos(nodes)


def main(path: str) -> None:
    with DistributedFilter(path) as part:
        y = part.gather(part.apply(measure(part.nodes)))
    if y is not None:  # on rank 0
        filter = ev.load(path)
        expected = filter.apply(measure(np.arange(filter.nodes)))
        print(f"largest difference from one process: {np.abs(y - expected).max():.1e}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
