"""Take the adjacency, labels and positions out of a graph object, ours or another package's."""

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from evdesign._base.types import Array
from evdesign.graph import Graph


def unpack(graph: Any) -> tuple[Any, Iterable[Any] | None, Array | None] | None:
    """The adjacency, labels and positions of a graph object, or None for anything else."""
    if isinstance(graph, Graph):
        return graph.adjacency, graph.labels, graph.positions
    # A caller who holds such a graph has imported its package. Both keep sources in rows.
    networkx, pygsp = sys.modules.get("networkx"), sys.modules.get("pygsp")
    if networkx and isinstance(graph, networkx.Graph):
        if not len(graph):
            raise ValueError("the graph is empty: it must have at least one node")
        positions = _positions([place for _, place in graph.nodes(data="pos")])
        return networkx.to_scipy_sparse_array(graph).T, list(graph), positions
    if pygsp and isinstance(graph, pygsp.graphs.Graph):
        return graph.W.T, None, getattr(graph, "coords", None)
    return None


def _positions(places: list[Any]) -> Array | None:
    """Coordinates, also from Graphviz's "27,18" or "27,18!". None unless every node has some."""
    rows = [
        place.strip("\"'!()[] ").replace(",", " ").split() if isinstance(place, str) else place
        for place in places
    ]
    try:
        positions = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        return None
    usable = positions.ndim == 2 and positions.shape[1] > 1 and np.isfinite(positions).all()
    return positions if usable else None
