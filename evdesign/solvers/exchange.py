"""The middle of a relay: a few heads hold partial sums, and a few heads must get their total.

The gain from each head to each other must be 1. That is a few equations in many weights, which
Gauss-Newton solves to rounding error. Its first steps act on the logarithms of positive weights,
so that a pair which only one long path joins counts like any other. The later ones may turn a
weight negative, to take out a sum that arrives twice.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.topology.distances import Distances

_EXACT = 1e-29  # the mean squared error of the gains
_SCALING_STEPS, _SHIFTING_STEPS = 8, 40
_LARGEST_SCALING = 3.0  # of a weight's logarithm, in one step
_LARGEST_WEIGHT = 4.0  # between messages of equal power


class Round(NamedTuple):
    """The weights of one round, from the nodes `senders` to the nodes `hearers`."""

    senders: Array
    hearers: Array
    weights: Sparse


class _Chain:
    """Matrices that are applied in turn, and the derivatives of their product, `gains`."""

    def __init__(self, matrices: list[Sparse]) -> None:
        self.matrices, self.states = matrices, _products(matrices)
        self.gains = self.states[-1]

    def rounds(self) -> list[tuple[Sparse, Array, Array]]:
        """Each matrix, with the transposed product of those after it and that of those before."""
        after = _products([matrix.T for matrix in self.matrices[::-1]])[-2::-1]
        return list(zip(self.matrices, after, self.states, strict=False))

    def slopes(self, shares: Array) -> list[Array]:
        """The derivative of Σ shares ⊙ gains by each weight."""
        return [
            np.vecdot((after @ shares)[matrix.tocoo().row], before[matrix.indices])
            for matrix, after, before in self.rounds()
        ]

    def least_change(self, wanted: Array, mobility: list[Array], damping: float) -> list[Array]:
        """The change of weights, least in Σ change² / mobility, that adds `wanted` to the gains."""
        normal = sum(
            _outer(after).T @ (_with(matrix, each) @ _outer(before))
            for (matrix, after, before), each in zip(self.rounds(), mobility, strict=True)
        )
        last, first = wanted.shape
        normal = np.reshape(normal, (last, last, first, first)).swapaxes(1, 2)
        normal = normal.reshape(wanted.size, -1)
        sizes = np.sqrt(normal.diagonal())
        normal = normal / np.outer(sizes, sizes) + damping * np.eye(wanted.size)
        shares = np.linalg.solve(normal, wanted.ravel() / sizes) / sizes
        return list(map(np.multiply, mobility, self.slopes(shares.reshape(last, first))))

    def levelled(self) -> "_Chain":
        """The same product, with messages of unit power between the first and the last."""
        levels = [np.linalg.norm(state, axis=1) for state in self.states]
        levels[-1][:] = 1
        return self.replaced([
            matrix.data * before[matrix.indices] / after[matrix.tocoo().row]
            for matrix, before, after in zip(self.matrices, levels, levels[1:], strict=False)
        ])  # fmt: skip

    def replaced(self, values: list[Array]) -> "_Chain":
        return _Chain(list(map(_with, self.matrices, values)))


def exchange(
    distances: Distances, first: Array, last: Array, rounds: int, deadline: Deadline
) -> list[Round] | None:
    """Rounds that give each of `last` the sum of the values at `first`, if any are found."""
    since = csgraph.dijkstra(distances.downstream, indices=first, min_only=True, limit=rounds)
    until = csgraph.dijkstra(distances.upstream, indices=last, min_only=True, limit=rounds)
    busy = [np.flatnonzero((since <= k) & (until <= rounds - k)) for k in range(rounds + 1)]
    links = [distances.upstream[busy[k + 1]][:, busy[k]] for k in range(rounds)]
    chain = _Chain([sparse.csr_array(each / each.sum(axis=1)[:, None]) for each in links])
    chain = _improve(chain, _scale, np.log, _SCALING_STEPS, deadline)
    chain = _improve(chain.levelled(), _shift, lambda gains: gains - 1, _SHIFTING_STEPS, deadline)
    chain = chain.levelled()
    is_exact = np.mean((chain.gains - 1) ** 2) <= 10 * _EXACT
    if is_exact and max(abs(matrix).max() for matrix in chain.matrices) <= _LARGEST_WEIGHT:
        return list(map(Round, busy, busy[1:], chain.matrices))
    return None


def _improve(
    chain: _Chain,
    step: Callable[[_Chain, float], _Chain],
    misses: Callable[[Array], Array],
    steps: int,
    deadline: Deadline,
) -> _Chain:
    """Levenberg-Marquardt on the mean square of ``misses(gains)``."""
    damping, error = 1e-3, np.mean(misses(chain.gains) ** 2)
    for _ in range(steps):
        if error <= _EXACT or deadline.passed:
            break
        trial = step(chain, damping)
        trial_error = np.mean(misses(trial.gains) ** 2)
        if trial_error < error:
            chain, error, damping = trial, trial_error, max(damping / 10, 1e-13)
        else:
            damping *= 30
    return chain


def _scale(chain: _Chain, damping: float) -> _Chain:
    """A step in the logarithms, in which each link counts by the flow that it carries."""
    weights = [matrix.data for matrix in chain.matrices]
    mobility = list(map(np.divide, weights, chain.slopes(1 / chain.gains)))
    changes = chain.least_change(-chain.gains * np.log(chain.gains), mobility, damping)
    return chain.replaced([
        old * np.exp(np.clip(change / old, -_LARGEST_SCALING, _LARGEST_SCALING))
        for old, change in zip(weights, changes, strict=True)
    ])  # fmt: skip


def _shift(chain: _Chain, damping: float) -> _Chain:
    weights = [matrix.data for matrix in chain.matrices]
    changes = chain.least_change(1 - chain.gains, list(map(np.ones_like, weights)), damping)
    return chain.replaced(list(map(np.add, weights, changes)))


def _products(matrices: list[Sparse]) -> list[Array]:
    products = [np.eye(matrices[0].shape[1])]
    for matrix in matrices:
        products.append(matrix @ products[-1])
    return products


def _outer(rows: Array) -> Array:
    return (rows[:, :, None] * rows[:, None, :]).reshape(len(rows), -1)


def _with(matrix: Sparse, values: Array) -> Sparse:
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)
