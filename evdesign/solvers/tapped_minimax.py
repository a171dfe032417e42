"""The worst-case ``tev`` optimiser: the weights of `SoftMax` on the gradients of `Cascade`."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.fitting.corridor import Corridor, side_by_side
from evdesign.fitting.rows import Cost
from evdesign.solvers.cascade import Cascade
from evdesign.solvers.curvature import Mapper
from evdesign.solvers.lbfgs import descend
from evdesign.solvers.minimax import Progress, pursue, rounding_ratio
from evdesign.solvers.search import Search, Shrunk
from evdesign.solvers.softmax import SoftMax

NEAR_BOUND = 1.002
"""A ratio within this factor of its bound has reached it."""

_STEPS_A_ROUND = 50
# A step costs more than one of least squares does, and the ratio settles in fewer.
_BUDGET_SHARE = 0.5
# The search has stalled when this many rounds take less than this share off the ratio.
_PATIENCE, _LEAST_GAIN = 5, 2e-3


class WorstCascade:
    """The stand-in for the worst ratio of all targets, as a function of `Cascade`'s weights.

    The read-out of target t is stored over `units[t]`, so that all weights can be near 1.
    """

    def __init__(
        self,
        support: Sparse,
        corridors: Sequence[Corridor],
        units: Array,
        memory: Array,
        mapper: Mapper,
    ) -> None:
        self._support, self._memory, self._mapper = support, memory, mapper
        self._corridor = side_by_side(corridors)
        self._inputs = np.array([each.inputs for each in corridors]) * units[:, None, None]
        self._soft = SoftMax(self._corridor, sharpness=5.0, growth=1.1, margin_cost=2e-3)
        self._errors = -self._corridor.wanted
        # Against a target of zero, the errors that reach the measure are the filters themselves.
        nothing = np.zeros(self._inputs.shape, self._corridor.wanted.dtype)
        self._cascade = self._cascade_of(nothing, Cost(), self._measure)

    def solve(
        self,
        start: Array,
        decay: float,
        search: Search,
        steps: float,
        settle: bool,
        bound: float = 0.0,
    ) -> Progress:
        """Minimise the worst ratio, within the budget of least squares, which is `steps`.

        No filter is below `bound`.
        """
        most_rounds = max(_BUDGET_SHARE * steps / _STEPS_A_ROUND, 2 * _PATIENCE)
        rounding = rounding_ratio(self._corridor)

        def verdict(log: list[tuple[float, float]]) -> str | None:
            ratio = log[-1][0]
            if ratio <= rounding:
                return "exact"
            if ratio <= NEAR_BOUND * bound:
                return "at the bound"
            if len(log) > most_rounds:
                return "step limit"
            gain = log[-1 - _PATIENCE][0] / ratio if len(log) > _PATIENCE else np.inf
            # Gains shrink as it goes, so a pace that is too slow now will stay so.
            hopeless = settle and np.log(gain) * (most_rounds - len(log)) < _PATIENCE * np.log(
                ratio
            )
            return "stalled" if hopeless or gain < 1 + _LEAST_GAIN else None

        return pursue(self._rounds(start, decay, search.deadline), search, verdict, settle)

    def _rounds(self, point: Array, decay: float, deadline: Deadline) -> Iterator[Progress]:
        """Yield the start, and then the best after each change of the weights."""
        best, rounding = None, rounding_ratio(self._corridor)
        while True:
            self._errors = -self._corridor.wanted  # a filter of zeros is never measured
            self.evaluate(point)
            errors = self._errors
            factor, ratio = self._corridor.capped(errors)
            if best is not None:
                self._soft.reweigh(errors)
            if best is None or ratio < best.ratio:
                best = Progress(np.concatenate([point[:, :1], factor * point[:, 1:]], 1), ratio)
            yield best
            self._soft.aim_at(max(self._corridor.norms(errors)[0].max(), rounding))
            steps = descend(Shrunk(self, decay), point)
            for point, _ in islice(steps, _STEPS_A_ROUND):  # noqa: B007
                if deadline.passed:
                    break

    def evaluate(self, point: Array) -> tuple[float, Array]:
        return self._cascade.evaluate(point)

    def preconditioner(self, point: Array, cost: float) -> Callable[[Array], Array]:
        """That of least squares with the present weights."""
        count = len(self._inputs)
        colour = self._soft.coloured(np.hstack(list(self._inputs))) / count**0.5
        wanted = self._soft.coloured(self._corridor.wanted) / count
        weighted = self._cascade_of(np.array([wanted] * count), Cost(colour=colour))
        return weighted.preconditioner(point, min(cost, weighted.energy))

    def _measure(self, filters: Array) -> tuple[float, Array]:
        self._errors = np.hstack(list(filters @ self._inputs)) - self._corridor.wanted
        if not energy(self._errors) < 1e100:  # a wild trial step, which the line search rejects
            return np.inf, np.zeros_like(filters)
        cost, slope = self._soft(self._errors)
        slopes = np.array(np.hsplit(slope, len(filters)))
        return cost, slopes @ self._inputs.conj().swapaxes(1, 2)

    def _cascade_of(
        self,
        wanted: Array,
        cost: Cost,
        measure: Callable[[Array], tuple[float, Array]] | None = None,
    ) -> Cascade:
        return Cascade(
            self._support, wanted, self._memory, cost,
            tapped=True, measure=measure, mapper=self._mapper,
        )  # fmt: skip
