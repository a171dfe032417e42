"""Split text into rows of cells: find the separator, and set the comments aside."""

import csv
import re
from array import array
from collections import Counter
from collections.abc import Container, Iterator, Sequence
from io import StringIO
from itertools import islice

import numpy as np

from evdesign.io._messages import doubt
from evdesign.io._numbers import FAILED_FORMULA, is_number
from evdesign.io._source import Source

SAMPLE = 200
# NetworkX writes a tuple as a label, and a dict at the end of an edge, without quotation marks.
_TUPLE = r"\((?=[^\n]{0,200}?,)(?:[^()\n]|\((?:[^()\n]|\([^()\n]*\))*\))*\)"
_BRACKETED = _TUPLE + r"|\{(?:'(?:[^\n{]|\{[^\n{}]*\})*)?\}$"


class Rows:
    """The rows of a text, with all cells in one list: far smaller than a list for each row.

    `remarks` has the comments by line. The lines in `kept` are rows, however they start.
    """

    def __init__(self, source: Source, kept: Container[int] = ()) -> None:
        stated = {None: ("#", "%", "//", "```"), "none": ()}
        self.marks = stated.get(source.comments, (str(source.comments),))
        self.separator = source.separator or self._find_separator(source)
        self.remarks: dict[int, str] = {}
        self.cells: list[str] = []
        widths, lines, previous = array("q"), array("q"), 0
        text = self._uncommented(_with_brackets_quoted(source.text, self.separator), kept)
        reader = csv.reader(text, delimiter=self.separator, skipinitialspace=True)
        try:
            for row in reader:
                if reader.line_num > previous + 1:
                    _check_closed(row, self.separator, previous + 1)
                previous = reader.line_num
                if any(row := list(map(str.strip, row))):
                    self.cells += row
                    widths.append(len(row))
                    lines.append(previous)
        except csv.Error as error:
            raise ValueError(f"line {previous + 1} cannot be split: {error}") from None
        if not self.cells:
            raise ValueError("the file is empty, or holds only comments (see --comments)")
        self.widths, self.lines = np.array(widths), np.array(lines)

    def first(self, count: int | None = None) -> list[list[str]]:
        """The first rows, or all."""
        ends = np.cumsum(self.widths[:count])
        return [self.cells[end - n : end] for end, n in zip(ends, self.widths, strict=False)]

    def could_be_label(self, cell: str) -> bool:
        """Whether a cell starts with a comment mark, but goes on as a name does: #1 or #rain."""
        return cell.startswith(self.marks) and cell.lstrip("".join(self.marks))[:1].isalnum()

    def _uncommented(self, text: str, kept: Container[int]) -> Iterator[str]:
        """Yield every line, blank where it is a comment."""
        separator, marks = self.separator, self.marks
        rest = r'\s[^"]*' if separator == " " else rf' [^\d"{re.escape(separator)}][^"]*'
        inline = re.compile(rf"(?<=[^\s,;])\s{{1,80}}(?:{'|'.join(map(re.escape, marks))}){rest}$")
        has_inline = any(f" {mark} " in text or f"\t{mark} " in text for mark in marks)
        for number, line in enumerate(_lines(text), 1):
            trimmed = line.strip()
            if trimmed.startswith(marks) and not (number in kept or FAILED_FORMULA.match(trimmed)):
                self.remarks[number], line, trimmed = trimmed, "", ""
            found = inline.search(trimmed) if has_inline else None
            if found and (separator == " " or separator not in found[0]):
                line = trimmed = line[: len(line) - len(line.lstrip()) + found.start()]
                if separator != " " and line[-1].isalpha():
                    doubt("a comment was cut from the end of a label (see --comments)")
            yield trimmed.replace("\t", " ").strip() if separator == " " else line

    def _find_separator(self, source: Source) -> str:
        content = (line.strip(" \n")[:20_000] for line in _lines(source.text))
        lines = (
            line for line in content if line.strip(" \t,;") and not line.startswith(self.marks)
        )
        sample = [re.sub(f'"[^"]*"|{_BRACKETED}', "quoted", x) for x in islice(lines, SAMPLE)]
        rows = {mark: [split_line(line, mark) for line in sample] for mark in "\t;|, "}
        regular = {mark: _regularity(rows[mark]) for mark in rows}
        best = max("\t;|,", key=regular.__getitem__)
        if not regular[best]:
            # One column of text may hold spaces, but then its rows are not split alike.
            return " " if regular[" "] else ";" if source.decimal == "," else ","
        if best == "\t":
            parts = (cell.split(" ") for row in rows[best] for cell in row)
            mixed = any(len(part) > 1 and all(map(is_number, part)) for part in parts)
            aligned = regular[" "] == 1 > regular[best]
            return " " if aligned or (mixed and regular[" "] > 0.9) else best
        words, last = [word for row in rows[" "] for word in row if "," in word], rows[" "][-1]
        if best == "," and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", x) for x in words):
            if len(last) > 2 or (len(last) == 2 and all(map(is_number, last))):
                return " "
            if source.decimal == ",":
                return " " if len(last) > 1 else ";"
        return best


def split_line(line: str, separator: str) -> list[str]:
    """Split one line into trimmed cells, without the empty ones at its end."""
    line = line.replace("\t", " ").strip() if separator == " " else line
    line = _with_brackets_quoted(line, separator)
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # one huge field: not the separator
        return [line]
    while row and not row[-1].strip():
        row.pop()
    return [cell.strip() for cell in row]


def _with_brackets_quoted(text: str, separator: str) -> str:
    """Make one cell of a tuple or a dict that fills a cell, whatever separators it holds."""
    if "(" not in text and "}" not in text:
        return text
    mark = r" \t" if separator == " " else re.escape(separator)
    cell = rf'(?m)"[^"\n]*"|(?<![^\n{mark}]) ?({_BRACKETED})(?= ?[{mark}]|$)'
    return re.sub(cell, lambda m: '"{}"'.format(m[1].replace('"', '""')) if m[1] else m[0], text)


def _lines(text: str) -> Iterator[str]:
    """Yield lines by the block, as StringIO takes four bytes for each character it holds."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from StringIO(text[start:end])
        start = end


def _regularity(rows: Sequence[list[str]]) -> float:
    """The share of rows that have the commonest width, or 0 if few rows are split at all."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(widths.values()) / len(rows) if widths and 2 * widths.total() >= len(rows) else 0.0


def _check_closed(row: list[str], separator: str, line: int) -> None:
    """Refuse a cell that has swallowed the rows after it."""
    for cell in row:
        if "\n" in cell and all(separator in part for part in cell.strip().split("\n")[1:]):
            raise ValueError(f"line {line} opens a quotation mark and does not close it")
