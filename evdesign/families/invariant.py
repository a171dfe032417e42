"""The shift-invariant families ``sicev``, ``siev`` and ``sieva``."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from evdesign._base.progress import Deadline
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array
from evdesign.families.arma import note_missed_tolerance
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.goal import Goal
from evdesign.fitting.invariant_space import InvariantSpace, ModalGoal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.compact import CompactStep
from evdesign.formulations.invariant import SICEVProblem, SIEVAProblem, space_for_cvxpy
from evdesign.solvers import siev
from evdesign.solvers.ball import ROUNDING_NSE
from evdesign.solvers.search import Search
from evdesign.solvers.sicev import fit_sicev, sicev_draft
from evdesign.solvers.sieva import RationalFit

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
    if options.needs_cone_solver or options.cone_solver:
        for order in orders:
            problem = SICEVProblem(
                space, order, constraints=options.constraints, penalty=options.penalty
            )
            yield problem.draft(goal, options)
        return
    basis = choose_basis(goal.shift, orders[-1] - 1)
    for alphas in fit_sicev(modal, basis, orders, options.ridge):
        yield sicev_draft(space, basis, alphas, "direct", "optimal")


def design_sieva(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    search = Search("refine", Deadline(options.time_limit), options.progress)
    space = InvariantSpace(goal.shift)
    problem = SIEVAProblem(space)
    draft = problem.draft(goal, options)
    if options.refine:
        fit = RationalFit(ModalGoal(goal, space), float(problem.delta.value))
        draft = _refined(fit, problem.feedback.value, draft, search, options)
    yield note_missed_tolerance(draft, goal, options)


def _refined(
    fit: RationalFit, prony: Array, plain: Draft, search: Search, options: Options
) -> Draft:
    """Go on from Prony's fit to the true error."""
    modal, status, best = fit.modal, plain.status, None
    history = [modal.goal.nse(plain.filter)]
    enough = max(options.tolerance or 0, modal.floor * (1 + 1e-12) + ROUNDING_NSE)
    bounded = replace(options, delta=fit.delta)
    step = CompactStep(fit.space.dimension, modal.is_complex, bounded, fit.space.distinct_gains)
    with search:
        for feedback in search.steps(fit.refinements(prony, step) if history[0] > enough else ()):
            if (nse := fit.nse(feedback)) < (1 - 1e-9) * history[-1]:
                best, status = feedback, "local optimum"
                history.append(nse)
            if nse <= enough:
                break
    draft = fit.draft(prony, best, plain.solver, search.stopped or status)
    return replace(draft, history=tuple(history))


def design_siev(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    deadline = Deadline(options.time_limit)  # the first order's time covers the set-up
    chains = _ChainSearch(ModalGoal(goal, InvariantSpace(goal.shift)), options)
    for order in orders:
        with single_threaded_blas():
            draft = chains.design(order, Search(f"siev, order {order}", deadline, options.progress))
        yield draft
        deadline = Deadline(options.time_limit)


class _ChainSearch:
    """Descend from several starts, the best filter of the order before among them."""

    def __init__(self, modal: ModalGoal, options: Options) -> None:
        self.modal, self.space, self.options = modal, modal.space, options
        self.best: siev.GainChain | None = None
        self.solve: siev.LeastSquares = siev.least_squares
        if options.cone_solver:
            space = space_for_cvxpy(self.space, "siev", "Use solver='auto'.")
            self.solve = CompactStep(space.dimension, modal.is_complex, options)

    def design(self, order: int, search: Search) -> Draft:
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
        with search:
            for current in search.steps(steps):
                if self._nse(current) < history[-1]:
                    self.best = current
                    history.append(self._nse(current))
                if history[-1] <= enough:
                    break
        status = search.stopped or "local optimum"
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
