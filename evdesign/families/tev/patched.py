"""A ``tev`` design's view of a large graph: its targets within reach, a patch at a time."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from evdesign._base.progress import Deadline
from evdesign._base.types import Array, Sparse
from evdesign.families.tev.weights import Tapped, TappedWeights
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.entries import reachable
from evdesign.fitting.exact import Exact
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LocalGoal, local_goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_filter
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.solvers.block import Plan
from evdesign.solvers.curvature import Mapper
from evdesign.solvers.patchwork import Cover, Patchwork
from evdesign.solvers.rowwise import Rowwise

_POWER_STEPS = 12


class PatchedTask(TappedWeights):
    """The targets of one order. Reading them raises `TimeoutError` when the deadline passes.

    Attributes
    ----------
    floor : float
        The mean share of the targets that lies out of reach.
    cover : Cover
        The targets within reach, each of unit size.
    """

    def __init__(
        self,
        goals: Sequence[Goal],
        order: int,
        options: Options,
        deadline: Deadline,
        mapper: Mapper,
    ) -> None:
        self._goals, self._options, self._mapper = goals, options, mapper
        self._views = [local_goal(goal, order, options.solver) for goal in goals]
        reach = reachable(goals, self._views, order, deadline, options.executor)
        self._energies = reach.inside + reach.outside
        self._bounds = reach.outside / self._energies
        self.floor = float(self._bounds.mean())

        # Equal energies weight the targets alike. A gain of 1 lets all weights be near 1.
        shift, sizes = goals[0].shift, np.sqrt(self._energies)
        units = sizes * (max(list(map(_gain, reach.matrices)) / sizes) or 1)
        self._exact = Exact.of(options.exact_on, shift, [goal.apply for goal in goals])
        outputs = [] if self._exact is None else [self._exact.outputs.dtype]
        dtype = np.result_type(shift.matrix.dtype, reach.matrices[0].dtype, *outputs)
        super().__init__(shift, units, dtype)
        targets = [matrix / unit for matrix, unit in zip(reach.matrices, units, strict=True)]
        self.cover = Cover.of(shift, reach.pattern, targets, order)
        self._order, self._matrices = order, reach.matrices

    def cev(self, deadline: Deadline) -> Tapped:
        """The filter to beat. Raises `TimeoutError`, or `InfeasibleError` if it is not exact."""
        shift, options, order = self.shift, self._options, self._order
        basis = choose_basis(shift, order - 1)
        plan = Plan("cev", basis, [order], Cost(options.ridge), local=all(self._views))
        rows = [partial(_block, matrix) for matrix in self._matrices]
        solver = Rowwise(shift, plan, rows, order, self._exact)
        (readouts,) = solver.solve(options.executor, options.progress, deadline).weights
        diffusion = basis.diffusion(shift.matrix)
        filters = [
            readout_filter(shift, "tev", diffusion, each) for each in np.moveaxis(readouts, 2, 0)
        ]
        for index, fitted in enumerate(filters):
            self._check(fitted, index)
        return self.unpack(filters)

    def objective(self, memory: Array, dtype: np.dtype) -> Patchwork:
        """What the optimiser lowers. It counts a miss on `exact_on` like any other error."""
        cover, options = self.cover, self._options
        if self._exact is not None:
            outputs = self._exact.outputs / self.units[:, None, None]
            cover = cover.also_on(self._exact.signals, outputs)
        return Patchwork(
            cover,
            memory,
            dtype,
            ridge=options.ridge,
            mapper=self._mapper,
            executor=options.executor,
        )

    def score(self, tapped: Tapped) -> float:
        """The mean NSE, with the read-out's ridge term."""
        ridge = self._options.ridge * energy(tapped.point[:, 1:])
        return float(self._errors(tapped).mean() + ridge / np.sum(self._energies / self.units**2))

    def made_exact(self, tapped: Tapped) -> Tapped:
        """Change each node's read-out as little as makes it agree on the signals of `exact_on`."""
        if self._exact is None:
            return tapped
        support, point = self.shift.support, tapped.point.copy()
        rows = np.arange(self.shift.nodes)
        equations = self._exact.equations(self.diffusion(tapped), support, rows)
        for each, own in zip(
            equations, np.split(point[:, 1:], support.indptr[1:-1], 2), strict=True
        ):
            weights = own.swapaxes(1, 2).reshape(-1, len(self.units))
            nearest = each.nearest(weights * self.units) / self.units
            own[:] = nearest.reshape(len(point), -1, len(self.units)).swapaxes(1, 2)
        return Tapped(point, tapped.memory)

    def drafts(self, tapped: Tapped) -> list[Draft]:
        """Raises `InfeasibleError` if a filter misses on the signals of `exact_on`."""
        diffusion, drafts = self.diffusion(tapped), []
        for index, error in enumerate(self._errors(tapped)):
            readout = tapped.point[:, 1 + index] * self.units[index]
            fitted = readout_filter(self.shift, "tev", diffusion, readout)
            notes = self._check(fitted, index)
            nse, bound = float(error), float(self._bounds[index])
            weights = np.concatenate([tapped.point[:-1, 0], readout])
            draft = Draft(fitted, weights, "local", notes=notes, nse=nse, bound=bound)
            view = self._views[index]
            if view is not None and self._goals[index].response is not None:
                draft = _scored_on_signals(draft, fitted, view)
            drafts.append(draft)
        return drafts

    def _check(self, fitted: FIRFilter, index: int) -> tuple[str, ...]:
        return () if self._exact is None else self._exact.check(fitted, index)

    def _errors(self, tapped: Tapped) -> Array:
        """Each target's NSE, as far as the patches know the target."""
        patchwork = Patchwork(self.cover, tapped.memory, self.dtype, mapper=self._mapper)
        return self._bounds + patchwork.errors(tapped.point)[0] * self.units**2 / self._energies


def _scored_on_signals(draft: Draft, fitted: FIRFilter, view: LocalGoal) -> Draft:
    """The patches saw only a short series for the response, so fresh signals judge the fit."""
    notes = view.notes + draft.notes
    if not view.estimated:
        return replace(draft, notes=notes, nse=partial(_nse, view, fitted))
    nse = _nse(view, fitted)
    assert isinstance(draft.bound, float)
    return replace(draft, notes=notes, nse=nse, bound=min(draft.bound, nse), estimated=True)


def _block(matrix: Sparse, rows: Array, columns: Array) -> tuple[Array, float]:
    return matrix[rows][:, columns].toarray(), 0.0


def _nse(view: LocalGoal, fitted: FIRFilter) -> float:
    return view.score(fitted)[0]


def _gain(matrix: Sparse) -> float:
    """The spectral norm, roughly."""
    signal = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for factor in (matrix, matrix.conj().T) * (_POWER_STEPS // 2):
        signal = factor @ (signal / (np.linalg.norm(signal) or 1))
    return float(np.linalg.norm(signal))
