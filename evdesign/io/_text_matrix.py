"""Read a square matrix from a table, with labels on both sides, on one or on none."""

import re
from dataclasses import replace
from typing import NoReturn

import numpy as np

from evdesign._base.types import Array
from evdesign.io._labels import Matcher, check_distinct, clean_labels, numbered
from evdesign.io._messages import doubt, unclear
from evdesign.io._numbers import is_blank, is_integer, is_number, is_text, mostly_numbers
from evdesign.io._rows import split_line
from evdesign.io._table import Table


def matrix_frame(table: Table) -> tuple[Table, bool, bool] | None:
    """Find a square block of numbers, and whether labels stand above it and beside it."""
    table = _labels_first(table)
    surplus = len(table.cells) - table.width
    if 0 < surplus < 4 and table.width > 2:  # titles of several cells above a labelled matrix
        lower = table.below(surplus)
        prose = not any(map(is_number, [*table.cells[:surplus].flat, lower.cells[0, 0]]))
        if prose and _labels_agree(lower):
            table = lower
    table = table.with_corner() if len(table.cells) == table.width else table
    cells, corner = table.cells, table.cells[0, 0]
    surplus = len(cells) - table.width
    if surplus == 0:
        above = beside = not is_number(corner)
        if above and corner and mostly_numbers(cells[1:, 0]) and not _labels_agree(table):
            above = beside = any(map(is_text, cells[0, 1:]))  # else the corner is a faulty cell
    elif surplus == 1 and (_could_be_labels(table.row(0)) or _is_headed_by_ids(cells)):
        above, beside = True, False
    elif surplus == -1 and _could_be_labels(list(cells[:, 0])):
        above, beside = False, True
    else:
        return None
    return (table, above, beside) if mostly_numbers(cells[above:, beside:]) else None


def read_text_matrix(
    table: Table, above: bool, beside: bool, labelled: bool = True
) -> tuple[Array, list[str] | None]:
    """Read the block that `matrix_frame` found, with its columns in the order of its rows."""
    matrix = table.numbers(int(above), range(beside, table.width))
    if not (labelled and (above or beside)):
        return matrix, None
    columns = list(table.cells[0, beside:])
    labels = clean_labels(list(table.cells[above:, 0]) if beside else columns)
    check_distinct(labels)
    if above and beside:
        if columns == [f"V{at + 1}" for at in range(len(labels))]:  # R's names for no names
            return matrix, labels
        advice = "The column labels of a matrix must be its row labels"
        matrix = matrix[:, Matcher(labels).order(columns, advice)]
    return matrix, labels


def read_adjacency_matrix(table: Table, blanks: bool) -> tuple[Array, list[str] | None, list[str]]:
    """The matrix, its labels and the notes. With `blanks`, an empty or NA cell is no edge."""
    table, above, beside = matrix_frame(table) or refuse_shape(table)
    if blanks:
        block = table.cells[above:, beside:]
        block[np.vectorize(is_blank)(block)] = "0"
    try:
        matrix, labels = read_text_matrix(table, above, beside)
    except ValueError as error:
        if not any(map(is_blank, table.cells[above:, beside:].flat)):
            raise
        raise unclear(f"{error}, which could mean no edge", blanks=True) from None
    heading = re.match(r"[#%/]+\w.*", table.source.text)
    if not labels and heading and len(split_line(heading[0], table.separator)) == len(matrix):
        doubt("line 1 is read as a comment, but could hold the labels (see --comments)")
    return matrix, labels, ["a labelled matrix" if labels else "a matrix", *table.notes()]


def refuse_shape(table: Table) -> NoReturn:
    """Say that a table holds no matrix."""
    rows, columns = table.cells.shape
    raise ValueError(f"{rows} rows and {columns} columns are not a square of numbers")


def _labels_first(table: Table) -> Table:
    """Move the row labels to the front from wherever they are, and drop columns of remarks."""
    if not 2 < len(table.cells) <= table.width or table.short_first_row:
        return table
    names, body = table.row(0), table.cells[1:]
    texts = [
        at for at in range(table.width) if is_text(body[0, at]) and not mostly_numbers(body[:, at])
    ]
    numeric = sorted(set(range(table.width)) - set(texts))
    for column in texts:
        if set(body[:, column]) == {names[at] for at in numeric}:
            return replace(table, cells=table.cells[:, [column, *numeric]])
    return table


def _labels_agree(table: Table) -> bool:
    rows, columns = set(table.cells[1:, 0]), set(table.cells[0, 1:])
    return 2 * len(rows & columns) > len(rows) == table.width - 1


def _is_headed_by_ids(cells: Array) -> bool:
    """Whether integers head a block of fractions, or a symmetric one that as edges is no graph."""
    ids, block = list(cells[0]), cells[1:]
    if len(set(ids)) == len(ids) > 3 and all(map(is_integer, ids)):
        return not any(map(is_integer, block.flat))
    counting = ids in (["0", "1", "2"], ["1", "2", "3"])
    return counting and bool((block == block.T).all()) and len(set(block.diagonal())) == 1


def _could_be_labels(cells: list[str]) -> bool:
    if all(map(is_integer, cells)):
        # Short rows of integers are more likely edges. Weights would repeat, or include 0.
        return (
            len(cells) > 3
            and len(set(cells)) == len(cells)
            and ("0" not in cells or set(cells) == set(numbered(len(cells))))
        )
    return all(cells) and 2 * sum(map(is_number, cells)) < len(cells) + (len(cells) > 3)
