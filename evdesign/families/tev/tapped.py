"""The targets and options of a ``tev`` design: from weights to scored filters, and read-outs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import orth

from evdesign._base.types import Array
from evdesign.families.tev.weights import Tapped, TappedWeights
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy
from evdesign.filters.moments import expected_error
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_draft
from evdesign.fitting.rows import by_round
from evdesign.fitting.scoring import Draft
from evdesign.solvers.cascade import Cascade
from evdesign.solvers.curvature import Mapper
from evdesign.solvers.readout import ReadoutSolver

# The optimiser takes the signals of `exact_on` as inputs this many times as strong as the others.
# That leaves little for the read-out to correct, and is not yet stiff.
_EXACT_STRENGTH = 3.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """Weights, their drafts, and the mean over the targets of the relative objective."""

    tapped: Tapped
    drafts: list[Draft]
    score: float

    def finish(self, status: str, history: Sequence[float], *notes: str) -> "Candidate":
        fields: dict[str, Any] = {"status": status, "history": tuple(history)}
        drafts = [replace(each, notes=each.notes + notes, **fields) for each in self.drafts]
        return replace(self, drafts=drafts)


class TappedTask(TappedWeights):
    """The targets and the options of one ``tev`` design."""

    def __init__(self, goals: Sequence[Goal], options: Options) -> None:
        self.goals, self.options = goals, options
        self.mapper: Mapper = map
        self._solver = ReadoutSolver("cev", goals, options)
        self.cost = self._solver.cost
        self._energies = np.array([energy(self.cost.coloured(goal.matrix)) for goal in goals])
        # Equal energies weight the targets alike. A gain of 1 lets all weights be near 1.
        sizes = np.sqrt(self._energies)
        gains = [np.linalg.norm(goal.matrix, 2) for goal in goals]
        signals = [each for each in (self.cost.colour, options.exact_on) if each is not None]
        dtype = np.result_type(*{goal.dtype for goal in goals}, *signals)
        super().__init__(goals[0].shift, sizes * max(gains / sizes), dtype)
        self.has_user_terms = options.constraints is not None or options.penalty is not None
        self._uses_cone = self.has_user_terms or options.cone_solver is not None

    @property
    def is_plain(self) -> bool:
        """Whether the objective is the error alone, and needs no cone solver."""
        return not (self._uses_cone or self.options.l1 or self.cost.ridge or self.cost.noise)

    @property
    def targets(self) -> Array:
        """A new array of the targets, each of unit size."""
        matrices = np.array([goal.matrix for goal in self.goals], self.dtype)
        return matrices / self.units[:, None, None]

    @cached_property
    def exact_inputs(self) -> Array:
        """Orthogonal inputs that span the signals of `exact_on`, as (N, m). m may be 0."""
        if self._solver.exact is None:
            return np.zeros((self.shift.nodes, 0))
        return _EXACT_STRENGTH * self.cost.scale * orth(self._solver.exact.signals)

    def floor(self, order: int) -> float:
        """The share of the objective that no filter of this order can remove."""
        if self.cost.colour is not None:
            return 0.0
        return float(np.mean([goal.bound(order) for goal in self.goals]))

    def within_reach(self, order: int) -> Array:
        """The targets less their `floor`, which would drown the rest of the error in rounding."""
        targets = self.targets
        if self.cost.colour is None and self.floor(order) < 1:
            targets *= self.shift.hops <= order
        return targets

    def cascade(self, memory: Array, hold_readout: bool = False) -> Cascade:
        """The objective on perfect links."""
        cost, wanted = self.cost, self.cost.coloured(self.within_reach(len(memory)))
        size = energy(wanted)
        # Further inputs would count as message power, and so as noise.
        if self.exact_inputs.size and not cost.noise:
            inputs = cost.coloured(np.eye(self.shift.nodes))
            cost = replace(cost, colour=np.hstack([inputs, self.exact_inputs]))
            wanted = np.concatenate([wanted, self.targets @ self.exact_inputs], axis=2)
        cascade = Cascade(
            self.shift.support, wanted, memory, cost,
            tapped=True, hold_readout=hold_readout, mapper=self.mapper,
        )  # fmt: skip
        cascade.energy = size
        return cascade

    def read_start(self, initial: object, order: int) -> Tapped:
        start = super().read_start(initial, order)
        if self.options.noise and self.options.loss is None and start.memory.any():
            raise ValueError("with noise, initial must be a 'tev' filter without memory terms")
        return start

    def candidate(self, tapped: Tapped, solved: Sequence[Draft] | None = None) -> Candidate:
        """Build and score the filters. `solved` are the drafts in which a solver gave them.

        Raise `InfeasibleError` if they miss the signals of `exact_on`.
        """
        diffusion, options, exact = self.diffusion(tapped), self.options, self._solver.exact
        drafts, costs = [], []
        for index, goal in enumerate(self.goals):
            readout = tapped.point[:, 1 + index] * self.units[index]
            source = solved[index] if solved else None
            by_cone = source is not None and self._uses_cone
            draft = readout_draft(
                goal, "tev", diffusion, readout, self.cost,
                repeats=tapped.repeats, exact=exact and exact.of_target(index), l1=options.l1,
                solver=f"lbfgs + {source.solver.split()[-1]}" if source and by_cone else "lbfgs",
                details=dict(source.details) if source else {},
            )  # fmt: skip
            terms = options.ridge * energy(readout) + draft.details.get("penalty", 0.0)
            terms += 0.0 if options.refit else options.l1 * np.abs(readout).sum()
            costs.append(self._error(draft, index) + terms / self._energies[index])
            drafts.append(replace(draft, weights=np.concatenate([tapped.point[:-1, 0], readout])))
        return Candidate(tapped, drafts, float(np.mean(costs)))

    def read_out(self, tapped: Tapped) -> Candidate:
        """The best read-out for this diffusion: the convex problem of ``cev``."""
        diffusion, options, solved = self.diffusion(tapped), self.options, None
        if self._uses_cone:
            from evdesign.formulations.linear import readout_problem

            options = replace(options, repeats=tapped.repeats)
            problem = readout_problem("cev", self.shift, sum(tapped.counts), options, diffusion)
            solved = [problem.draft(goal, options) for goal in self.goals]
            readouts = np.stack([draft.weights for draft in solved], axis=-1)
        else:
            readouts = self._solver.solve(diffusion, tapped.repeats).weights
        return self.candidate(self._reading(tapped, readouts), solved)

    def made_exact(self, tapped: Tapped) -> Tapped:
        """The nearest read-out that agrees with the targets on the signals of `exact_on`."""
        if self._solver.exact is None:
            return tapped
        support, nodes = self.shift.support, np.arange(self.shift.nodes)
        equations = self._solver.exact.equations(self.diffusion(tapped), support, nodes)
        rows = np.split(tapped.point[:, 1:].swapaxes(1, 2) * self.units, support.indptr[1:-1], 1)
        nearest = [
            each.nearest(row.reshape(-1, len(self.goals)))
            for each, row in zip(equations, rows, strict=True)
        ]
        return self._reading(tapped, by_round(nearest, len(tapped.memory)))

    def _reading(self, tapped: Tapped, readouts: Array) -> Tapped:
        """The same diffusion with read-outs in the user's units, as (steps, entries, targets)."""
        point = tapped.point.copy()
        point[:, 1:] = (readouts / self.units).swapaxes(1, 2)
        return tapped._replace(point=point)

    def _error(self, draft: Draft, index: int) -> float:
        goal, cost, loss = self.goals[index], self.cost, self.options.loss
        if loss is None:
            error = draft.details.get("noisy_nse", draft.details.get("weighted_nse"))
            return goal.nse(draft.filter) if error is None else error
        assert isinstance(draft.filter, FIRFilter)
        expected = expected_error(
            draft.filter, goal.matrix, self.shift.on_support(loss),
            colour=cost.colour, noise=cost.noise,
        )  # fmt: skip
        return expected / self._energies[index]
