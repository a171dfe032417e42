"""The solvers of a benchmark, side by side."""

import numpy as np
from matplotlib.axes import Axes

from evdesign.benchmarking import Benchmark, Trial
from evdesign.plot._style import axes
from evdesign.result import scientific

# Greys and a gold, since the other colours stand for families.
_BARS = {
    "compile": ("compile_time", "0.75"),
    "solve": ("solve_time", "0.3"),
    "second solve": ("second_time", "goldenrod"),
}
_BAR_HEIGHT = 0.26


def solvers(benchmark: Benchmark, ax: Axes | None = None) -> Axes:
    """The times of each solver as bars, beside its peak memory, its NSE and its gap.

    Parameters
    ----------
    benchmark : Benchmark
    ax : matplotlib.axes.Axes, optional
    """
    if not len(benchmark):
        raise ValueError("there are no solvers to plot")
    ax, places = axes(ax), np.arange(len(benchmark))
    drawn: list[float] = []
    for offset, (label, (field, colour)) in enumerate(_BARS.items(), -1):
        times = np.array([getattr(trial, field) or np.nan for trial in benchmark])
        if (known := np.isfinite(times)).any():
            centres = places[known] + offset * _BAR_HEIGHT
            ax.barh(centres, times[known], _BAR_HEIGHT, color=colour, label=label)
            drawn.extend(times[known])
    least = 10 ** np.floor(np.log10(min(drawn, default=1) / 2))
    ax.set(xlim=(least, 1.5 * max(drawn, default=1)), ylim=(len(benchmark) - 0.5, -0.5))
    ax.set(xscale="log", xlabel="time (s)", axisbelow=True)
    ax.set_yticks(places, [trial.name for trial in benchmark])
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(places, list(map(_outcome, benchmark)), fontsize="small")
    beside.tick_params(length=0)
    ax.grid(axis="x", alpha=0.3)
    if drawn:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def _outcome(trial: Trial) -> str:
    if trial.error is None or trial.gap is None:
        return trial.status
    memory = f", {trial.peak_mb:.0f} MB" if trial.peak_mb else ""
    name = "NSE" if trial.expected_nse is None else "expected NSE"
    return f"{trial.status}{memory}\n{name} {scientific(trial.error)}, gap {scientific(trial.gap)}"
