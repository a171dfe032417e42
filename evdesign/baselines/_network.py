"""The links that a baseline may use."""

from typing import Any

from scipy import sparse
from scipy.sparse.csgraph import connected_components

from evdesign._base.types import Sparse
from evdesign.shift import as_shift


def two_way_links(shift: Any, method: str) -> Sparse:
    """The 0/1 adjacency of a connected network whose links all work in both directions."""
    support = as_shift(shift).support
    if support.shape[0] < 2:
        raise ValueError(f"{method} needs at least 2 nodes")
    if (support != support.T).nnz:
        raise ValueError(f"{method} needs an undirected graph, but some links are one-way")
    pieces = connected_components(support, directed=False)[0]
    if pieces > 1:
        raise ValueError(f"{method} needs a connected graph, but this one has {pieces} components")
    return sparse.csr_array(support.astype(float) - sparse.eye_array(support.shape[0]))
