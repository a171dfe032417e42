"""A network with named nodes."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from evdesign._base.types import Array, Sparse

MAX_NODES = 10_000_000
MAX_EDGES = 100_000_000


def check_size(nodes: int, edges: int = 0) -> None:
    """Refuse a graph beyond the limits, before memory is taken for it."""
    if nodes > MAX_NODES:
        raise ValueError(f"{nodes:,} nodes are more than the limit of {MAX_NODES:,}")
    if edges > MAX_EDGES:
        raise ValueError(f"{edges:,} edges are more than the limit of {MAX_EDGES:,}")


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A network: who hears whom, and what the nodes are called.

    Attributes
    ----------
    adjacency : scipy.sparse.csr_array, (N, N)
        An edge ``source → target`` is at ``adjacency[target, source]``.
    labels : tuple of str
        The distinct names of the nodes, in the order of the rows.
    directed : bool
        Whether the edges have a direction.
    positions : ndarray, (N, 2) or (N, 3), optional
        Planar coordinates of the nodes.
    notes : tuple of str
        How the file was understood, one fact each.
    """

    adjacency: Sparse
    labels: tuple[str, ...]
    directed: bool = False
    positions: Array | None = None
    notes: tuple[str, ...] = ()

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return int(self.adjacency.shape[0])

    @property
    def edges(self) -> int:
        """The number of edges, or of arcs in a directed graph. Loops are left out."""
        rows, columns = self.adjacency.nonzero()
        return int(np.count_nonzero(rows != columns if self.directed else rows < columns))

    @property
    def components(self) -> int:
        """The number of weakly connected components."""
        return int(connected_components(self.adjacency != 0, directed=False)[0])

    def __repr__(self) -> str:
        return f"Graph(nodes={self.nodes}, edges={self.edges}, directed={self.directed})"
