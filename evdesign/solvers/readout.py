"""The best read-out of a given diffusion, on dense targets and over perfect or lossy links."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.exact import Exact
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.rows import Cost, System
from evdesign.fitting.systems import ReadoutSystems
from evdesign.solvers.lasso import Sparsity
from evdesign.solvers.rows import solve_systems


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
        self.exact = Exact.of(options.exact_on, self._shift, [goal.apply for goal in goals])

    def solve(self, diffusion: Diffusion, repeats: Sequence[int] | None = None) -> Readout:
        """Read every state of `diffusion`. Under loss, `repeats` has a count for each step."""
        options, counts = self._options, [len(diffusion) + 1]
        sparsity = Sparsity([options.l1], options.refit) if options.l1 else None
        by_row, converged = [], True
        out_of_reach, costs = self.energies.copy(), np.zeros_like(self.energies)
        with single_threaded_blas():
            rows = ReadoutSystems(
                self._shift, self._family, diffusion, self.cost, options.loss, repeats
            )
            for system in rows.of(self._targets, self.exact):
                (weights,), done = solve_systems([system], counts, rows.scale, sparsity)
                by_row.append(weights)
                converged &= done
                out_of_reach -= (np.abs(system.right) ** 2).sum(axis=0)
                costs += self._cost_of(system, weights.reshape(-1, len(costs)))
        weights = np.concatenate(by_row, axis=1)
        weights[:, np.flatnonzero(rows.dead)] = 0
        return Readout(weights, out_of_reach.clip(0) + costs, converged)

    def _cost_of(self, system: System, weights: Array) -> Array:
        costs = system.cost(weights)
        if not self._options.refit:
            costs += self._options.l1 * np.abs(weights).sum(axis=0)
        if self.exact and system.exact:
            costs[~system.exact.hold(weights, self.exact.gains)] = np.inf
        return costs
