"""Time, memory and gap against N, with one column for each task."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullLocator

from benchmarks.solvers.cases import STRUCTURED, Outcome

# The best solver's gap is zero, which a logarithmic axis cannot show.
_LEAST = 1e-12
# None of these stands for a family.
_COLOURS = ("black", "goldenrod", "darkmagenta", "teal", "silver")
_QUANTITIES = {
    "cpu_time": "CPU time (s)",
    "peak_mb": "peak memory (MB)",
    "gap": f"gap to the best (at least {_LEAST:g})",
}


def draw(outcomes: Sequence[Outcome]) -> Figure:
    tasks = list(dict.fromkeys(outcome.name for outcome in outcomes))
    curves = defaultdict(list)
    for task, nodes, structured, table in outcomes:
        for trial in table:
            if trial.gap is not None:
                figures = [max(getattr(trial, name) or 0, _LEAST) for name in _QUANTITIES]
                name = STRUCTURED if trial.solver == structured else trial.solver
                curves[name, task].append([nodes, *figures])
    names = list(dict.fromkeys(name for name, _ in curves))
    figure = Figure((max(3 * len(tasks), 6), 7.5), layout="constrained")
    grid = figure.subplots(3, len(tasks), sharex="col", sharey="row", squeeze=False)
    handles = {}
    for (name, task), points in curves.items():
        (nodes, *columns), rank = np.transpose(points), names.index(name)
        for ax, values in zip(grid[:, tasks.index(task)], columns, strict=True):
            (handles[name],) = ax.loglog(nodes, values, "o-", color=_COLOURS[rank % len(_COLOURS)])
            ax.xaxis.set_minor_locator(NullLocator())
            ax.grid(alpha=0.3)
    for task, column in zip(tasks, grid.T, strict=True):
        sizes = [outcome.nodes for outcome in outcomes if outcome.name == task]
        column[0].set_title(task)
        column[-1].set(xlabel="nodes N", xticks=sizes, xticklabels=sizes)
    for ax, quantity in zip(grid[:, 0], _QUANTITIES.values(), strict=True):
        ax.set_ylabel(quantity)
    grid[1, 0].yaxis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=5)
    return figure
