"""Time, memory and gap against N, with one column for each task."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, NullLocator

from benchmarks.solvers.instances import SERIES
from benchmarks.solvers.isolation import TIME_LIMIT, Limits
from benchmarks.solvers.runner import STRUCTURED, Row
from benchmarks.solvers.tasks import TASKS
from evdesign._base.atomic import atomic_write

# The best solver's gap is zero, which a logarithmic axis cannot show.
_LEAST_GAP = 1e-12
_QUANTITIES = ("CPU time (s)", "peak memory (MB)", f"gap to the best (at least {_LEAST_GAP:g})")
_KEY: dict[str, dict[str, Any]] = {
    "first solve": {"marker": "o"},
    "repeat solve": {"linestyle": ":"},
    "catalogue problem": {"marker": "D", "linestyle": "", "fillstyle": "none"},
    "time limit": {"marker": "x", "linestyle": ""},
}


def write_plot(rows: Sequence[Row], limits: Limits, path: Path) -> None:
    with atomic_write(path) as stream:
        draw(rows, limits).savefig(stream, format="png", dpi=100)


def draw(rows: Sequence[Row], limits: Limits) -> Figure:
    tasks = list(dict.fromkeys(row.task for row in rows))
    colours = {name: f"C{index}" for index, name in enumerate(dict.fromkeys(map(_label, rows)))}
    figure = Figure((max(3.2 * len(tasks), 7), 8.5), layout="constrained")
    grid = figure.subplots(3, len(tasks), sharex="col", sharey="row", squeeze=False)
    for task, column in zip(tasks, grid.T, strict=True):
        own = [row for row in rows if row.task == task and row.nodes]
        for name, colour in colours.items():
            _draw_solver(column, [row for row in own if _label(row) == name], colour, limits)
        structured = TASKS[task].structured or "none"
        column[0].set_title(f"{TASKS[task].title} (structured: {structured})", fontsize=11)
        column[-1].set_xlabel("nodes N")
    for ax in grid.flat:
        if not ax.has_data():  # an empty axis has no positive range for a logarithmic scale
            ax.update_datalim([(10, 1)], updatey=not any(map(Axes.has_data, _beside(ax))))
        ax.set_xscale("log", base=2)
        ax.set_yscale("log")
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(NullLocator())
        ax.grid(alpha=0.3)
    grid[1, 0].yaxis.set_major_formatter(LogFormatter())
    grid[1, 0].yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
    for ax, quantity in zip(grid[:, 0], _QUANTITIES, strict=True):
        ax.set_ylabel(quantity)
    handles = [Line2D([], [], color=colour, label=name) for name, colour in colours.items()]
    handles += [Line2D([], [], color="0.3", label=name, **style) for name, style in _KEY.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=2 * max(len(tasks), 2))
    return figure


def _beside(ax: Axes) -> list[Axes]:
    return ax.get_shared_y_axes().get_siblings(ax)


def _label(row: Row) -> str:
    return STRUCTURED if row.solver == TASKS[row.task].structured else row.solver


def _draw_solver(column: Sequence[Axes], rows: Sequence[Row], colour: str, limits: Limits) -> None:
    def line(ax: Axes, chosen: Sequence[Row], field: str, key: str, least: float = 1e-6) -> None:
        values = [(row.nodes, getattr(row, field)) for row in chosen]
        points = [(nodes, max(value, least)) for nodes, value in values if value is not None]
        if points:
            ax.plot(*zip(*points, strict=True), color=colour, markersize=4, **_KEY[key])

    solved = [row for row in rows if row.first_cpu_s is not None]
    series = [row for row in solved if row.problem == SERIES]
    filed = [row for row in solved if row.problem != SERIES]
    for chosen, key in (series, "first solve"), (filed, "catalogue problem"):
        line(column[0], chosen, "first_cpu_s", key)
        line(column[1], chosen, "peak_mb", key)
        line(column[2], chosen, "gap", key, _LEAST_GAP)
    line(column[0], series, "repeat_cpu_s", "repeat solve")
    for row in rows:
        if row.status == TIME_LIMIT and row.nodes:
            column[0].plot(row.nodes, limits.seconds, color=colour, **_KEY["time limit"])
