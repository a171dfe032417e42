"""The best read-out of a given diffusion, on dense targets and over perfect or lossy links."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.exact import Exact, joined
from evdesign.fitting.goal import Goal
from evdesign.fitting.lossy_rows import LossyRowProblems
from evdesign.fitting.options import Options
from evdesign.fitting.rows import Cost, RowProblems, System, by_round, read_support
from evdesign.solvers.lasso import Sparsity, solve_sparse
from evdesign.solvers.ridge import solve_system


class Readout(NamedTuple):
    """Weights as (states, entries of the support, targets), and each target's objective.

    An objective is infinite where no weights meet `exact_on`.
    """

    weights: Array
    objectives: Array
    converged: bool


class ReadoutSolver:
    """Solves for the read-outs of some goals, on one diffusion after another.

    It heeds the options `l1`, `refit`, `ridge`, `noise`, `covariance`, `loss` and `exact_on`.

    Attributes
    ----------
    cost : Cost
    energies : ndarray
        The energy of each target's output.
    exact : Exact or None
        The equations are met as far as they can be. Its `check` says whether they were.
    """

    def __init__(self, family: str, goals: Sequence[Goal], options: Options) -> None:
        self._family, self._shift, self._options = family, goals[0].shift, options
        self.cost = Cost.of(self._shift.nodes, options.ridge, options.noise, options.covariance)
        self._targets = self.cost.coloured(np.array([goal.matrix for goal in goals]))
        self.energies = (np.abs(self._targets) ** 2).sum(axis=(1, 2))
        if not self.energies.all():
            raise ValueError("the target is all zero on signals of this covariance")
        self.exact = Exact.of(options.exact_on, [goal.apply for goal in goals])

    def solve(self, diffusion: Diffusion, repeats: Sequence[int] | None = None) -> Readout:
        """Read every state of `diffusion`. Under loss, `repeats` has a count for each step."""
        l1, refit = self._options.l1, self._options.refit
        scale = self.cost.scale * (self._shift.nodes if self._family == "fir" else 1) ** 0.5
        weights, converged = [], True
        with single_threaded_blas():
            systems = self.systems(diffusion, repeats)
            for system in systems:
                if l1:
                    (solution,), done = solve_sparse(system, Sparsity([l1], refit), scale)
                    converged &= done
                else:
                    (solution,) = solve_system(system, [system.matrix.shape[1]], scale)
                weights.append(solution)
            objectives = self._objectives(systems, weights)
        return Readout(by_round(weights, len(diffusion) + 1), objectives, converged)

    def _objectives(self, systems: list[System], weights: list[Array]) -> Array:
        within_reach = sum((np.abs(system.right) ** 2).sum(axis=0) for system in systems)
        objectives = (self.energies - within_reach).clip(0)
        for system, solution in zip(systems, weights, strict=True):
            objectives += system.cost(solution)
            if not self._options.refit:
                objectives += self._options.l1 * np.abs(solution).sum(axis=0)
            if self.exact and system.exact:
                objectives[~system.exact.hold(solution, self.exact.gains)] = np.inf
        return objectives

    def systems(self, diffusion: Diffusion, repeats: Sequence[int] | None = None) -> list[System]:
        """The independent problems: one for each row, or one in all for ``fir``."""
        shift, loss = self._shift, self._options.loss
        unsent = int(self._family in ("fir", "nv"))
        steps, support = len(diffusion) + 1 - unsent, read_support(shift.support, self._family)
        if loss is None:
            rows = RowProblems(diffusion, support, shift.hops <= steps, self.cost, commuting=False)
        else:
            repeats = repeats or (1,) * steps
            rows = LossyRowProblems(shift, self._family, diffusion, self.cost, loss, repeats)
        exact = self.exact and self.exact.equations(diffusion, support, np.arange(shift.nodes))
        if self._family != "fir":
            return list(rows.systems(self._targets, unsent, exact))
        # The rows add up, but their shared weights pay the ridge once.
        ridges = (shift.nodes - 1) * self.cost.ridge * (1 if loss is None else np.eye(steps + 1))
        penalty = self.cost.ridge if loss is None else sum(rows.penalties()) - ridges
        right = self._targets.reshape(len(self._targets), -1).T
        return [System(rows.shared_matrix(), right, penalty, exact and joined(exact))]
