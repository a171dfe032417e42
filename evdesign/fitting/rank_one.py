"""A target in which every node wants a multiple of one weighted sum, held as its two factors."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph
from scipy.sparse.linalg import aslinearoperator

from evdesign._base.checks import as_array
from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.fitting.goal import ALL_ZERO, Goal
from evdesign.topology.distances import Distances

_ROUNDING = 1e-24  # the share of a target's energy that may lie outside its one mode
_NEGLIGIBLE = 1e-15
_PROBES = 4
_STRIP = 64
_MOST_LINKS_SEARCHED = 2 * 10**8
_FEWEST_SOURCES = 128


@dataclass(frozen=True, eq=False)
class RankOne:
    """The target ``size · outer(gains, shares)``, with both factors of unit length."""

    gains: Array
    shares: Array
    size: float

    @classmethod
    def of(cls, goal: Goal) -> "RankOne | None":
        """The factors, if the goal has rank one. A response is read from its dense matrix."""
        operator = goal.operator if goal.response is None else goal.matrix
        signals = np.random.default_rng(0).standard_normal((goal.shift.nodes, _PROBES))
        outputs = as_array(operator @ signals, "target")
        if not outputs.any():
            raise ValueError(ALL_ZERO)
        outputs = outputs / np.abs(outputs).max()
        gains = _unit(outputs[:, np.linalg.norm(outputs, axis=0).argmax()])
        if energy(outputs - np.outer(gains, gains.conj() @ outputs)) > _ROUNDING * energy(outputs):
            return None
        shares = _unit(_left_product(gains.conj(), operator))
        # Unlike a random signal, this one is summed without cancellation.
        column = as_array(operator @ shares.conj(), "target")
        gains = _unit(column)
        return cls(gains, shares, float(np.vdot(gains, column).real))

    def bound(self, support: Sparse, order: int) -> float:
        """The locality bound. Where `bound_is_exact` is false it may come from a sample."""
        weights, wanted = np.abs(self.shares) ** 2, np.abs(self.gains) ** 2
        distances = Distances(support, weights > 0, wanted > 0)
        list(distances.centres(Deadline(0)))  # a central node clears most sources of doubt
        sources = distances.maybe_beyond(order)
        weights, most = weights[sources], _most_sources(support)
        if len(sources) > most:
            marks = (np.arange(most) + 0.5) * weights.sum() / most
            by_remoteness = np.argsort(distances.outward[sources], kind="stable")
            sources = sources[
                by_remoteness[np.searchsorted(weights[by_remoteness].cumsum(), marks)]
            ]
            weights = np.full(most, weights.sum() / most)
        beyond = [
            wanted[np.isinf(csgraph.dijkstra(distances.downstream, indices=j, limit=order))].sum()
            for j in sources
        ]
        return float(weights @ beyond)

    def bound_is_exact(self, support: Sparse) -> bool:
        """Whether a search from every source is affordable."""
        return bool(np.count_nonzero(self.shares) <= _most_sources(support))


def _most_sources(support: Sparse) -> int:
    return max(_MOST_LINKS_SEARCHED // support.nnz, _FEWEST_SOURCES)


def _unit(vector: Array) -> Array:
    vector = vector / np.abs(vector).max()
    vector[np.abs(vector) < _NEGLIGIBLE] = 0
    return vector / np.linalg.norm(vector)


def _left_product(row: Array, operator: object) -> Array:
    """row·H. An operator that has no adjoint is read a strip of columns at a time."""
    linear, nodes = aslinearoperator(operator), len(row)
    try:
        return as_array(linear.rmatvec(row.conj()), "target").conj()
    except NotImplementedError:
        strips = (np.eye(nodes, min(_STRIP, nodes - j), -j) for j in range(0, nodes, _STRIP))
        return np.concatenate([row @ as_array(linear @ strip, "target") for strip in strips])
