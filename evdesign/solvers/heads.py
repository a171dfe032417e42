"""Choose the heads of a relay: a few central nodes, near each other, with all nodes near one.

Only the remote nodes are hard to serve. They are learnt one by one, as a choice of heads misses
them, so no table of hops is needed.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csgraph

from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.topology.distances import Distances

_MOST_HEADS = 24
_MOST_REMOTE_ENTRIES = 2**26
_MOST_LINKS_SEARCHED = 10**8
_LOOK_AHEAD = 8  # remote nodes of the other side, each of which a new head must leave a choice
_TRIES = 8


@dataclass
class _Side:
    """The choice of the heads that gather, or of those that spread.

    `links` lead from the heads to their `clients`. `serves` has the nodes that could serve each
    remote client that has no head yet.
    """

    links: Sparse
    clients: Array
    radius: int
    allowed: Array
    serves: list[Array]
    heads: list[int] = field(default_factory=list)
    done: bool = False

    def options(self) -> list[Array]:
        """The heads that are still open to each of those clients, the hardest client first."""
        return sorted((each[self.allowed[each]] for each in self.serves), key=len)


class HeadFinder:
    """Looks for heads until its share of searches, or the time, is spent."""

    def __init__(
        self, distances: Distances, deadline: Deadline, random: np.random.Generator
    ) -> None:
        self._distances, self._deadline, self._random = distances, deadline, random
        self._nodes = len(distances.sources)
        self._remote: tuple[list[Array], list[Array]] = [], []  # hops from sources, to receivers
        self._searched = 0.0

    @property
    def is_spent(self) -> bool:
        return (
            self._deadline.passed
            or self._searched > _MOST_LINKS_SEARCHED
            or sum(map(len, self._remote)) * self._nodes > _MOST_REMOTE_ENTRIES
        )

    def find(self, gather: int, exchange: int, spread: int) -> tuple[Array, Array] | None:
        """Heads that gather and heads that spread, for these numbers of rounds, if any are found.

        Each source is within `gather` hops of one of the first, and each receiver within `spread`
        hops of one of the second. All of the first are within `exchange` hops of all the second.
        """
        graph = self._distances
        for _ in range(_TRIES):
            first = _Side(
                graph.upstream, graph.sources, gather, graph.outward <= exchange + spread, []
            )
            last = _Side(
                graph.downstream, graph.receivers, spread, graph.inward <= gather + exchange, []
            )
            for side, remote in zip((first, last), self._remote, strict=True):
                side.serves = [np.flatnonzero(hops <= side.radius) for hops in remote]
            if self._cover((first, last), exchange):
                return np.array(first.heads), np.array(last.heads)
            if _MOST_HEADS in (len(first.heads), len(last.heads)):
                break
        return None

    def _cover(self, sides: tuple[_Side, _Side], exchange: int) -> bool:
        """Serve the client with the fewest options first, until all are served or one cannot be."""
        while not self.is_spent:
            for index, side in enumerate(sides):
                if not side.serves and not side.done:
                    self._learn(side, index)
            if all(side.done for side in sides):
                return True
            own, other = sorted(
                sides, key=lambda side: min(map(len, side.options()), default=np.inf)
            )
            options = own.options()
            viable = options[0]
            for theirs in other.options()[:_LOOK_AHEAD]:
                viable = viable[self._hops(own.links, theirs, exchange)[viable] <= exchange]
            if not len(viable) or len(own.heads) == _MOST_HEADS:
                return False
            merit = sum(np.isin(viable, each) / len(each) for each in options)
            head = int(viable[(merit * self._random.uniform(0.7, 1, len(viable))).argmax()])
            own.heads.append(head)
            own.serves = [each for each in own.serves if head not in each]
            other.allowed &= self._hops(other.links, [head], exchange) <= exchange
        return False

    def _learn(self, side: _Side, index: int) -> None:
        """Count the client furthest from the heads as remote, unless it is served."""
        hops = np.where(side.clients, self._hops(side.links, side.heads), -1)
        side.done = hops.max() <= side.radius
        if not side.done:
            around = self._distances.around(int(hops.argmax()))[1 - index]
            self._remote[index].append(around.astype(np.float32))
            side.serves.append(np.flatnonzero(around <= side.radius))

    def _hops(self, links: Sparse, starts: Array | list[int], limit: float = np.inf) -> Array:
        if not len(starts):
            return np.full(self._nodes, np.inf)
        hops = csgraph.dijkstra(links, indices=starts, min_only=True, limit=limit)
        self._searched += self._nodes + np.isfinite(hops).mean() * links.nnz
        return hops
