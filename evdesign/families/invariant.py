"""The shift-invariant families ``sicev``, ``siev`` and ``sieva``."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice

import numpy as np

from evdesign._base.threads import single_threaded_blas
from evdesign.families.arma import note_missed_tolerance
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.goal import Goal
from evdesign.fitting.invariant_space import InvariantSpace, ModalGoal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.invariant import SICEVProblem, SIEVAProblem, SIEVStepProblem
from evdesign.solvers import siev
from evdesign.solvers.sicev import fit_sicev, sicev_draft
from evdesign.solvers.watch import Watch

_POLYNOMIAL_STARTS = 2
_RANDOM_STARTS = 2
_MOST_STEPS = 150
_MOST_JOINT_UNKNOWNS = 1000
# A descent ends when ten steps take less than this share off the error.
_SETTLED = 1e-4
_ROUNDING_NSE = 1e-28


def design_sicev(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    space = InvariantSpace(goal.shift)
    modal = ModalGoal(goal, space)
    if options.needs_cone_solver and options.solver == "direct":
        raise ValueError("solver 'direct' takes no constraints or penalty; use 'auto'")
    if options.needs_cone_solver or options.solver.isupper():
        for order in orders:
            problem = SICEVProblem(
                space, order, constraints=options.constraints, penalty=options.penalty
            )
            yield problem._draft(modal, options)
        return
    basis = choose_basis(goal.shift, orders[-1] - 1)
    for alphas in fit_sicev(modal, basis, orders, options.ridge):
        yield sicev_draft(space, basis, alphas, "direct", "optimal")


def design_sieva(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    yield note_missed_tolerance(SIEVAProblem(goal.shift)._draft(goal, options), goal, options)


def design_siev(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    watch = Watch(options)
    search = _ChainSearch(ModalGoal(goal, InvariantSpace(goal.shift)), options)
    for order in orders:
        with single_threaded_blas():
            draft = search.design(order, watch)
        yield draft
        watch = Watch(options)


class _ChainSearch:
    """Descend from several starts, the best filter of the order before among them."""

    def __init__(self, modal: ModalGoal, options: Options) -> None:
        self.modal, self.space, self.options = modal, modal.space, options
        self.best: siev.GainChain | None = None
        self.solve: siev.LeastSquares = siev.least_squares
        if options.solver.isupper():
            self.solve = partial(SIEVStepProblem(self.space)._coefficients, options.solver, 0.0)

    def design(self, order: int, watch: Watch) -> Draft:
        solver = self.options.solver
        if solver == "auto":
            joint = order * self.space.dimension <= _MOST_JOINT_UNKNOWNS
            solver = "gauss-newton" if joint else "block"
        starts = siev.polynomial_starts(self.modal, order)[:_POLYNOMIAL_STARTS]
        if self.best is not None:
            padded = np.pad(self.best.alphas, ((0, order - len(self.best.alphas)), (0, 0)))
            starts.append(siev.GainChain(self.space, padded))
        self.best = first = min(starts[0], starts[-1], key=self._nse) if self.best else starts[0]
        history = [self._nse(first)]
        enough = max(self.options.tolerance or 0, self.modal.floor * (1 + 1e-12) + _ROUNDING_NSE)
        steps = self._steps(chain(starts, self._shaken()), solver) if history[0] > enough else ()
        with watch:
            for current in watch.steps(steps, f"siev, order {order}"):
                if self._nse(current) < history[-1]:
                    self.best = current
                    history.append(self._nse(current))
                if history[-1] <= enough:
                    break
        status = watch.stopped or "local optimum"
        # Near rounding error the runtime, not the model, says which filter is the better.
        found, start = (
            siev.siev_draft(self.space, each.alphas, solver, status) for each in (self.best, first)
        )
        if self.modal.goal.nse(start.filter) < self.modal.goal.nse(found.filter):
            self.best, found, history = first, start, history[:1]
        return replace(found, history=tuple(history))

    def _nse(self, chain: siev.GainChain) -> float:
        return self.modal.floor + self.modal.error(chain.response)

    def _shaken(self) -> Iterator[siev.GainChain]:
        """Random starts near the best filter so far."""
        random = np.random.default_rng(self.options.seed)
        for _ in range(_RANDOM_STARTS):
            assert self.best is not None
            alphas = self.best.alphas
            sizes = np.linalg.norm(alphas, axis=1, keepdims=True) / np.sqrt(alphas.size)
            yield siev.GainChain(
                self.space, alphas + 0.2 * sizes * random.standard_normal(alphas.shape)
            )

    def _steps(self, starts: Iterator[siev.GainChain], solver: str) -> Iterator[siev.GainChain]:
        for start in starts:
            steps = siev.block_descent(self.modal, start, self.solve)
            if solver == "gauss-newton":  # block steps first: they wake a round that is all zero
                swept = next(steps)
                steps = chain([swept], siev.gauss_newton(self.modal, swept))
            errors: list[float] = []
            for current in islice(steps, _MOST_STEPS):
                yield current
                errors.append(self.modal.error(current.response))
                if len(errors) > 10 and errors[-1] >= (1 - _SETTLED) * errors[-11]:
                    break
