"""Where the problems come from: a series of growing graphs, and the catalogue."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import evdesign as ev
from benchmarks.solvers.tasks import TASKS, Instance
from evdesign.fitting.goal import Goal

SERIES = "sensor"


class Source(NamedTuple):
    """A named problem and its tasks. `load` raises if the problem's inputs are missing or bad."""

    name: str
    tasks: Sequence[str]
    load: Callable[[], Instance]


def growing(tasks: Sequence[str], sizes: Iterable[int] | None = None) -> Iterator[Source]:
    """Low-pass filters on ever larger sensor graphs. By default each task has its own sizes."""
    for task in tasks:
        for nodes in sorted(set(sizes or TASKS[task].sizes)):
            yield Source(SERIES, [task], partial(sensor_instance, nodes))


def sensor_instance(nodes: int) -> Instance:
    # On the smallest graphs six neighbours would join every pair, and any target would be exact.
    graph = ev.generators.sensor(nodes, min(6, 1 + nodes // 4))
    return _instance(ev.Shift.from_adjacency(graph), ev.targets.lowpass(0.25))


def catalogue(tasks: Sequence[str], paths: Iterable[Path]) -> Iterator[Source]:
    """The graph and the target of each problem file, with its order, l1 and delta if it has any."""
    return (Source(path.stem, tasks, partial(_filed_instance, path)) for path in paths)


def _filed_instance(path: Path) -> Instance:
    problem = ev.load_problem(path)
    settings = problem.settings
    given = {name: settings[name] for name in ("order", "l1", "delta") if name in settings}
    return _instance(problem.shift, problem.target, **given)


def _instance(shift: ev.Shift, target: Any, **settings: Any) -> Instance:
    # Forming the target caches the eigenvectors on the shift. They would count as solver memory.
    return Instance(shift, Goal(deepcopy(shift), target).matrix, **settings)
