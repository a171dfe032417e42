"""Compute one weighted sum without a search: up trees to a few heads, across, and down again.

With one head and no exchange, that is the sum up a tree, in twice the radius. Several heads, each
a little nearer to its own remote nodes, bring it towards the diameter.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.fitting.shares import shares_beyond
from evdesign.solvers.exchange import Round, exchange
from evdesign.solvers.heads import HeadFinder
from evdesign.topology.distances import Distances

_EXCHANGE_ROUNDS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64)


class Links(NamedTuple):
    """The entries of one round's matrix."""

    rows: Array
    columns: Array
    values: Array


class Forest(NamedTuple):
    """Each node's hops from the nearest head, and the next node on its way there."""

    depth: Array
    parent: Array

    @classmethod
    def grown(cls, links: Sparse, heads: Array) -> "Forest":
        return cls(
            *csgraph.dijkstra(links, indices=heads, min_only=True, return_predecessors=True)[:2]
        )

    def beyond(self, power: Array, most: int) -> Array:
        """For each depth up to `most`, the power of the nodes that lie deeper."""
        return shares_beyond(
            np.bincount(np.minimum(self.depth, most + 1).astype(int), power, most + 2)
        )


@dataclass(frozen=True, eq=False)
class Relay:
    """`gather` rounds up the forest `inward`, the `core`, and `spread` rounds down `outward`.

    Nodes that lie deeper than those rounds allow are left out.
    """

    inward: Forest
    gather: int
    core: list[Round]
    outward: Forest
    spread: int

    @classmethod
    def through(cls, distances: Distances, first: Array, core: list[Round], last: Array) -> "Relay":
        """The relay over these heads that leaves out no node with a path to them."""
        inward = Forest.grown(distances.upstream, first)
        outward = Forest.grown(distances.downstream, last)
        gather, spread = (
            int(depth.max(initial=0, where=clients & np.isfinite(depth)))
            for depth, clients in [
                (inward.depth, distances.sources),
                (outward.depth, distances.receivers),
            ]
        )
        return cls(inward, gather, core, outward, spread)

    @classmethod
    def tree(cls, distances: Distances, root: int) -> "Relay":
        return cls.through(distances, np.array([root]), [], np.array([root]))

    @property
    def order(self) -> int:
        return self.gather + len(self.core) + self.spread

    @property
    def summed(self) -> Array:
        return self.inward.depth <= self.gather

    @property
    def served(self) -> Array:
        return self.outward.depth <= self.spread

    @property
    def busy(self) -> Array:
        """The nodes that may hold a part of the sum in some round."""
        busy = self.summed | self.served
        for each in self.core:
            busy[each.hearers] = True
        return busy

    def trimmed(self, order: int, sent: Array, wanted: Array) -> tuple[float, "Relay"]:
        """Cut the forests to fit `order`. Return the least energy that this loses, and the relay.

        `sent` and `wanted` are the squared sizes of each node's share and gain.
        """
        rounds = min(order, self.order) - len(self.core)
        unsummed = self.inward.beyond(sent, rounds)
        unserved = self.outward.beyond(wanted, rounds)[::-1]
        lost = unsummed * wanted.sum() + (sent.sum() - unsummed) * unserved
        gather = int(lost.argmin())
        return float(lost[gather]), replace(self, gather=gather, spread=rounds - gather)

    def steps(self, shares: Array) -> Iterator[Links]:
        """Each Φ_k. They leave Σ shares·x / ‖shares‖, over the summed nodes, at each served node.

        Every message has the power of the input. A node sends once on the way up, as late as it
        can, and the total passes it once on the way down.
        """
        power = np.abs(shares * self.summed) ** 2
        phases = np.sign(shares)
        depth, parent = self.inward
        for level in range(self.gather, 0, -1):
            columns = np.flatnonzero((power > 0) & (depth <= level))
            rows = np.where(depth[columns] == level, parent[columns], columns)
            before, power = power[columns], np.bincount(rows, power[columns], len(power))
            yield Links(rows, columns, np.sqrt(before / power[rows]) * phases[columns])
            phases = np.ones(len(power))
        scales = phases * np.sqrt(power / power.sum())
        for senders, hearers, weights in self.core:
            rows, columns = weights.tocoo().coords
            yield Links(hearers[rows], senders[columns], weights.data * scales[senders[columns]])
            scales = np.ones(len(power))
        depth, parent = self.outward
        for level in range(1, self.spread + 1):
            rows = np.flatnonzero(depth == level)
            yield Links(rows, parent[rows], scales[parent[rows]])
            scales = np.ones(len(power))

    def weights(self, gains: Array, shares: Array) -> Iterator[tuple[int, int, Links]]:
        """Yield (k − 1, 0, Φ_k) and (k − 1, 1, Ψ_k), with no weight whose result nobody reads."""
        gains = gains * self.served * np.linalg.norm(shares[self.summed])
        # Hand a large gain to the rounds on the way up, so that no one weight is large.
        boost = max(np.abs(gains).max(), 1) ** (1 / (self.gather + 1))
        gains = gains / boost**self.gather
        arrival = self.gather + len(self.core) + self.outward.depth
        heard = np.zeros(len(gains), bool)
        for k, (rows, columns, values) in reversed(list(enumerate(self.steps(shares)))):
            values = values * boost if k < self.gather else values
            kept, read = heard[rows], (arrival[rows] == k + 1) & (gains[rows] != 0)
            yield k, 0, Links(rows[kept], columns[kept], values[kept])
            yield k, 1, Links(rows[read], columns[read], values[read] * gains[rows[read]])
            heard = np.bincount(columns[kept | read], minlength=len(gains)) > 0
        root = np.flatnonzero(arrival == 0)  # the only source, which reads its own input
        yield 0, 1, Links(root, root, gains[root] * np.sign(shares[root]))


def shortened(
    distances: Distances, tree: Relay, deadline: Deadline, random: np.random.Generator
) -> Iterator[Relay]:
    """Yield relays that leave out nothing, each of fewer rounds, for as long as any are found."""
    finder, order = HeadFinder(distances, deadline, random), tree.order
    for rounds in _EXCHANGE_ROUNDS:
        while order > max(distances.longest, rounds):
            # The exchange takes its rounds from both forests alike.
            rest = order - 1 - rounds
            gather = int(np.clip((rest + tree.gather - tree.spread) // 2, 0, rest))
            heads = finder.find(gather, rounds, rest - gather)
            core = heads and exchange(distances, *heads, rounds, deadline)
            if not heads or not core:
                break
            relay = Relay.through(distances, heads[0], core, heads[1])
            order = relay.order
            yield relay
