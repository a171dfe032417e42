"""Read a graph from a file of any supported format."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from evdesign._types import Array, PathLike, Sparse
from evdesign.graph import Graph, check_size
from evdesign.io._arrays import (
    ARRAY_KINDS,
    as_dense,
    as_numbers,
    choose_variable,
    is_square,
    read_variables,
)
from evdesign.io._edge_list import read_edge_list, stated_direction
from evdesign.io._edges import PARALLEL_RULES, Edges, assemble, is_undirected
from evdesign.io._gml import parse_gml
from evdesign.io._graph_format import FORMATS, guess_format
from evdesign.io._labels import Matcher, numbered
from evdesign.io._markup import document_edges, document_places
from evdesign.io._messages import check_choice, counted, naming, option
from evdesign.io._numbers import is_integer
from evdesign.io._positions import COORDINATES, Places, as_places, join_places, read_places
from evdesign.io._source import Source, open_source
from evdesign.io._splitting import split_table
from evdesign.io._table import Table
from evdesign.io._text_matrix import matrix_frame, read_text_matrix
from evdesign.io._xml import parse_xml

_POSITION_NAMES = ("coords", "xy", "xyz", "coord", "aux.coord", "pos", "positions", "coordinates")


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
    check_choice("transpose", transpose, (True, False))
    check_choice("format", format, FORMATS)
    check_choice("parallel", parallel, PARALLEL_RULES)
    check_choice("coordinates", coordinates, COORDINATES)
    if neighbours is not None or radius is not None:
        if format not in (None, "positions"):
            raise ValueError(f"neighbours and radius join positions, but format is {format!r}")
        format = "positions"
    weight, label = (None if name is None else str(name) for name in (weight, label))
    reader = _Reader(
        directed, variable, header, ends, weight, label, parallel, coordinates,
        neighbours, radius, separator, decimal, comments,
    )  # fmt: skip
    with naming(path):
        listing = Path(path).suffix.lower() in (".edges", ".edgelist")
        graph = reader.graph(open_source(path, encoding), format or ("edges" if listing else None))
        graph = _in_node_order(graph)
    if positions is not None:
        with naming(positions):
            bare = replace(reader, variable=None, header=None)
            graph = _with_places(graph, bare.places(open_source(positions, encoding)))
    notes = graph.notes
    if loops := np.count_nonzero(graph.adjacency.diagonal()):
        notes += (f"{counted(int(loops), 'loop')}: kept on the diagonal, not counted as edges",)
    if transpose:
        graph = replace(graph, adjacency=sparse.csr_array(graph.adjacency.T))
        notes += ("transposed: every edge is reversed",)
    return replace(graph, notes=notes)


@dataclass(frozen=True)
class _Reader:
    """The options of `read_graph`, and the route that each kind of file takes."""

    directed: bool | None
    variable: str | None
    header: bool | None
    ends: str | Sequence[str] | None
    weight: str | None
    label: str | None
    parallel: str | None
    coordinates: str | None
    neighbours: int | None
    radius: float | None
    separator: str | None
    decimal: str | None
    comments: str | None

    def graph(self, source: Source, format: str | None) -> Graph:
        if self.variable is not None and source.kind not in ("mat", "npz"):
            raise ValueError("variable applies to .mat and .npz files only")
        if format == "positions":
            return join_places(self.places(source), self.neighbours, self.radius)
        if source.kind in ARRAY_KINDS:
            return self._from_arrays(source, format)
        if source.kind != "table":
            edges, places = self._from_markup(source)
            edges.positions = places.planar() if places else None
            return assemble(edges, self.directed, self.parallel)
        table = self._table(source)
        format = format or ("edges" if self.ends else guess_format(table))
        if format == "positions":
            return join_places(self.places(source), None, None)
        if format == "edges":
            return self._from_edge_list(table)
        frame = matrix_frame(table)
        if frame is None:
            raise ValueError(
                f"{len(table.cells)} rows and {table.width} columns are not a square of numbers"
            )
        matrix, labels = read_text_matrix(*frame)
        kind = "a labelled matrix" if labels else "a matrix"
        return self._from_matrix(matrix, labels, [kind, *frame[0].notes()])

    def places(self, source: Source) -> Places:
        if source.kind == "table":
            table = self._table(source)
            return read_places(table, self.header, self.coordinates, self.label)
        if source.kind in ARRAY_KINDS:
            return as_places(self._narrow_array(source), self.coordinates)
        edges, places = self._from_markup(source)
        if places is None:
            raise ValueError("it does not give a position for every node")
        return replace(places, labels=list(edges.labels))

    def _table(self, source: Source) -> Table:
        return split_table(source, self.separator, self.decimal, self.comments)

    def _from_markup(self, source: Source) -> tuple[Edges, Places | None]:
        document = (parse_xml if source.kind == "xml" else parse_gml)(source.text)
        edges = document_edges(document, self.weight, self.label, self.decimal)
        places, notes = document_places(document, self.coordinates)
        edges.notes += notes
        return edges, places

    def _from_edge_list(self, table: Table) -> Graph:
        edges = read_edge_list(table, self.header, self.ends, self.weight)
        stated = stated_direction(table) if edges.one_way is None else None
        if stated is None or self.directed is not None:
            return assemble(edges, self.directed, self.parallel)
        graph = assemble(replace(edges, one_way=stated), None, self.parallel)
        note = f"a comment says that it is {'directed' if stated else 'undirected'}"
        if stated and is_undirected(graph.adjacency):  # SNAP says so of its symmetric graphs too
            graph = replace(graph, directed=False)
            note += ", but every arc has its reverse, so each pair is one edge"
        return replace(graph, notes=(*graph.notes, note))

    def _narrow_array(self, source: Source) -> Array:
        variables, wanted = read_variables(source), "an array of 2 or 3 columns"
        name = choose_variable(variables, self.variable, "variable", wanted, _is_narrow)
        if not _is_narrow(variables[name].shape):
            raise ValueError(f"the shape {variables[name].shape} is not that of {wanted}")
        return as_dense(variables[name])

    def _from_arrays(self, source: Source, format: str | None) -> Graph:
        kind = f"a {ARRAY_KINDS[source.kind]} file"
        if format == "edges":
            array = self._narrow_array(source)
            if (array[:, :2].real % 1).any():
                raise ValueError("the first two columns hold fractions, which are not node ids")
            ids, nodes = np.unique(array[:, :2].real.astype(np.int64), return_inverse=True)
            weights = array[:, 2] if array.shape[1] == 3 and self.weight != "none" else None
            sources, targets = nodes.reshape(-1, 2).T
            edges = Edges(list(map(str, ids)), sources, targets, weights, notes=[kind])
            return assemble(edges, self.directed, self.parallel)
        variables = read_variables(source)
        name = choose_variable(variables, self.variable, "variable", "a square matrix", is_square)
        shape = variables[name].shape
        if len(shape) != 2 or shape[0] != shape[1]:
            advice = f"; for edges pass {option('format', 'edges')}, for positions --neighbours"
            raise ValueError(f"the shape {shape} is not square{advice * _is_narrow(shape)}")
        notes = [f"{kind}, variable {name!r}" if name else kind]
        graph = self._from_matrix(as_numbers(variables[name]), None, notes)
        points = _points_beside(variables, name)
        return graph if points is None else _with_places(graph, as_places(points, self.coordinates))

    def _from_matrix(
        self, matrix: Array | Sparse, labels: list[str] | None, notes: list[str]
    ) -> Graph:
        if self.weight not in (None, "none"):
            raise ValueError(f"a matrix has no column or attribute {self.weight!r} of weights")
        adjacency = sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
        adjacency.eliminate_zeros()
        check_size(adjacency.shape[0], adjacency.nnz)
        if self.weight == "none":
            adjacency = sparse.csr_array(adjacency != 0, dtype=float)
        if labels is None:
            labels = numbered(adjacency.shape[0])
            notes.append("nodes are numbered from 0")
        one_way = not is_undirected(adjacency)
        if one_way and self.directed is False:
            entries = adjacency.tocoo()
            edges = Edges(labels, entries.col, entries.row, entries.data, True, notes=notes)
            return assemble(edges, False, self.parallel)
        if one_way:
            notes.append("not symmetric, so directed: row i hears column j (see --transpose)")
        return Graph(adjacency, tuple(labels), bool(one_way or self.directed), None, tuple(notes))


def _is_narrow(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and shape[0] > 1 and shape[1] in (2, 3)


def _points_beside(variables: dict[str, Any], name: str) -> Array | None:
    """The coordinates that are stored next to a matrix, under a usual name."""
    parent = name[: name.rfind(".") + 1]
    for key in _POSITION_NAMES:
        points: Any = variables.get(parent + key)
        fits = isinstance(points, np.ndarray) and _is_narrow(points.shape)
        if fits and len(points) == variables[name].shape[0] and np.isfinite(points).all():
            return np.asarray(points)
    return None


def _with_places(graph: Graph, places: Places) -> Graph:
    if places.labels is not None:
        # A list of stations often has more than the graph uses.
        matcher = Matcher(graph.labels)
        used = np.flatnonzero(matcher.nodes(places.labels) >= 0)
        order = used[matcher.order([places.labels[row] for row in used])]
        places = replace(places, points=places.points[order])
    elif len(places.points) != graph.nodes:
        raise ValueError(f"there are {len(places.points)} positions for {graph.nodes} nodes")
    notes = tuple(note for note in graph.notes if not note.startswith("positions are"))
    return replace(graph, positions=places.planar(), notes=(*notes, places.note()))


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
