"""Cut a graph into compact blocks of rows, and find the nodes that each block needs."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csgraph

from evdesign._base.types import Array, Sparse


def compact_blocks(support: Sparse, size: int = 128) -> Iterator[Array]:
    """Yield sets of at most `size` nodes that lie close together, and so share neighbours."""
    nodes = support.shape[0]
    yield from _bisect((support + support.T).tocsr(), np.arange(nodes), -(-nodes // size))


def _bisect(links: Sparse, nodes: Array, parts: int) -> Iterator[Array]:
    if parts == 1:
        yield np.sort(nodes)
        return
    # A breadth-first order runs along the piece, so its middle is a short cut across.
    order = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True)
    cut = len(nodes) * (parts // 2) // parts
    for half, share in ((order[:cut], parts // 2), (order[cut:], parts - parts // 2)):
        yield from _bisect(links[half][:, half], nodes[half], share)


def upstream(support: Sparse, rows: Array, hops: int) -> Array:
    """The nodes at most `hops` upstream of any of `rows`, ascending."""
    seen = np.zeros(support.shape[0], bool)
    seen[rows] = True
    frontier = rows
    for _ in range(hops):
        heard = support[frontier].indices
        frontier = np.unique(heard[~seen[heard]])
        if not len(frontier):
            break
        seen[frontier] = True
    return np.flatnonzero(seen)


def hops_upstream(support: Sparse, rows: Array, most: int) -> Array:
    """How far each node is upstream of each of `rows`; ``most + 1`` where it is further."""
    hops = csgraph.dijkstra(support, indices=rows, unweighted=True, limit=most)
    return np.minimum(hops, most + 1).astype(np.int16)
