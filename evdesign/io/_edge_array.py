"""Read edges from an array of numbers: one edge a row, or a column as in PyTorch Geometric."""

import numpy as np

from evdesign._base.types import Array
from evdesign.io._edges import Edges
from evdesign.io._messages import doubt, option
from evdesign.io._numbers import is_number
from evdesign.io._table import Table

WIDEST_BARE_EDGE_LIST = 4  # two ends, a weight and a time


def edge_index_in(table: Table, header: bool | None, format: str) -> Array | None:
    """The numbers of a table that has an edge in each column. Refuse one that fits both ways."""
    corner = int(not table.cells[0, 0])  # pandas numbers the rows and the columns
    start = int(header or corner)
    rows, columns = table.cells[start:, corner:].shape
    bare = 2 <= rows <= 3 and columns > rows and all(map(is_number, table.cells[:, corner:].flat))
    if format != "edge-index" and not bare:
        return None
    array = table.numbers(start, range(corner, table.width))
    wide = columns > WIDEST_BARE_EDGE_LIST and not (array[:2].real % 1).any()
    if format == "edge-index" or (wide and rows == 2):
        return array
    if wide or (columns == WIDEST_BARE_EDGE_LIST and _could_be_index(array)):
        raise ValueError(
            f"these {rows} × {columns} numbers could hold an edge in each column or in each row; "
            f"pass {option('format', 'edge-index')} or {option('ends', '1,2')}"
        )
    _doubt_two_rows(array)
    return None


def read_edge_array(array: Array, weight: str | None, format: str, notes: list[str]) -> Edges:
    """Read the sources, the targets and, if there are any, the weights."""
    if format == "edge-index" or (array.ndim == 2 and array.shape[1] > 3):
        array, notes = array.T, [*notes, "an edge index: each column is an edge"]
    else:
        _doubt_two_rows(array)
    if array.shape[1:] not in ((2,), (3,)) or weight not in (None, "none", "3"):
        raise ValueError("an array of edges holds sources, targets and at most one set of weights")
    if (array[:, :2].real % 1).any() or np.abs(array[:, :2]).max() > 2**53:
        raise ValueError("the ends of the edges hold fractions or huge numbers, not node ids")
    ids, ends = np.unique(array[:, :2].real.astype(np.int64), return_inverse=True)
    edges = Edges(list(map(str, ids)), ends.reshape(-1, 2), notes)
    if array.shape[1] == 3 and weight != "none":
        edges.weights, edges.weight_name = array[:, 2], "the third column or row"
    return edges


def _could_be_index(array: Array) -> bool:
    """Whether the first two rows join consecutive ids, without a loop."""
    return bool((array[0] != array[1]).all() and (np.diff(np.unique(array[:2])) == 1).all())


def _doubt_two_rows(array: Array) -> None:
    if array.shape == (2, 3) and _could_be_index(array):
        doubt("read as 2 weighted edges; for an edge in each column, pass --format edge-index")
