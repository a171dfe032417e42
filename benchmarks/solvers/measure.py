"""Take the figures of one case, in the process that runs it."""

import gc
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from unittest import mock

import cvxpy as cp

from benchmarks.solvers.instances import sensor_instance
from benchmarks.solvers.tasks import TASKS, Instance


@dataclass
class Stopwatch:
    """The CPU and wall seconds spent inside `running`, in all."""

    cpu: float = 0.0
    wall: float = 0.0

    @contextmanager
    def running(self) -> Iterator[None]:
        cpu, wall = time.process_time(), time.perf_counter()
        yield
        self.cpu += time.process_time() - cpu
        self.wall += time.perf_counter() - wall

    def figures(self, stage: str) -> dict[str, float]:
        return {f"{stage}_cpu_s": self.cpu, f"{stage}_wall_s": self.wall}


def measure(task_name: str, instance: Instance, solver: str) -> Iterator[dict[str, Any]]:
    """Yield the figures of the first solve, then of the repeat: a limit may come between them."""
    gc.freeze()  # a collection over all that is imported takes longer than a small solve
    _warm_up(task_name, solver)
    task = TASKS[task_name](instance, solver)
    compiling, first, repeat = Stopwatch(), Stopwatch(), Stopwatch()
    with _compiler_timed(compiling), first.running():
        with compiling.running():
            task.build()
        result = task.solve()
    yield {
        "status": result.status,
        **(compiling.figures("compile") if solver != task.structured else {}),
        **first.figures("first"),
        "objective": task.objective(result.filter),
        "violation": task.violation(result.filter),
        "raw_violation": task.raw_violation(),
    }
    with repeat.running():
        result = task.solve_again()
    yield {"repeat_status": result.status, **repeat.figures("repeat")}


def _warm_up(task_name: str, solver: str) -> None:
    """Imports on first use take longer than a small problem does."""
    task = TASKS[task_name](sensor_instance(4), solver)
    task.build()
    task.solve()


@contextmanager
def _compiler_timed(watch: Stopwatch) -> Iterator[None]:
    """CVXPY reports its compile time by the wall clock only, so time the call that compiles."""
    compile_problem = cp.Problem.get_problem_data

    def timed(*arguments: Any, **keywords: Any) -> Any:
        with watch.running():
            return compile_problem(*arguments, **keywords)

    with mock.patch.object(cp.Problem, "get_problem_data", timed):
        yield
