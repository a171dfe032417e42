"""A ``tev`` design's view of its weights: as one array, as filters, and as a score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from evdesign._base.types import Array
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_draft
from evdesign.fitting.rows import Cost, RowProblems
from evdesign.fitting.scoring import Draft
from evdesign.fitting.starts import as_weights, check_rounds, support_values
from evdesign.result import Result
from evdesign.solvers.block import solve_rows
from evdesign.solvers.cascade import Cascade
from evdesign.solvers.curvature import Mapper


class Tapped(NamedTuple):
    """The weights as `Cascade` takes them, for targets of unit size, and the memory terms."""

    point: Array
    memory: Array


@dataclass(frozen=True, eq=False)
class Candidate:
    """Weights, their drafts, and the mean over the targets of the relative objective."""

    tapped: Tapped
    drafts: list[Draft]
    score: float

    def finish(self, status: str, history: Sequence[float], *notes: str) -> "Candidate":
        fields: dict[str, Any] = {"status": status, "history": tuple(history), "notes": notes}
        return replace(self, drafts=[replace(draft, **fields) for draft in self.drafts])


class TappedTask:
    """The targets and the options of one ``tev`` design."""

    def __init__(self, goals: Sequence[Goal], options: Options) -> None:
        self.goals, self.options, self.shift = goals, options, goals[0].shift
        self.dtype = np.result_type(*{goal.dtype for goal in goals})
        self.mapper: Mapper = map
        self._cost = Cost.of(self.shift.nodes, options.ridge, options.noise, options.covariance)
        self._energies = np.array([energy(self._cost.coloured(goal.matrix)) for goal in goals])
        if not self._energies.all():
            raise ValueError("the target is all zero on signals of this covariance")
        # Equal energies weight the targets alike. A gain of 1 lets all weights be near 1.
        sizes = np.sqrt(self._energies)
        gains = [np.linalg.norm(goal.matrix, 2) for goal in goals]
        self._units = sizes * max(gains / sizes)
        self._uses_cone = options.needs_cone_solver or options.solver != "auto"

    @property
    def is_plain(self) -> bool:
        """Whether the objective is the error alone, and needs no cone solver."""
        return not (self._uses_cone or self._cost.ridge or self._cost.noise)

    @property
    def targets(self) -> Array:
        """A new array of the targets, each of unit size."""
        return (
            np.array([goal.matrix for goal in self.goals], self.dtype) / self._units[:, None, None]
        )

    def floor(self, order: int) -> float:
        """The share of the objective that no filter of this order can remove."""
        if self._cost.colour is not None:
            return 0.0
        return float(np.mean([goal.bound(order) for goal in self.goals]))

    def cascade(self, memory: Array, hold_readout: bool = False) -> Cascade:
        targets, order = self.targets, len(memory)
        if self._cost.colour is None and self.floor(order) < 1:
            targets *= self.shift.hops <= order  # keep the part out of reach out of the rounding
        return Cascade(
            self.shift.support,
            self._cost.coloured(targets),
            memory,
            self._cost,
            tapped=True,
            hold_readout=hold_readout,
            mapper=self.mapper,
        )

    def unpack(self, filters: Sequence[Any]) -> Tapped:
        """The weights of filters that share their diffusion."""
        diffusion = support_values(self.shift, filters[0].diffusion, "initial")
        readouts = [
            support_values(self.shift, each.readout, "initial") / unit
            for each, unit in zip(filters, self._units, strict=True)
        ]
        point = np.stack([np.pad(diffusion, [(0, 1), (0, 0)]), *readouts], axis=1)
        return Tapped(point.astype(np.result_type(point, self.dtype)), np.r_[filters[0].memory, 0])

    def read_start(self, initial: object, order: int) -> Tapped:
        """A ``tev`` or ``cev`` filter starts as it is. Bare matrices are Φ_1 … Φ_{K−1}."""
        if isinstance(initial, Result):
            initial = initial.filter
        if isinstance(initial, FIRFilter):
            if not initial.readout or len(initial.taps):
                raise ValueError(f"initial must be a 'tev' or 'cev' filter, got {initial.family!r}")
            start = self.unpack([initial] * len(self.goals))
            if self.options.noise and start.memory.any():
                raise ValueError("with noise, initial must be a 'tev' filter without memory terms")
        else:
            diffusion = support_values(self.shift, initial, "initial")
            point: Array = np.pad(diffusion[:, None], [(0, 1), (0, len(self.goals)), (0, 0)])
            start = Tapped(point, np.zeros(len(point)))
        check_rounds(len(start.memory), order)
        return Tapped(as_weights(start.point, self.dtype), start.memory)

    def candidate(self, tapped: Tapped, solved: Sequence[Draft] | None = None) -> Candidate:
        """Build and score the filters. `solved` are the drafts in which a solver gave them."""
        diffusion, options = self._diffusion(tapped), self.options
        drafts, costs = [], []
        for index, goal in enumerate(self.goals):
            readout = tapped.point[:, 1 + index] * self._units[index]
            source = solved[index] if solved else None
            by_cone = source is not None and self._uses_cone
            draft = readout_draft(
                goal, "tev", diffusion, readout, self._cost,
                solver=f"lbfgs + {source.solver.split()[-1]}" if source and by_cone else "lbfgs",
                details=dict(source.details) if source else {},
            )  # fmt: skip
            error = draft.details.get("noisy_nse", draft.details.get("weighted_nse"))
            terms = options.ridge * energy(readout) + draft.details.get("penalty", 0.0)
            terms += 0.0 if options.refit else options.l1 * np.abs(readout).sum()
            error = goal.nse(draft.filter) if error is None else error
            costs.append(error + terms / self._energies[index])
            drafts.append(replace(draft, weights=np.concatenate([tapped.point[:-1, 0], readout])))
        return Candidate(tapped, drafts, float(np.mean(costs)))

    def read_out(self, tapped: Tapped) -> Candidate:
        """The best read-out for this diffusion: the convex problem of ``cev``."""
        diffusion, order, solved = self._diffusion(tapped), len(tapped.memory), None
        if self._uses_cone:
            from evdesign.formulations.linear import CEVProblem

            problem = CEVProblem._from_options(self.shift, order, self.options, diffusion)
            solved = [problem._draft(goal, self.options) for goal in self.goals]
            readouts = np.stack([draft.weights for draft in solved], axis=-1)
        else:
            reach = self.shift.hops <= order
            rows = RowProblems(diffusion, self.shift.support, reach, self._cost, commuting=False)
            targets = self._cost.coloured(np.array([goal.matrix for goal in self.goals]))
            readouts = solve_rows(rows, targets, [order], self._cost)[0]
        point = tapped.point.copy()
        point[:, 1:] = (readouts / self._units).swapaxes(1, 2)
        return self.candidate(Tapped(point, tapped.memory), solved)

    def levelled(self, tapped: Tapped) -> Tapped:
        """The same filter, rescaled so that every message has the power of the input."""
        levels = self.cascade(tapped.memory).message_levels(tapped.point)
        levels[0] = 1  # the first message is the input itself
        levels[levels == 0] = 1
        rows, columns = self.shift.support.tocoo().coords
        point = tapped.point * levels[:, None, columns]
        point[:-1, 0] /= levels[1:, rows]
        return Tapped(point, tapped.memory)

    def _diffusion(self, tapped: Tapped) -> Diffusion:
        matrices = tuple(map(self.shift.on_support, tapped.point[:-1, 0]))
        return Diffusion(matrices, tapped.memory[:-1])
