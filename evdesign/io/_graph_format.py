"""Tell whether a table is a list of edges, neighbours or positions, or a matrix."""

from evdesign._base.types import Array
from evdesign.io._edge_header import WEIGHT_NAMES, is_fraction, named_ends
from evdesign.io._edge_list import stated_direction
from evdesign.io._labels import column_key, whole_number
from evdesign.io._messages import unclear
from evdesign.io._numbers import is_integer, is_number, mostly_numbers
from evdesign.io._other_lists import NETWORKX_HEADER, WIDEST_BARE_EDGE_LIST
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
    block = frame[0].cells[1:] if frame and not frame[2] else None
    no_loops = block is not None and _has_empty_diagonal(block)
    no_ids = block is not None and not any(map(is_integer, block[:, :2].flat))
    like_matrix = table.width > 3 and (no_loops or no_ids)
    if table.from_header(lambda row: bool(named_ends(row))) and not like_matrix:
        return "edges"
    if _names_coordinates(table) and not no_loops:
        return "positions"
    if frame and not (frame[1] or frame[2]) and _may_hide_labels(table.cells):
        fault = "the first row and column could be labels or weights. Labels need an empty corner"
        raise unclear(fault, format="matrix")
    if frame and _is_matrix(*frame):
        return "matrix"
    if _is_damaged_matrix(table):
        shape = f"its {len(table.cells)} rows and {table.width} columns are not a square of numbers"
        raise unclear(f"this looks like a matrix, but {shape}", format=("edges", "adjlist"))
    sample = table.cells[:200, :2]
    weighted = not like_matrix and any(column_key(name) in WEIGHT_NAMES for name in table.row(0))
    if mostly_numbers(sample[:, 1:]) and any(map(is_fraction, sample.flat)) and not weighted:
        fault = "the first two columns hold fractions, so they are more likely positions than ids"
        raise unclear(fault, neighbours=5, radius=1, format="edges")
    return "edges"


def _names_coordinates(table: Table) -> bool:
    """Whether x and y head columns of numbers, and are not two nodes of an edge list."""
    found = table.from_header(has_coordinates)
    if found is None:
        return False
    columns, on_globe = coordinate_columns(found.with_corner().row(0)) or ([], False)
    return on_globe or mostly_numbers(found.cells[1:, columns])


def _is_damaged_matrix(table: Table) -> bool:
    """Whether a table is wide, holds only bits, or has its column names again beside its rows."""
    first, body = table.row(0), table.cells[1:200]
    numeric = mostly_numbers(body[:, 1:])
    bits = table.width > 2 and len(body) > 1 and set(body[:, 1:].flat) <= {"0", "1", ""}
    repeats = len({tuple(row) for row in body[:, :2]}) < len(body) or "0" in body[:, 2:3]
    again = set(first[1:]) & set(table.cells[1:, 0]) - {""}
    named = sum(not is_number(name) for name in again) > 1 and mostly_numbers(body[:, 1:2])
    # pandas writes 0, 1, 2 above an array of edges.
    cornered = not first[0] and len(again) > 2 and first[1:] != ["0", "1", "2"]
    return (
        cornered
        or (bits and repeats)
        or (numeric and (named or table.width > WIDEST_BARE_EDGE_LIST))
    )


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
    if not mostly_numbers(block[:, 0]) or table.width == 1 or block[0, -1].startswith("{"):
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
    fault = f"these {len(block)} × {len(block)} numbers could be a matrix or a list of edges"
    raise unclear(fault, format=("matrix", "edges"))
