"""Take each kind of file along its route to a graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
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
from evdesign.io._edges import Edges, assemble, is_undirected
from evdesign.io._gml import parse_gml
from evdesign.io._graph_format import guess_format
from evdesign.io._labels import Matcher, numbered
from evdesign.io._markup import document_edges, document_places
from evdesign.io._messages import option
from evdesign.io._numbers import is_blank
from evdesign.io._positions import Places, as_places, join_places, read_places
from evdesign.io._source import Source
from evdesign.io._splitting import split_table
from evdesign.io._table import Table
from evdesign.io._text_matrix import fill_blanks, matrix_frame, read_text_matrix
from evdesign.io._xml import parse_xml

_POSITION_NAMES = ("coords", "xy", "xyz", "coord", "aux.coord", "pos", "positions", "coordinates")


@dataclass(frozen=True)
class GraphReader:
    """The options of `read_graph`, and the route that each kind of file takes."""

    directed: bool | None
    variable: str | None
    header: bool | None
    ends: str | Sequence[str] | None
    weight: str | None
    label: str | None
    parallel: str | None
    blanks: bool
    coordinates: str | None
    neighbours: int | None
    radius: float | None
    separator: str | None
    decimal: str | None
    comments: str | None

    def graph(self, source: Source, format: str | None) -> Graph:
        """Read a graph, in the file's own node order."""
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
        table, above, beside = frame
        if self.blanks:
            table = fill_blanks(*frame)
        try:
            matrix, labels = read_text_matrix(table, above, beside)
        except ValueError as error:
            if not any(map(is_blank, table.cells[above:, beside:].flat)):
                raise
            raise ValueError(
                f"{error}. If blank means no edge, pass {option('blanks', True)}"
            ) from None
        kind = "a labelled matrix" if labels else "a matrix"
        return self._from_matrix(matrix, labels, [kind, *table.notes()])

    def places(self, source: Source) -> Places:
        """Read node positions."""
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
        return graph if points is None else with_places(graph, as_places(points, self.coordinates))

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


def with_places(graph: Graph, places: Places) -> Graph:
    """Give the nodes their positions, by label where the positions have labels."""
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
