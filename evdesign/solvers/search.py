"""Run an iterative design: its progress bar, when it stops, and the best point so far."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import takewhile
from typing import Any, Protocol, Self, TypeVar

import numpy as np

from evdesign._base.progress import Deadline, progress_bar
from evdesign._base.threads import cores, single_threaded_blas
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.solvers.curvature import Mapper
from evdesign.solvers.lbfgs import Objective, descend

ROUNDING = 1e-28
"""An NSE below this is rounding error."""
NEAR_BOUND = 1e-4
"""A design this close to the locality bound, relatively, has reached it."""
DECAY = 10.0
"""How hard ``tev`` holds its weights near 1: see `Shrunk`."""

# Without a time limit, the steps are counted so that a design stays reproducible: about this
# many multiplications by a weight in all, within these limits.
_WORK, _FEWEST_STEPS, _MOST_STEPS = 1.2e10, 300, 5000
_THREADS_ABOVE = 128

Step = TypeVar("Step")


class Fit(Objective, Protocol):
    """An objective that is the error on a target of this `energy`."""

    energy: float


class Shrunk:
    """An objective times exp(decay·mean |weight|²).

    On a logarithmic scale this is a ridge. It stops weights from growing for a marginal gain,
    yet leaves an exact solution exact.
    """

    def __init__(self, inner: Objective, decay: float) -> None:
        self._inner, self._decay = inner, decay

    def factor(self, point: Array) -> float:
        return math.exp(min(self._decay * energy(point) / point.size, 200))

    def evaluate(self, point: Array) -> tuple[float, Array]:
        cost, gradient = self._inner.evaluate(point)
        factor = self.factor(point)
        with np.errstate(over="ignore", invalid="ignore"):  # the line search rejects such a step
            return factor * cost, factor * (gradient + cost * self._decay / point.size * point)

    def preconditioner(self, point: Array, cost: float) -> Callable[[Array], Array]:
        factor = self.factor(point)
        inverse = self._inner.preconditioner(point, cost / factor)
        return lambda gradients: inverse(gradients) / factor


class Search:
    """The best point over several runs, which share one budget.

    Errors are relative to the target's energy, and include `floor`, the part out of reach.
    A design that keeps its own best point takes its steps from `steps`, inside ``with search:``,
    which absorbs Ctrl-C.

    Attributes
    ----------
    point, error
        The best so far.
    history : list of float
        The best error after each step.
    status : str
        Why the search ended, or "stalled" while another run may follow.
    """

    def __init__(
        self,
        label: str,
        deadline: Deadline,
        progress: bool | None,
        floor: float = 0.0,
        tolerance: float | None = None,
        rival: float = math.inf,
    ) -> None:
        """The search does not stop early while it is behind `rival`, another design's error."""
        self._label, self.deadline, self._progress = label, deadline, progress
        self._floor, self._tolerance, self._rival = floor, tolerance, rival
        self.point: Any = np.empty(0)
        self.error = math.inf
        self.history: list[float] = []
        self.status = "stalled"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        interrupted = kind is not None and issubclass(kind, KeyboardInterrupt)
        if interrupted:
            self.status = "interrupted"
        return interrupted

    @property
    def stopped(self) -> str | None:
        """Why the search must end, if it must."""
        return self.status if self.finished else None

    @property
    def finished(self) -> bool:
        return self.status != "stalled"

    @property
    def may_go_on(self) -> bool:
        """Whether a further run, with steps of its own, could still help."""
        return self.status in ("stalled", "step limit")

    @property
    def is_behind(self) -> bool:
        """Whether it has taken a step, and the rival is still the better."""
        return bool(self.history) and self.error > self._rival

    def is_late(self) -> bool:
        """Whether the time is up, which then ends the search."""
        if self.deadline.passed and not self.finished:
            self.status = "time limit"
        return self.deadline.passed

    def punctual(self, mapper: Mapper) -> Mapper:
        """A `map` that gives up a step when the time is up. On a large graph one step is long."""

        def run(work: Callable[[Any], Any], piece: Any) -> Any:
            if self.deadline.passed:
                raise TimeoutError
            return work(piece)

        return lambda work, pieces: mapper(partial(run, work), pieces)

    def steps(self, steps: Iterable[Step], label: str | None = None) -> Iterator[Step]:
        """Pass on the first step, and later ones while there is time."""
        with progress_bar(label or self._label, self._progress, unit="step") as bar:
            for step in steps:
                yield step
                bar.update()
                if self.is_late():
                    return

    def descent(self, cascade: Fit, start: Array, decay: float) -> Iterator[tuple[Array, float]]:
        """The optimiser's points from `start` on, with their errors."""
        objective = Shrunk(cascade, decay)
        for point, cost in descend(objective, start):
            reachable = cost / objective.factor(point) / cascade.energy
            yield point, self._floor + (1 - self._floor) * reachable

    def follow(
        self,
        steps: Iterable[tuple[Any, float]],
        budget: float,
        patience: int = 200,
        least_gain: float = 2e-3,
    ) -> None:
        """Take `steps` until the search has taken `budget` in all, or until they stall.

        They have stalled when `patience` of them take less than `least_gain` off their error.
        """
        lows: list[float] = []
        total = None if math.isinf(budget) else int(budget)
        try:
            with progress_bar(self._label, self._progress, total, "step") as bar:
                bar.update(len(self.history))
                for point, error in steps:
                    if error < self.error:
                        self.point, self.error = point, error
                    self.history.append(self.error)
                    lows.append(min([error, *lows[-1:]]))
                    bar.set_postfix_str(f"error {self.error:.2e}", refresh=False)
                    bar.update()
                    self.status = self._verdict(budget)
                    stalled = len(lows) > patience and (
                        lows[-1] > (1 - least_gain) * lows[-1 - patience]
                    )
                    if self.finished or stalled:
                        return
            if self.error < 1e4 * ROUNDING:  # no step helped, because nothing is left
                self.status = "exact"
        except TimeoutError:
            self.status = "time limit"
        except KeyboardInterrupt:
            if not self.history:
                raise
            self.status = "interrupted"

    def _verdict(self, budget: float) -> str:
        early = early_stop(self.error, self._floor, self._tolerance)
        if early and (early == "exact" or not self.is_behind):
            return early
        if self.deadline.passed:
            return "time limit"
        return "step limit" if len(self.history) >= budget else "stalled"


