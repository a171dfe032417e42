"""Share a graph out among relays: one for each connected piece, then for what they leave out."""

import heapq
from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy.sparse import csgraph

from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.fitting.rank_one import RankOne
from evdesign.solvers.relay import Relay, shortened
from evdesign.topology.distances import Distances

_SAMPLED_ROOTS = 8
_FEWEST_PIECES, _MOST_LEFTOVERS = 32, 256
# Further below the diameter than this, a short relay that is cut down is no better than a tree.
_WORTH_SHORTENING = 0.8


class Piece:
    """Some connected nodes, and the relays among them that have been found.

    Attributes
    ----------
    complete : list of Relay
        Those that bring every source to every receiver: the best tree, then ever shorter ones.
    """

    def __init__(self, support: Sparse, nodes: Array, target: RankOne) -> None:
        self.nodes = nodes
        self.sent, self.wanted = np.abs(target.shares[nodes]) ** 2, np.abs(target.gains[nodes]) ** 2
        self.energy = self.sent.sum() * self.wanted.sum()
        self.distances = Distances(support[nodes][:, nodes], self.sent > 0, self.wanted > 0)
        self.complete: list[Relay] = []
        self._partial: list[Relay] = []

    def fits(self, order: int) -> bool:
        return bool(self.complete) and self.complete[-1].order <= order

    def plan(self, order: int | None, deadline: Deadline, random: np.random.Generator) -> None:
        """Look for a complete relay of this order, or with None for the shortest."""
        for centre in self.distances.centres(deadline):
            self.complete = [Relay.tree(self.distances, centre)]
            if order is not None and self.fits(order):
                return
        if self.complete and (order is None or order >= _WORTH_SHORTENING * self.distances.longest):
            for relay in shortened(self.distances, self.complete[0], deadline, random):
                self.complete.append(relay)
                if order is not None and self.fits(order):
                    return

    def best(self, order: int) -> tuple[float, Relay]:
        """The relay of this order that loses the least energy, after that energy."""
        for relay in self.complete:
            if relay.order <= order:
                return 0.0, relay
        if not self._partial:
            spaced = np.linspace(0, len(self.nodes) - 1, _SAMPLED_ROOTS + 2, dtype=int)[1:-1]
            roots = np.unique([*spaced, self.sent.argmax(), self.wanted.argmax()])
            self._partial = [Relay.tree(self.distances, root) for root in roots]
        usable = [relay for relay in self.complete + self._partial if len(relay.core) <= order]
        cuts = (relay.trimmed(order, self.sent, self.wanted) for relay in usable)
        return min(cuts, key=lambda cut: cut[0])


def connected_pieces(support: Sparse, nodes: Array, target: RankOne) -> list[tuple[float, Array]]:
    """The target's energy within each piece of several `nodes`, and its nodes: the most first."""
    piece = csgraph.connected_components(support[nodes][:, nodes], directed=False)[1]
    sent, wanted = (
        np.bincount(piece, np.abs(each[nodes]) ** 2) for each in (target.shares, target.gains)
    )
    members = np.split(nodes[np.argsort(piece, kind="stable")], np.bincount(piece).cumsum()[:-1])
    found = [
        pair for pair in zip(sent * wanted, members, strict=False) if pair[0] and len(pair[1]) > 1
    ]
    return sorted(found, key=lambda pair: -pair[0])


def share_out(
    support: Sparse, pieces: list[Piece], target: RankOne, order: int, deadline: Deadline
) -> Iterator[tuple[Array, Relay]]:
    """Yield relays of this order that have no node in common, each after the nodes it numbers."""
    leftovers: list[tuple[float, int, Array]] = []
    ties = count()

    def in_turn() -> Iterator[Piece]:
        yield from pieces
        for turn in range(_MOST_LEFTOVERS):
            if not leftovers or (turn >= _FEWEST_PIECES and deadline.passed):
                return
            yield Piece(support, heapq.heappop(leftovers)[2], target)

    for piece in in_turn():
        relay = piece.best(order)[1]
        if not (piece.sent[relay.summed].any() and piece.wanted[relay.served].any()):
            continue
        yield piece.nodes, relay
        if not relay.busy.all():
            for energy, nodes in connected_pieces(support, piece.nodes[~relay.busy], target):
                heapq.heappush(leftovers, (-energy, next(ties), nodes))
