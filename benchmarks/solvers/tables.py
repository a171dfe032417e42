"""The rows as CSV, and as the Markdown table that is printed."""

import csv
import io
from collections.abc import Iterable, Sequence
from dataclasses import astuple, fields
from pathlib import Path

from benchmarks.solvers.instances import SERIES
from benchmarks.solvers.runner import Row
from evdesign._base.atomic import atomic_write

_TITLES = (
    "Task", "Problem", "N", "Solver", "Status", "Compile", "First", "Repeat", "MB", "Gap",
    "Violation", "Raw violation",
)  # fmt: skip
_NOTABLE_GAP = 1e-4


def write_csv(rows: Iterable[Row], path: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(field.name for field in fields(Row))
    writer.writerows(map(astuple, rows))
    with atomic_write(path) as stream:
        stream.write(text.getvalue().encode())


def markdown_head(titles: Sequence[str] = _TITLES) -> str:
    return f"{_line(titles)}\n{'|---' * len(titles)}|"


def markdown_line(row: Row) -> str:
    """One line of the table, with CPU seconds."""
    repeat = _seconds(row.repeat_cpu_s) or row.repeat_status or ""
    if row.repeat_cpu_s is not None and row.repeat_status != row.status:
        repeat += f" ({row.repeat_status})"
    cells = [
        row.task, row.problem, str(row.nodes or ""), row.solver, row.status,
        _seconds(row.compile_cpu_s), _seconds(row.first_cpu_s), repeat,
        "" if row.first_cpu_s is None else f"{row.peak_mb:.0f}",
        *map(_error, (row.gap, row.violation, row.raw_violation)),
    ]  # fmt: skip
    return _line(cells)


def catalogue_digest(rows: Iterable[Row]) -> str:
    """The first solves in one Markdown table, with a column for each problem of the catalogue."""
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for row in rows:
        if row.problem != SERIES:
            cells.setdefault((row.task, row.solver), {})[row.problem] = _digest_cell(row)
    if not cells:
        return ""
    head = markdown_head(["Task", "Solver", *next(iter(cells.values()))])
    return "\n".join([head, *(_line([*case, *own.values()]) for case, own in cells.items())])


def _digest_cell(row: Row) -> str:
    if row.first_cpu_s is None:
        return row.status
    is_behind = row.gap is not None and row.gap >= _NOTABLE_GAP
    return _seconds(row.first_cpu_s) + (f" ({_error(row.gap)})" if is_behind else "")


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _seconds(value: float | None) -> str:
    return "" if value is None else f"{float(f'{value:.2g}'):g}"


def _error(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.0e}".replace("e-0", "e-").replace("e+0", "e+") if value else "0"
