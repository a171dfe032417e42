"""Recognise the header of an edge list, and the columns of its two ends."""

import re
from collections.abc import Sequence

from evdesign._base.types import Array
from evdesign.io._labels import (
    column_key,
    find_column,
    whole_number,
)
from evdesign.io._messages import listed, option
from evdesign.io._numbers import is_integer, is_number, is_text, mostly_numbers
from evdesign.io._table import Table

WEIGHT_NAMES = (
    "weight", "weights", "edgeweight", "gewicht", "poids", "peso", "w", "wt", "value", "strength",
)  # fmt: skip
_SOURCE_NAMES = ("source", "src", "from", "origin", "start", "sender", "von", "quelle")
_TARGET_NAMES = (
    "target", "tgt", "trg", "dst", "dest", "destination", "to", "end", "receiver", "sink", "nach",
    "ziel",
)  # fmt: skip


def named_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """Find the columns with names like source and target, or FromNodeId and ToNodeId."""
    plain = [column_key(name) for name in names[:100]]
    bare = [re.sub(r"node|vertex|station|(id|index|name|label)$", "", key) for key in plain]
    for keys in (plain, bare):
        sources = [keys.index(key) for key in _SOURCE_NAMES if key in keys]
        targets = [keys.index(key) for key in _TARGET_NAMES if key in keys]
        if sources and targets:
            for column in (sources[0], targets[0]):
                find_column(names, [plain[column]])  # refuses a repeated name
            return sources[0], targets[0]
    return None


def is_plain_header(row: list[str]) -> bool:
    """Whether a row names the source and the target, and so needs no further evidence."""
    # "start,end,5" is an edge between two nodes with telling names.
    return named_ends(row) is not None and not any(map(is_number, row))


def _paired_ends(names: Sequence[str]) -> tuple[int, int] | None:
    """Find names like node1 and node2, or u and v, which could also be labels."""
    keys = [column_key(name) for name in names[:100]]
    for first, key in enumerate(keys):
        partner = {"u": "v", "i": "j", "row": "col", "tail": "head"}.get(key)
        if len(key) > 1 and key[-1] in "01aiu" and not is_integer(key):
            partner = partner or key[:-1] + chr(ord(key[-1]) + 1)
        if partner in keys:
            return first, keys.index(partner)
    return None


def has_header(table: Table) -> bool:
    """Whether the first row is unlike the edges below it. Refuse one that could be either."""
    first, body = table.row(0), table.cells[1:]
    if not len(body):
        return table.width > 2 and all(map(is_text, first)) and "{" not in first[2]
    settle = f"pass {option('header', True)} to skip it or {option('header', False)} to read it"
    if table.separator == " " and _could_be_counts(first, body):
        raise ValueError(
            f"line {table.lines[0]} could be an edge or the counts of nodes and edges; {settle}"
        )
    if not first[0]:
        return True  # the corner above row numbers
    if any(map(is_number, first)):
        return False
    if any(is_text(cell) and mostly_numbers(body[:, at]) for at, cell in enumerate(first)):
        return not set(first[:2]) & set(body[:, :2].flat) or mostly_numbers(body[:, 2:3])
    if table.short_first_row and _paired_ends(first):
        return True
    if set(first[:2]) & set(body[:, :2].flat):
        return False
    patterns = {_pattern(cell) for cell in body[:200, :2].flat}
    if all(_pattern(cell) in patterns for cell in first[:2]):
        return False
    if _paired_ends(first) or find_column(first, WEIGHT_NAMES) is not None:
        return True
    raise ValueError(
        f"line {table.lines[0]} ({listed(first)}) could be a header, or an edge between two "
        f"nodes that appear nowhere else; {settle}"
    )


def _pattern(label: str) -> str:
    """What serial labels such as n1, n2 or a, b have in common."""
    return "" if len(label) == 1 else re.sub(r"\d+", "0", label)


def _could_be_counts(first: list[str], body: Array) -> bool:
    counts = [int(cell) for cell in first if is_integer(cell)]
    if len(counts) != sum(map(bool, first)) or len(counts) < 2 or counts[-1] != len(body):
        return False
    ids = body[:, :2].ravel()
    square = len(set(counts[:-1])) == 1
    return square and all(map(is_integer, ids)) and max(map(int, ids)) <= counts[0]


def unnamed_ends(table: Table, names: list[str]) -> tuple[int, int]:
    """Find the two ends where no header calls them source and target."""
    if not names or all(map(is_number, filter(None, names))):
        return (1, 2) if names and not names[0] and table.width > 2 else (0, 1)
    if paired := _paired_ends(names):
        return paired
    weight = find_column(names, WEIGHT_NAMES)
    columns = [at for at, name in enumerate(names) if name and at != weight]
    if len(columns) > 2:  # a column of fractions is not an end
        columns = [at for at in columns if not any(map(is_fraction, table.cells[1:200, at]))]
    if len(columns) != 2:
        raise ValueError(
            f"the header ({listed(names)}) has no source and target columns; "
            f"name them with {option('ends', 'FROM,TO')}"
        )
    return columns[0], columns[1]


def is_fraction(cell: str) -> bool:
    """Whether a cell is a number that cannot be a node's id."""
    plain = cell.replace(",", ".")
    return is_number(cell) and plain.count(".") == 1 and whole_number(plain) is None