def until(deadline: Deadline, steps: Iterable[Step]) -> Iterator[Step]:
    """One run's turn, which ends without ending the search."""
    return takewhile(lambda _: not deadline.passed, steps)


def early_stop(error: float, floor: float, tolerance: float | None) -> str | None:
    """The reason why this error is good enough, if it is."""
    if error <= ROUNDING:
        return "exact"
    if error <= (1 + NEAR_BOUND) * floor:
        return "at the bound"
    # The margin covers the rounding by which the runtime's NSE differs from the optimiser's.
    return "tolerance met" if tolerance is not None and error <= 0.99 * tolerance else None


def step_budget(work: int, time_limit: float | None) -> float:
    """How many steps a design of `work` = weights × columns may take. A time limit lifts this."""
    if time_limit is not None:
        return math.inf
    return int(np.clip(_WORK / work, _FEWEST_STEPS, _MOST_STEPS))


def lazy_walk(support: Sparse, rounds: int, dtype: np.dtype, random: np.random.Generator) -> Array:
    """Diffusion weights, (rounds, entries), that average each node with those it hears.

    A little noise parts twin nodes, which gradients alone would keep alike for ever.
    """
    rows, columns = support.tocoo().coords
    heard = np.diff(support.indptr)[rows] - 1
    moved = np.where(heard > 0, 0.85, 0.0)
    walk = np.where(rows == columns, 1 - moved, moved / np.maximum(heard, 1))
    jitter = random.standard_normal((2, rounds, support.nnz))
    return walk * (1 + 0.1 * (jitter[0] + 1j * jitter[1] if dtype.kind == "c" else jitter[0]))


@contextmanager
def workers(nodes: int) -> Iterator[Mapper]:
    """A `map` over all cores, where the graph is large enough to gain from them."""
    with single_threaded_blas(), ThreadPoolExecutor(cores()) as pool:
        yield pool.map if nodes > _THREADS_ABOVE else map
