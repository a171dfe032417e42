"""Tell whether a table is a list of edges, neighbours or positions, or a matrix."""

from evdesign._base.types import Array
from evdesign.io._adjacency_list import NETWORKX_HEADER
from evdesign.io._edge_array import WIDEST_BARE_EDGE_LIST
from evdesign.io._edge_header import WEIGHT_NAMES, is_fraction, named_ends
from evdesign.io._edge_list import stated_direction
from evdesign.io._labels import column_key, whole_number
from evdesign.io._messages import option
from evdesign.io._numbers import is_integer, is_number, mostly_numbers
from evdesign.io._positions import coordinate_columns, has_coordinates
from evdesign.io._source import Source
from evdesign.io._table import Table
from evdesign.io._text_matrix import matrix_frame

FORMATS = ("edges", "edge-index", "adjlist", "matrix", "positions")
_ENDINGS = {".edges": "edges", ".edgelist": "edges", ".adjlist": "adjlist"}


def stated_format(source: Source) -> str | None:
    """The format that a file's first lines or its ending give."""
    endings = [end for end in source.path.suffixes if end not in (".gz", ".bz2", ".xz")] or [""]
    return "adjlist" if NETWORKX_HEADER.match(source.text) else _ENDINGS.get(endings[-1].lower())


def guess_format(table: Table) -> str:
    """Choose among FORMATS, or refuse a table that could be more than one."""
    frame = matrix_frame(table)
    if frame and frame[1] and frame[2]:
        rows, columns = frame[0].cells[1:, 0], frame[0].cells[0, 1:]
        if set(rows) == set(columns):
            return "matrix"
    # The nodes above a matrix may be called source and sink, or x and y.
    bare_rows = frame and not frame[2] and _has_empty_diagonal(frame[0].cells[1:])
    if table.from_header(lambda row: bool(named_ends(row))) and not (bare_rows and table.width > 3):
        return "edges"
    if _names_coordinates(table) and not bare_rows:
        return "positions"
    if frame and not (frame[1] or frame[2]) and _may_hide_labels(table.cells):
        raise ValueError(
            "the first row and column could be node labels or weights; "
            f"empty the corner cell if they are labels, or pass {option('format', 'matrix')}"
        )
    if frame and _is_matrix(*frame):
        return "matrix"
    first, body = table.row(0), table.cells[1:200]
    either = f"pass {option('format', 'edges')} if it lists edges, or --format adjlist"
    wide = table.width > WIDEST_BARE_EDGE_LIST and mostly_numbers(body[:, 1:])
    bits = table.width > 2 and len(body) > 1 and set(body[:, 1:].flat) <= {"0", "1", ""}
    repeats = len({tuple(row) for row in body[:, :2]}) < len(body) or "0" in body[:, 2:3]
    corner = not first[0] and len(set(first[1:]) & set(table.cells[1:, 0])) > 2
    corner &= first[1:] != ["0", "1", "2"]  # what pandas writes above an array of edges
    if wide or corner or (bits and repeats) or _repeats_column_labels(table):
        raise ValueError(
            f"this looks like a matrix, but its {len(table.cells)} rows and {table.width} columns "
            f"are not a square of numbers; {either}"
        )
    sample = table.cells[:200, :2]
    if table.width > 1 and mostly_numbers(sample[:, 1]) and any(map(is_fraction, sample.flat)):
        if any(column_key(name) in WEIGHT_NAMES for name in first):
            return "edges"
        raise ValueError(
            "the first two columns hold fractions, which are not node ids. If they are positions, "
            f"join them with {option('neighbours', 5)} or --radius R (radius=R); {either}"
        )
    return "edges"


def _names_coordinates(table: Table) -> bool:
    """Whether x and y head columns of numbers, and are not two nodes of an edge list."""
    found = table.from_header(has_coordinates)
    if found is None:
        return False
    columns, on_globe = coordinate_columns(found.with_corner().row(0)) or ([], False)
    return on_globe or mostly_numbers(found.cells[1:, columns])


def _repeats_column_labels(table: Table) -> bool:
    """Whether the names above columns of numbers come again as the names of the rows."""
    names = {name for name in table.row(0)[1:] if name and not is_number(name)}
    numeric = mostly_numbers(table.cells[1:, 1:]) and mostly_numbers(table.cells[1:, 1])
    return numeric and len(names) > 1 and len(names & set(table.cells[1:, 0])) > 1


def _may_hide_labels(cells: Array) -> bool:
    """Whether a matrix is bordered by distinct ids, with the 0 in the corner that MATLAB needs."""
    ids, inner = list(cells[0, 1:]), set(cells[1:200, 1:200].flat)
    bordered = ids == list(cells[1:, 0]) and len(set(ids)) == len(ids) > 2
    unlike_ids = inner <= {"0", "1"} or any(map(is_fraction, inner))
    return bordered and all(map(is_integer, ids)) and unlike_ids


def _has_empty_diagonal(cells: Array) -> bool:
    return all(whole_number(cell.replace(",", ".")) == "0" for cell in cells.diagonal())


def _is_matrix(table: Table, above: bool, beside: bool) -> bool:
    block = table.cells[above:, beside:]
    if table.width > WIDEST_BARE_EDGE_LIST or (above and beside and not table.cells[0, 0]):
        return True
    if not mostly_numbers(block[:, 0]) or table.width == 1:
        return False
    if any(column_key(name) in WEIGHT_NAMES[:3] for name in table.row(0)):
        return False
    if len(block) == 1 or stated_direction(table) is not None:
        return False
    whole = [[whole_number(cell.replace(",", ".")) for cell in row] for row in table.cells[above:]]
    ends = [row[int(beside) : 2] for row in whole]
    if _has_empty_diagonal(block) or any(end is None or "-" in end for row in ends for end in row):
        return True
    if all(cell in ("0", "1") for row in whole for cell in row[beside:]):
        return True
    if above and beside:
        return False
    raise ValueError(
        f"these {len(block)} × {len(block)} numbers could be a matrix or a list of edges; "
        f"pass {option('format', 'matrix', 'edges')}"
    )
