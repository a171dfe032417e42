"""Run every solver on every problem, one at a time, and make a row of each outcome."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from benchmarks.solvers.instances import SERIES, Source
from benchmarks.solvers.isolation import OUT_OF_MEMORY, TIME_LIMIT, Limits, run_isolated
from benchmarks.solvers.measure import measure
from benchmarks.solvers.tasks import TASKS, Instance

STRUCTURED = "structured"
"""Stands for each task's own solver in a list of solvers."""

# Where a problem is solved exactly, the ratio of two rounding errors would say nothing.
_LEAST_OBJECTIVE = 1e-12
_FEASIBLE = 1e-9


@dataclass(frozen=True)
class Row:
    """One solver on one problem. The fields are the columns of the CSV; None is an empty cell."""

    task: str
    problem: str
    nodes: int | None
    order: int | None
    solver: str
    status: str = "skipped"
    repeat_status: str | None = None
    compile_cpu_s: float | None = None
    first_cpu_s: float | None = None
    repeat_cpu_s: float | None = None
    compile_wall_s: float | None = None
    first_wall_s: float | None = None
    repeat_wall_s: float | None = None
    peak_mb: float | None = None
    objective: float | None = None
    gap: float | None = None
    violation: float | None = None
    raw_violation: float | None = None
    note: str = ""


def run(sources: Iterable[Source], solvers: Sequence[str], limits: Limits) -> Iterator[list[Row]]:
    """Yield the rows of one task on one problem at a time."""
    given_up: dict[tuple[str, str], tuple[int, str]] = {}
    for source in sources:
        try:
            instance = source.load()
        except (ImportError, OSError, TypeError, ValueError) as error:
            for task in source.tasks:
                names = _solvers_of(task, solvers)
                yield [Row(task, source.name, None, None, name, note=str(error)) for name in names]
            continue
        nodes = instance.shift.nodes
        for task in source.tasks:
            rows = []
            for solver in _solvers_of(task, solvers):
                order = None if task == "prony" else instance.order
                row = Row(task, source.name, nodes, order, solver)
                too_large, limit = given_up.get((task, solver), (nodes, ""))
                if nodes > too_large:
                    rows.append(replace(row, note=f"{limit} at {too_large} nodes"))
                    continue
                rows.append(row := _measured(row, instance, limits))
                # Only the series says how cost grows with N. A catalogue problem may just be hard.
                outcome = row.repeat_status or row.status
                if source.name == SERIES and outcome in (TIME_LIMIT, OUT_OF_MEMORY):
                    given_up[task, solver] = nodes, outcome
            yield with_gaps(rows)


def with_gaps(rows: Sequence[Row]) -> list[Row]:
    """Compare each objective with the best feasible one. A lone answer has no gap."""
    answered = [(row.objective, row.violation or 0) for row in rows if row.objective is not None]
    feasible = [objective for objective, violation in answered if violation <= _FEASIBLE]
    if len(answered) < 2 or not feasible:
        return list(rows)
    best = min(feasible)
    unit = max(best, _LEAST_OBJECTIVE)
    return [
        row if row.objective is None else replace(row, gap=(row.objective - best) / unit)
        for row in rows
    ]


def _solvers_of(task: str, solvers: Sequence[str]) -> list[str]:
    own = TASKS[task].structured
    names = (own if name.lower() in (STRUCTURED, own) else name.upper() for name in solvers)
    return list(dict.fromkeys(name for name in names if name))


def _measured(row: Row, instance: Instance, limits: Limits) -> Row:
    figures = run_isolated(partial(measure, row.task, instance, row.solver), limits)
    if "stopped" in figures:  # it belongs to the solve that was under way
        figures["repeat_status" if "status" in figures else "status"] = figures.pop("stopped")
    return replace(row, **figures)
