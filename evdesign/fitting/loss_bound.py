"""The least expected error on lossy links: that of nodes that forward all that they know.

Node i knows nothing of x_j unless a chain of arrived messages leads from j to i in time, so the
expected NSE is at least Σ |H_ij|² · Pr(no chain) / ‖H‖²_F.
"""

import threading
from collections.abc import Iterator
from itertools import islice
from weakref import WeakKeyDictionary

import numpy as np

from evdesign._base.types import Array, Sparse
from evdesign.fitting.goal import Goal

# The runs that are simulated side by side hold about this many pairs of nodes in all.
_PAIRS = 2**24
_FEWEST_RUNS, _MOST_RUNS = 4, 20_000

# The orders and families of a sweep share one simulation: the bounds so far, and the rest.
_runs: WeakKeyDictionary[Goal, dict[bytes, tuple[list[float], Iterator[float]]]]
_runs = WeakKeyDictionary()
_lock = threading.Lock()


def loss_bound(goal: Goal, loss: Array, order: int) -> float:
    """The bound after `order` rounds, for a chance at each entry of the shift's support."""
    with _lock:
        fresh: list[float] = []
        start = fresh, loss_bounds(goal.shift.support, loss, goal.matrix)
        # Taken out meanwhile, so that Ctrl-C leaves no half-run simulation behind.
        known, rest = _runs.setdefault(goal, {}).pop(loss.tobytes(), start)
        known += islice(rest, max(order + 1 - len(known), 0))
        _runs[goal][loss.tobytes()] = known, rest
    return max(known[order], goal.bound(order))


def loss_bounds(support: Sparse, loss: Array, target: Array) -> Iterator[float]:
    """Yield an unbiased estimate of the bound after 0, 1, 2, … rounds.

    Late in a run nearly all values have arrived, and plain sampling would see no miss. So after
    each round the runs are drawn again in proportion to what they still lack, which keeps the
    relative accuracy down to the smallest figures.
    """
    nodes, random = support.shape[0], np.random.default_rng(0)
    runs = int(np.clip(_PAIRS // (nodes * max(nodes, support.nnz // 8)), _FEWEST_RUNS, _MOST_RUNS))
    shares = np.abs(target / np.abs(target).max()) ** 2
    shares /= shares.sum()
    # One bit for each value that a node still lacks.
    lacking = np.tile(np.packbits(~np.eye(nodes, dtype=bool), axis=1), (runs, 1, 1))
    weights = np.full(runs, 1 / runs)
    while True:
        missed = weights * _lacking_shares(lacking, shares)
        bound = float(missed.sum())
        yield bound
        if bound == 0:
            continue
        drawn = np.searchsorted(
            np.cumsum(missed / bound), (random.random() + np.arange(runs)) / runs
        )
        drawn = np.minimum(drawn, np.flatnonzero(missed)[-1])
        lacking, weights = lacking[drawn], weights[drawn] / missed[drawn] * bound / runs
        heard = lacking[:, support.indices]
        heard[random.random((runs, support.nnz)) < loss] = 255
        lacking = np.bitwise_and.reduceat(heard, support.indptr[:-1], axis=1)


def _lacking_shares(lacking: Array, shares: Array) -> Array:
    """For each run, the share of the target in the pairs that it lacks."""
    bits = np.unpackbits(lacking, axis=2, count=len(shares))
    return np.einsum("rij,ij->r", bits, shares)
