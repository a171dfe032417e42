"""A grid of text cells. What the cells mean is for the readers to say."""

import csv
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from evdesign._base.types import Array
from evdesign.io._numbers import decimal_mark, is_number, parse_numbers

_HEADER_SEARCH = 30


@dataclass(frozen=True)
class Table:
    """Trimmed cells, without comments, blank rows, titles and empty last columns."""

    cells: Array
    lines: Array
    separator: str
    decimal: str | None
    comments: tuple[str, ...]
    titles: tuple[str, ...]
    short_first_row: bool  # one cell short, above a first column that could be row names
    starts_quoted: bool

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.cells.shape[1])

    def row(self, index: int) -> list[str]:
        """The cells of one row."""
        return list(self.cells[index])

    def below(self, start: int) -> "Table":
        """The table from row `start` on."""
        if start == 0:
            return self
        cells, lines = self.cells[start:], self.lines[start:]
        return replace(self, cells=without_empty_end(cells), lines=lines, short_first_row=False)

    def with_corner(self) -> "Table":
        """Give a header the corner cell that R leaves out above its row names."""
        if not self.short_first_row:
            return self
        cells = self.cells.copy()
        cells[0] = np.roll(cells[0], 1)
        return replace(self, cells=cells, short_first_row=False)

    def from_header(self, is_header: Callable[[list[str]], bool]) -> "Table | None":
        """Start at the first row that passes the test, be it below titles or in a comment."""
        for index in range(min(_HEADER_SEARCH, len(self.cells))):
            row = self.row(index)
            if is_header(row) and not self._is_data_above(index):
                skipped = tuple(" ".join(filter(None, above)) for above in self.cells[:index])
                return replace(self.below(index), titles=self.titles + skipped)
            if all(map(is_number, filter(None, row[1:]))) and all(row):
                break  # the data has begun
        for comment in self.comments[::-1][:_HEADER_SEARCH]:
            for separator in self.separator + " ,;":
                row = split_line(comment, separator)
                if len(row) == self.width and is_header(row):
                    cells = np.vstack([np.array(row, dtype=object), self.cells])
                    lines = np.append(self.lines[0] - 1, self.lines)
                    return replace(self, cells=cells, lines=lines, short_first_row=False)
        return None

    def _is_data_above(self, index: int) -> bool:
        """Whether full rows above `index` share a cell with the rest, as titles would not."""
        above = {cell for row in self.cells[:index] if all(row) for cell in row}
        return bool(above) and not above.isdisjoint(self.cells[index : index + 1000].flat)

    def check_within_header(self) -> None:
        """Refuse cells beyond the header: an unquoted separator has split a label or a number."""
        if not self.cells[0, -1]:
            line = self.lines[(self.cells[:, -1] != "").argmax()]
            raise ValueError(
                f"line {line} has more cells than the header; "
                f"a label or number that holds {self.separator!r} needs quotes (see --decimal)"
            )

    def decimal_in(self, cells: Array) -> str:
        """The decimal mark of some of the cells."""
        return self.decimal or decimal_mark(cells.flat, self.separator)

    def numbers(self, start: int, columns: Iterable[int]) -> Array:
        """The given columns from row `start` on, as numbers. Rows above name the columns."""
        columns = list(columns)
        cells = self.cells[start:, columns]
        if not cells.size:
            raise ValueError("there is no data below the header")

        def place(index: int) -> str:
            row, column = start + index // len(columns), columns[index % len(columns)]
            name = repr(self.cells[0, column]) if start and self.cells[0, column] else column + 1
            label = f" ({self.cells[row, 0]!r})" if 0 not in columns else ""
            return f"line {self.lines[row]}{label}, column {name}"

        return parse_numbers(cells, self.decimal_in(cells), place)

    def notes(self) -> list[str]:
        """How the text was split."""
        names = {"\t": "tabs", " ": "spaces", ",": "commas", ";": "semicolons"}
        split = f"columns are separated by {names.get(self.separator, repr(self.separator))}"
        return [split, *(f"skipped the title {title[:60]!r}" for title in self.titles)]


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into trimmed cells, without the empty ones at its end."""
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # one huge field: not the separator
        return [line]
    row = [cell.strip() for cell in row]
    while row and not row[-1]:
        row.pop()
    return row


def without_empty_end(cells: Array) -> Array:
    """Drop the empty columns that a separator at the end of each line leaves."""
    while cells.shape[1] > 1 and not any(cells[:, -1]):
        cells = cells[:, :-1]
    return cells
