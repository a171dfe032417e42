"""Read a table with one edge a row."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evdesign._base.types import Array
from evdesign.io._edge_header import (
    WEIGHT_NAMES,
    has_header,
    is_plain_header,
    named_ends,
    unnamed_ends,
)
from evdesign.io._edges import Edges
from evdesign.io._labels import (
    chosen_column,
    clean_labels,
    column_key,
    find_column,
    lookalikes,
    numbered,
)
from evdesign.io._messages import listed, option
from evdesign.io._numbers import is_integer, is_number, is_text
from evdesign.io._table import Table

_NAMELESS = re.compile(r"(v|x|var|col|column)?\d*")  # V3 from R, Var3 from MATLAB, 2 from pandas


def stated_direction(table: Table) -> bool | None:
    """The direction that a comment states, in the words of SNAP or KONECT."""
    for comment in table.comments + table.titles:
        if re.match(r"bip\s+\w+$", comment):
            raise ValueError(
                "this is a bipartite KONECT file, which numbers its two sides separately; "
                "give the sides distinct labels and remove the '% bip' line"
            )
        if found := re.match(
            r"(?i)(un)?directed( (\w+ )?(graph|network)\b|$)|(a)?sym \w+", comment
        ):
            return bool(found[5]) if "sym" in found[0][:4].lower() else not found[1]
    return None


def read_edge_list(
    table: Table, header: bool | None, ends: str | Sequence[str] | None, weight: str | None
) -> Edges:
    """Find the header and the columns, and read the edges."""
    chosen = [end.strip() for end in (ends.split(",") if isinstance(ends, str) else ends or ())]
    if ends is not None and len(chosen) != 2:
        raise ValueError(f"ends must name two columns, such as 'from,to', not {ends!r}")
    found = None
    if header is not False:
        wanted = set(map(column_key, chosen)) if not all(map(is_integer, chosen)) else None
        found = table.from_header(
            lambda row: wanted <= set(map(column_key, row)) if wanted else is_plain_header(row)
        )
    if table.width < 2:
        raise ValueError("an edge list needs two columns, but this has one (see --separator)")
    if found is not None:
        table, header = found, True
    elif header is None:
        header = has_header(table)
    if header and table.short_first_row and table.starts_quoted:
        table = table.with_corner()  # R's row names
    elif header and table.short_first_row and not chosen and _counts_rows(table.cells[1:, 0]):
        raise ValueError(
            "the header is one cell short, so the first column could be row numbers; "
            f"choose the source and target columns with {option('ends', '2,3')} or --ends 1,2"
        )
    start = int(header)
    names = table.row(0) if header else []
    if len(table.cells) == start:
        raise ValueError("there are no edges below the header")

    if chosen:
        source, target = (chosen_column(end, names, table.width) for end in chosen)
    else:
        source, target = named_ends(names) or unnamed_ends(table, names)
    if source == target:
        raise ValueError(f"ends must name two different columns, not {ends!r}")
    labels, nodes = _number_nodes(table, start, [source, target])
    edges = Edges(labels, nodes[:, 0], nodes[:, 1], notes=table.notes())
    described = [repr(name) for name in names] or [f"column {at + 1}" for at in range(table.width)]
    edges.notes.insert(0, f"an edge list from {described[source]} to {described[target]}")

    others = [at for at in range(table.width) if at not in (source, target)]
    if (
        header
        and any(map(is_text, names))
        and (table.separator == "," or not all(table.cells[1:, -1]))
    ):
        table.check_within_header()
    elif others and not header and not chosen:
        _check_further_columns(table, weight)
    column = _weight_column(table, names, others, weight)
    if column is not None:
        edges.weights = _weights(table, start, column, weight)
        edges.notes.append(f"weights are from {described[column]}")
    edges.one_way = _direction_column(table, start, others)
    if pair := lookalikes(labels):
        edges.notes.append(f"{pair[0]!r} and {pair[1]!r} look alike, but are two nodes")
        warnings.warn(f"the labels {edges.notes[-1]}", stacklevel=5)
    if unused := [
        described[at] for at in others if at != column and is_number(table.cells[-1, at])
    ]:
        edges.notes.append(f"not used as weights: {', '.join(unused[:8])} (see --weight)")
    return edges


def _counts_rows(cells: Array) -> bool:
    return list(cells) == numbered(len(cells) + 1)[1:]


def _are_plain_integers(cells: list[str]) -> bool:
    """Whether each cell is the one spelling of an integer that fits in 64 bits."""
    if not all(map(str.isdigit, cells)) or max(map(len, cells)) > 18:
        return False
    text = " " + " ".join(cells)
    return text.isascii() and re.search(r" 0\d", text) is None


def _number_nodes(table: Table, start: int, columns: list[int]) -> tuple[list[str], Array]:
    cells = table.cells[start:, columns].ravel().tolist()
    if _are_plain_integers(cells):  # sorting them is far faster than a large dict
        ids, nodes = np.unique(np.fromiter(map(int, cells), np.int64), return_inverse=True)
        return list(map(str, ids.tolist())), nodes.reshape(-1, 2)
    spellings = dict.fromkeys(cells, 0)
    numeric = sum(map(is_integer, spellings))
    texts = [] if numeric == len(spellings) else [c for c in spellings if not is_number(c)]
    for cell in spellings if texts or "nan" in spellings or "NaN" in spellings else ():
        # Among numbers, NA is a gap. Among names, it is Namibia.
        if not cell or (len(texts) <= 1 < numeric and not is_text(cell) and not cell[-1].isdigit()):
            line = table.lines[start + cells.index(cell) // 2]
            raise ValueError(f"line {line} lacks its source or its target")
    if start and set(table.cells[0, columns]) <= spellings.keys():
        pairs = np.array(cells, dtype=object).reshape(-1, 2)
        again = np.flatnonzero((pairs == table.cells[0, columns]).all(axis=1))
        if again.size and not is_number(table.cells[0, columns[0]]):
            raise ValueError(f"line {table.lines[start + again[0]]} repeats the header")
    index: dict[str, int] = {}
    for spelling, label in zip(spellings, clean_labels(list(spellings)), strict=True):
        spellings[spelling] = index.setdefault(label, len(index))
    nodes = np.fromiter(map(spellings.__getitem__, cells), np.int64, len(cells))
    return list(index), nodes.reshape(-1, 2)


def _check_further_columns(table: Table, weight: str | None) -> None:
    """Refuse rows without a header that may be something other than two ends and attributes."""
    filled = table.cells[:, -1] != ""
    if not filled.all() and weight != "none":
        raise ValueError(
            f"line {table.lines[filled.argmax()]} has more cells than line "
            f"{table.lines[filled.argmin()]}. Each line needs one source, one target and the same "
            "further columns; a label that holds the separator needs quotation marks"
        )
    third = set(filter(is_text, set(table.cells[:, 2]))) if not is_number(table.cells[0, 2]) else ()
    if any(label in third for label in table.cells[:, 0]):
        raise ValueError(
            "the third column holds nodes too; "
            f"choose the source and target columns with {option('ends', '1,3')}"
        )


def _weight_column(
    table: Table, names: list[str], others: list[int], weight: str | None
) -> int | None:
    if weight == "none":
        return None
    start = 1 if names else 0
    dicts = [at for at in others[:1] if table.cells[start, at].startswith(("{}", "{'"))]
    if dicts:
        return (
            dicts[0] if weight or any("'weight'" in c for c in table.cells[:, dicts[0]]) else None
        )
    if weight is not None:
        return chosen_column(weight, names, table.width)
    column = find_column(names, WEIGHT_NAMES)
    if column in others:
        return column
    later = [at for at in others if at > 1]
    if not later or (names and not _NAMELESS.fullmatch(column_key(names[later[0]]))):
        return None
    cells = table.cells[start:, later[0]]
    return later[0] if any(map(is_number, cells)) else None


def _weights(table: Table, start: int, column: int, key: str | None) -> Array:
    if table.cells[start, column].startswith("{"):
        entry = re.compile(rf"'{re.escape(key or 'weight')}': (?:np\.\w+\(|')?([^,)}}']*)")
        found = [entry.search(cell) for cell in table.cells[:, column]]
        if not any(found):
            raise ValueError(f"no edge has the attribute {key!r}")
        cells = table.cells.copy()
        cells[:, column] = [match[1] if match else "1" for match in found]
        table = replace(table, cells=cells)
    try:
        return table.numbers(start, [column])[:, 0]
    except ValueError as error:
        raise ValueError(
            f"{error}. To ignore the weights, pass {option('weight', 'none')}"
        ) from None


def _direction_column(table: Table, start: int, others: list[int]) -> Array | None:
    """Read Gephi's Type column, or a column named directed."""
    for column in others:
        words = {"directed": True, "undirected": False, "mutual": False}
        if start and column_key(table.cells[0, column]) == "directed":
            words = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
        if table.cells[start, column].lower() in words:
            stated = [words.get(cell.lower()) for cell in table.cells[start:, column]]
            if None in stated:
                line = table.lines[start + stated.index(None)]
                raise ValueError(f"line {line} does not say {listed(words)}, as other lines do")
            return np.array(stated)
    return None
