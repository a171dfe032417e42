"""Read a graph from a file of any supported format."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from evdesign._base.types import PathLike
from evdesign.graph import Graph
from evdesign.io._edges import PARALLEL_RULES
from evdesign.io._graph_format import FORMATS
from evdesign.io._graph_reader import GraphReader, with_places
from evdesign.io._messages import check_choice, counted, naming
from evdesign.io._numbers import is_integer
from evdesign.io._positions import COORDINATES
from evdesign.io._source import open_source


def read_graph(
    path: PathLike,
    *,
    directed: bool | None = None,
    format: str | None = None,
    variable: str | None = None,
    header: bool | None = None,
    ends: str | Sequence[str] | None = None,
    weight: str | None = None,
    label: str | None = None,
    parallel: str | None = None,
    blanks: bool = False,
    transpose: bool = False,
    positions: PathLike | None = None,
    coordinates: str | None = None,
    neighbours: int | None = None,
    radius: float | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    comments: str | None = None,
) -> Graph:
    """Read an edge list, a matrix, a GraphML, GML or GEXF file, or node positions.

    An edge ``source → target`` lands in ``adjacency[target, source]``, and a matrix is taken
    as it is. Nodes are in ascending order if all labels are integers, and otherwise in the
    order in which the file first names them. What the file leaves ambiguous is a ValueError
    that names the option to settle it.

    Parameters
    ----------
    path : path
        The file, which may be compressed with gzip, bzip2 or xz.
    directed : bool, optional
        True reads an edge list as arcs. False drops directions, even those the file states.
    format : {"edges", "matrix", "positions"}, optional
        What a table or an array holds.
    variable : str, optional
        The variable of a .mat or .npz file, such as ``"W"`` or ``"G.L"``.
    header : bool, optional
        Whether the first row of an edge list or of positions names the columns.
    ends : str or pair of str, optional
        The source and target columns, by name or by number from 1, such as ``"from,to"``.
    weight : str, optional
        The column or attribute that holds the weights, or ``"none"`` for unit weights.
    label : str, optional
        The node attribute, or the column of positions, that holds the labels.
    parallel : {"sum", "mean", "min", "max"}, optional
        How to merge an edge that is listed several times. By default its weights must agree.
    blanks : bool
        Read the empty and NA cells of a text matrix as 0. By default they are an error.
    transpose : bool
        Reverse every edge, as for a matrix whose rows are the sources.
    positions : path, optional
        A file with the position of each node.
    coordinates : {"xy", "latlon", "lonlat"}, optional
        What coordinates without names are. The default is planar.
    neighbours : int, optional
        Join each position to this many nearest.
    radius : float, optional
        Join positions at most this far apart; in km for latitude and longitude.
    encoding : str, optional
        The encoding of text that is not UTF-8 and has no byte-order mark.
    separator, decimal, comments : str, optional
        The marks of a table, where they are not found. ``comments="none"`` reads every line.
    """
    check_choice("directed", directed, (True, False))
    check_choice("header", header, (True, False))
    check_choice("blanks", blanks, (True, False))
    check_choice("transpose", transpose, (True, False))
    check_choice("format", format, FORMATS)
    check_choice("parallel", parallel, PARALLEL_RULES)
    check_choice("coordinates", coordinates, COORDINATES)
    if neighbours is not None or radius is not None:
        if format not in (None, "positions"):
            raise ValueError(f"neighbours and radius join positions, but format is {format!r}")
        format = "positions"
    weight, label = (None if name is None else str(name) for name in (weight, label))
    reader = GraphReader(
        directed, variable, header, ends, weight, label, parallel, blanks, coordinates,
        neighbours, radius, separator, decimal, comments,
    )  # fmt: skip
    with naming(path):
        listing = Path(path).suffix.lower() in (".edges", ".edgelist")
        graph = reader.graph(open_source(path, encoding), format or ("edges" if listing else None))
        graph = _in_node_order(graph)
    if positions is not None:
        with naming(positions):
            bare = replace(reader, variable=None, header=None)
            graph = with_places(graph, bare.places(open_source(positions, encoding)))
    notes = graph.notes
    if loops := np.count_nonzero(graph.adjacency.diagonal()):
        notes += (f"{counted(int(loops), 'loop')}: kept on the diagonal, not counted as edges",)
    if transpose:
        graph = replace(graph, adjacency=sparse.csr_array(graph.adjacency.T))
        notes += ("transposed: every edge is reversed",)
    return replace(graph, notes=notes)


def _in_node_order(graph: Graph) -> Graph:
    if not all(map(is_integer, graph.labels)):
        return graph
    values = list(map(int, graph.labels))
    order = np.array(sorted(range(graph.nodes), key=values.__getitem__))
    if (np.diff(order) == 1).all():
        return graph
    adjacency = graph.adjacency[order][:, order]
    adjacency.sort_indices()
    return replace(
        graph,
        adjacency=adjacency,
        labels=tuple(graph.labels[node] for node in order),
        positions=None if graph.positions is None else graph.positions[order],
    )
