"""What a benchmark returns."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from math import isfinite
from typing import Any

from evdesign.result import scientific

# Where a problem is solved exactly, the ratio of two rounding errors would say nothing.
_LEAST_OBJECTIVE = 1e-12


@dataclass(frozen=True, kw_only=True)
class Trial:
    """One solver on the problem. A figure that was not reached is None. Times are in seconds.

    Attributes
    ----------
    solver : str
        The name that was asked for.
    used : str
        The solver that gave the filter, which tells what ``"auto"`` chose.
    status : str
        That of the design. Without a filter it is ``refused``, ``infeasible``, ``failed``,
        ``time limit`` or ``out of memory``, and `note` has the cause.
    time, cpu_time : float
        The whole call of `evdesign.design`, by the clock and summed over the cores.
    compile_time, solve_time : float
        The part of `time` in which CVXPY compiled, and the rest.
    second_time : float
        A second solve. A CVXPY solver has a new target for its compiled problem.
    peak_mb : float
        The peak resident memory of the first solve, with Python and its libraries.
    order : int
    nse, expected_nse : float
        As in `Result`. The table shows the expected one for lossy links.
    objective : float
        What the design minimises, worked out from the returned filter.
    gap : float
        (objective − best) / best, where best is the least objective of all the solvers.
    note : str
    """

    solver: str
    used: str | None = None
    status: str
    time: float | None = None
    cpu_time: float | None = None
    compile_time: float | None = None
    solve_time: float | None = None
    second_time: float | None = None
    peak_mb: float | None = None
    order: int | None = None
    nse: float | None = None
    expected_nse: float | None = None
    objective: float | None = None
    gap: float | None = None
    note: str = ""

    @property
    def name(self) -> str:
        """The solver, with the one that ran in its place, as in ``auto (direct)``."""
        return self.solver if self.used in (None, self.solver) else f"{self.solver} ({self.used})"

    @property
    def error(self) -> float | None:
        """The error that the user gets: `expected_nse` on lossy links, and otherwise `nse`."""
        return self.nse if self.expected_nse is None else self.expected_nse

    def to_dict(self) -> dict[str, Any]:
        """The figures as plain values, ready for JSON or a data frame."""
        return asdict(self)


class Benchmark:
    """One `Trial` for each solver. Print it for a table.

    Index it by a solver's name or by position, or iterate over it.

    Attributes
    ----------
    left_out : dict
        For each installed solver that does not fit the problem, the reason.
    """

    def __init__(self, trials: Iterable[Trial], left_out: Mapping[str, str] | None = None) -> None:
        self._trials = _with_gaps(list(trials))
        self.left_out = dict(left_out or {})

    def __getitem__(self, key: int | str) -> Trial:
        if not isinstance(key, str):
            return self._trials[key]
        for trial in self:
            if trial.solver.lower() == key.lower():
                return trial
        raise KeyError(key)

    def __iter__(self) -> Iterator[Trial]:
        return iter(self._trials)

    def __len__(self) -> int:
        return len(self._trials)

    def __repr__(self) -> str:
        error = "expected NSE" if any(trial.expected_nse is not None for trial in self) else "NSE"
        titles = ["solver", "status", "compile s", "solve s", "second s", "peak MB", error, "gap"]
        rows = [titles, *map(_cells, self)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map("{:{}{}}".format, row, "<<>>>>>>", widths)).rstrip() for row in rows]
        notes = [f"{trial.solver}: {trial.note}" for trial in self if trial.note]
        notes += [f"{solver} is left out: {reason}" for solver, reason in self.left_out.items()]
        return "\n".join([*lines, *(f"note: {note}" for note in notes)])


class BenchmarkInterrupted(KeyboardInterrupt):
    """Ctrl-C stopped a benchmark. `benchmark` has the solvers that had finished."""

    def __init__(self, benchmark: Benchmark) -> None:
        super().__init__("the benchmark was interrupted; its rows so far are in .benchmark")
        self.benchmark = benchmark


def _with_gaps(trials: list[Trial]) -> list[Trial]:
    objectives = [trial.objective for trial in trials if trial.objective is not None]
    best = min(filter(isfinite, objectives), default=0.0)
    unit = max(abs(best), _LEAST_OBJECTIVE)
    return [
        trial if trial.objective is None else replace(trial, gap=(trial.objective - best) / unit)
        for trial in trials
    ]


def _cells(trial: Trial) -> list[str]:
    times = trial.compile_time, trial.solve_time, trial.second_time
    return [
        trial.name,
        trial.status,
        *(f"{seconds:.3f}" if seconds else "-" for seconds in times),
        "-" if trial.peak_mb is None else f"{trial.peak_mb:.0f}",
        *("-" if error is None else scientific(error) for error in (trial.error, trial.gap)),
    ]
