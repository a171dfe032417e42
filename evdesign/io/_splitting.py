"""Split delimited text into a table: find its separator, comments and titles."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from io import StringIO
from itertools import islice

import numpy as np

from evdesign._base.types import Array
from evdesign.io._messages import check_choice, option
from evdesign.io._numbers import is_number, mostly_numbers
from evdesign.io._source import Source
from evdesign.io._table import Table, split_line, without_empty_end

_SAMPLE = 200
_COMMENT_MARKS = ("#", "%", "//", "```")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


def split_table(
    source: Source, separator: str | None, decimal: str | None, comments: str | None
) -> Table:
    """Split text into a table, finding what the options leave open."""
    check_choice("decimal", decimal, (".", ","))
    if source.kind != "table":
        raise ValueError("this is a graph file, not a table of numbers")
    text = source.text.replace("\r\n", "\n").replace("\r", "\n")
    if hint := re.match(r'"?sep=(.)"?[,;]*(?=\n)', text):  # Excel's hint
        separator, text = separator or hint[1], text[hint.end() :]
    if "}" in text:  # NetworkX ends each edge with a dict, which may hold any separator
        text = re.sub(r"""(?m)(?<=[\s,;])\{(?:'[^\n{]*)?\}$""", _quoted, text)
    marks = _COMMENT_MARKS if comments is None else () if comments == "none" else (comments,)
    if separator is None:
        content = (line.strip(" \n") for line in _lines(text) if line.strip(" \t\n,;"))
        sample = list(islice((line for line in content if not line.startswith(marks)), _SAMPLE))
        separator = _find_separator(sample, decimal)
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\n\r':
        raise ValueError(f"separator must be one character, tab or space, not {separator!r}")

    remarks: list[tuple[int, str]] = []
    flat, widths, lines = _read_rows(_uncommented(text, separator, marks, remarks), separator)
    if not flat:
        raise ValueError("the file is empty, or holds only comments (see --comments)")
    titles = _count_titles(flat, widths, separator)
    skipped = np.cumsum([0, *widths[:titles]])
    title_rows = [flat[skipped[row] : skipped[row + 1]] for row in range(titles)]
    del flat[: skipped[-1]]
    widths, lines = widths[titles:], lines[titles:]
    cells = without_empty_end(_grid(flat, widths, lines))
    if separator == "\t":
        _split_at_spaces(cells, widths)
    if comments is None:
        _check_comments(remarks, separator, cells, int(lines[0]))
    short = len(cells) > 1 and not cells[0, -1] and widths[0] == widths[1] - 1
    return Table(
        cells,
        lines,
        separator,
        decimal,
        tuple(text.lstrip("".join(marks)).strip() for line, text in remarks if line < lines[0]),
        tuple(" ".join(filter(None, row)) for row in title_rows),
        bool(short) and len(set(cells[1:, 0])) == len(cells) - 1,
        f'"{cells[0, 0]}"' in text[:20_000],
    )


def _lines(text: str) -> Iterator[str]:
    """Yield lines by the block, as StringIO takes four bytes for each character it holds."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from StringIO(text[start:end])
        start = end


def _quoted(match: re.Match[str]) -> str:
    return '"' + match[0].replace('"', '""') + '"'


def _regularity(rows: Sequence[list[str]]) -> float:
    """The share of rows that have the commonest width, or 0 if few rows are split at all."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values()) / len(rows) if widths and 2 * widths.total() >= len(rows) else 0.0


def _find_separator(sample: list[str], decimal: str | None) -> str:
    sample = [re.sub(r'"[^"]*"', "quoted", line[:20_000]) for line in sample]
    rows = {mark: [split_line(line, mark) for line in sample] for mark in "\t;|, "}
    best = max("\t;|,", key=lambda mark: _regularity(rows[mark]))
    if not _regularity(rows[best]):
        # One column of text may hold spaces, but then its rows are not split alike.
        return " " if _regularity(rows[" "]) else ";" if decimal == "," else ","
    if best == "\t":
        parts = (cell.split(" ") for row in rows[best] for cell in row)
        mixed = any(len(part) > 1 and all(map(is_number, part)) for part in parts)
        aligned = _regularity(rows[" "]) == 1 > _regularity(rows[best])
        return " " if aligned or (mixed and _regularity(rows[" "]) > 0.9) else best
    if best == ",":
        words = [word for row in rows[" "] for word in row if "," in word]
        if words and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", word) for word in words):
            last = rows[" "][-1]
            if len(last) > 2 or (len(last) == 2 and all(map(is_number, last))):
                return " "
            if decimal == ",":
                return " " if len(last) > 1 else ";"
    return best


def _uncommented(
    text: str, separator: str, marks: tuple[str, ...], remarks: list[tuple[int, str]]
) -> Iterator[str]:
    """Yield every line, blank where it is a comment, and collect the comments."""
    rest = r'\s[^"]*' if separator == " " else rf' [^\d"{re.escape(separator)}][^"]*'
    inline = re.compile(rf"(?<=[^\s,;])\s{{1,80}}(?:{'|'.join(map(re.escape, marks))}){rest}$")
    has_inline = any(f" {mark} " in text or f"\t{mark} " in text for mark in marks)
    for number, line in enumerate(_lines(text), 1):
        trimmed = line.strip()
        if trimmed.startswith(marks) and not _SPREADSHEET_ERROR.match(trimmed):
            remarks.append((number, trimmed))
            yield ""
            continue
        found = inline.search(trimmed) if has_inline else None
        if found and (separator == " " or separator not in found[0]):
            line = trimmed = line[: len(line) - len(line.lstrip()) + found.start()]
        yield trimmed.replace("\t", " ").strip() if separator == " " else line


def _read_rows(lines: Iterable[str], separator: str) -> tuple[list[str], Array, Array]:
    """Give all cells in one list, which is far smaller than a list for each row."""
    flat: list[str] = []
    widths, numbers = array("q"), array("q")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    previous = 0
    try:
        for row in reader:
            if reader.line_num > previous + 1 and any(cell.count("\n") > 0 for cell in row):
                _check_closed(row, separator, previous + 1)
            previous = reader.line_num
            row = list(map(str.strip, row))
            if any(row):
                flat += row
                widths.append(len(row))
                numbers.append(previous)
    except csv.Error as error:
        raise ValueError(f"line {previous + 1} cannot be split: {error}") from None
    return flat, np.array(widths), np.array(numbers)


def _check_closed(row: list[str], separator: str, line: int) -> None:
    """Refuse a cell that has swallowed the rows after it."""
    for cell in row:
        if "\n" in cell and all(separator in part for part in cell.strip().split("\n")[1:]):
            raise ValueError(f"line {line} opens a quotation mark and does not close it")


def _count_titles(flat: list[str], widths: Array, separator: str) -> int:
    """Count the first rows that are a line of prose and not part of the table."""
    ends = np.cumsum(widths[:_SAMPLE])
    rows = [flat[end - width : end] for end, width in zip(ends, widths, strict=False)]
    usual = Counter(sum(map(bool, row)) for row in rows[::-1]).most_common(1)[0][0]
    numeric = any(map(is_number, rows[-1]))
    for count, row in enumerate(rows[:-1]):
        alone = usual > 1 and not any(row[1:])
        prose = separator == " " and numeric and len(row) not in (usual, usual - 1)
        if is_number(row[0]) or not (alone or (prose and not mostly_numbers(np.array(row[1:])))):
            return count
    return len(rows) - 1


def _grid(flat: list[str], widths: Array, lines: Array) -> Array:
    width = int(widths.max())
    if width * len(widths) > 4 * len(flat) + 10_000:
        raise ValueError(
            f"line {lines[widths.argmax()]} has {width:,} cells and line {lines[widths.argmin()]} "
            f"has {widths.min()}, so this is not a table"
        )
    cells = np.full((len(widths), width), "", dtype=object)
    cells[np.arange(width) < widths[:, None]] = np.array(flat, dtype=object)
    return cells


def _split_at_spaces(cells: Array, widths: Array) -> None:
    """Mend the rows of numbers in which a space stands for a tab."""
    for row in np.flatnonzero(widths < cells.shape[1]):
        words = " ".join(cells[row]).split()
        if len(words) == cells.shape[1] and all(map(is_number, words)):
            cells[row] = words


def _check_comments(
    remarks: list[tuple[int, str]], separator: str, cells: Array, first_line: int
) -> None:
    """Refuse a comment that may be a row whose first label is a hashtag."""
    tagged = any(cell.startswith("#") for cell in cells[:_SAMPLE, :2].flat if cell[1:].isalnum())
    for line, text in remarks:
        among_rows = line > first_line and separator != " " and cells.shape[1] > 1
        row_like = (
            re.match(r"#[^\W\d]", text) and len(split_line(text, separator)) == cells.shape[1]
        )
        if row_like and (tagged or among_rows):
            raise ValueError(
                f"line {line}, {text[:60]!r}, could be a comment or a row; "
                f"pass {option('comments', 'none')} to read it or --comments '#' to skip it"
            )
