"""A ``tev`` design's view of its weights: as one array, as filters, and as a score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from evdesign._base.types import Array
from evdesign.families.tev.weights import Tapped, TappedWeights
from evdesign.filters.base import energy
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_draft
from evdesign.fitting.rows import Cost, RowProblems
from evdesign.fitting.scoring import Draft
from evdesign.solvers.block import solve_rows
from evdesign.solvers.cascade import Cascade
from evdesign.solvers.curvature import Mapper


@dataclass(frozen=True, eq=False)
class Candidate:
    """Weights, their drafts, and the mean over the targets of the relative objective."""

    tapped: Tapped
    drafts: list[Draft]
    score: float

    def finish(self, status: str, history: Sequence[float], *notes: str) -> "Candidate":
        fields: dict[str, Any] = {"status": status, "history": tuple(history), "notes": notes}
        return replace(self, drafts=[replace(draft, **fields) for draft in self.drafts])


class TappedTask(TappedWeights):
    """The targets and the options of one ``tev`` design."""

    def __init__(self, goals: Sequence[Goal], options: Options) -> None:
        self.goals, self.options, self.shift = goals, options, goals[0].shift
        self.mapper: Mapper = map
        self._cost = Cost.of(self.shift.nodes, options.ridge, options.noise, options.covariance)
        self._energies = np.array([energy(self._cost.coloured(goal.matrix)) for goal in goals])
        if not self._energies.all():
            raise ValueError("the target is all zero on signals of this covariance")
        # Equal energies weight the targets alike. A gain of 1 lets all weights be near 1.
        sizes = np.sqrt(self._energies)
        gains = [np.linalg.norm(goal.matrix, 2) for goal in goals]
        dtype = np.result_type(*{goal.dtype for goal in goals})
        super().__init__(self.shift, sizes * max(gains / sizes), dtype)
        self._uses_cone = options.needs_cone_solver or options.solver != "auto"

    @property
    def is_plain(self) -> bool:
        """Whether the objective is the error alone, and needs no cone solver."""
        return not (self._uses_cone or self._cost.ridge or self._cost.noise)

    @property
    def targets(self) -> Array:
        """A new array of the targets, each of unit size."""
        return (
            np.array([goal.matrix for goal in self.goals], self.dtype) / self.units[:, None, None]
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

    def read_start(self, initial: object, order: int) -> Tapped:
        start = super().read_start(initial, order)
        if self.options.noise and start.memory.any():
            raise ValueError("with noise, initial must be a 'tev' filter without memory terms")
        return start

    def candidate(self, tapped: Tapped, solved: Sequence[Draft] | None = None) -> Candidate:
        """Build and score the filters. `solved` are the drafts in which a solver gave them."""
        diffusion, options = self.diffusion(tapped), self.options
        drafts, costs = [], []
        for index, goal in enumerate(self.goals):
            readout = tapped.point[:, 1 + index] * self.units[index]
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
        diffusion, order, solved = self.diffusion(tapped), len(tapped.memory), None
        if self._uses_cone:
            from evdesign.formulations.linear import readout_problem

            problem = readout_problem("cev", self.shift, order, self.options, diffusion)
            solved = [problem.draft(goal, self.options) for goal in self.goals]
            readouts = np.stack([draft.weights for draft in solved], axis=-1)
        else:
            reach = self.shift.hops <= order
            rows = RowProblems(diffusion, self.shift.support, reach, self._cost, commuting=False)
            targets = self._cost.coloured(np.array([goal.matrix for goal in self.goals]))
            readouts = solve_rows(rows, targets, [order], self._cost)[0]
        point = tapped.point.copy()
        point[:, 1:] = (readouts / self.units).swapaxes(1, 2)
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
