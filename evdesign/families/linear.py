"""``fir``, ``nv`` and ``cev``: least squares on a polynomial basis. This module picks the route."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from evdesign.errors import InfeasibleError
from evdesign.families.chebyshev import design_chebyshev
from evdesign.families.direct import design_direct
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy
from evdesign.filters.moments import expected_error
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import fit_status, readout_draft
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.solvers.readout import ReadoutSolver
from evdesign.solvers.rounds import Choice, Rounds, RoundsSearch


def design_many(
    family: str, goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal. All goals share the factorisations."""
    _check(options)
    if options.method == "chebyshev":
        yield from design_chebyshev(goals, orders, options)
    elif options.loss is not None:
        yield from _design_lossy(family, goals, orders, options)
    elif _needs_cvxpy(options):
        from evdesign.formulations.linear import readout_problem

        for order in orders:
            problem = readout_problem(family, goals[0].shift, order, options)
            yield [problem.draft(goal, options) for goal in goals]
    elif family == "nv" and options.noise:
        # The last state is never sent, so the noise cost of an order is not part of the next.
        for order in orders:
            yield from design_direct(family, goals, [order], [options.l1], options)
    else:
        yield from design_direct(family, goals, orders, [options.l1], options)


def design_l1_path(
    family: str, goal: Goal, order: int, l1s: Sequence[float], options: Options
) -> Iterator[Draft]:
    """One draft for each ℓ1 weight, in the order given.

    The direct solver factorises once, and starts each solution from that of the next larger weight.
    """
    each = [replace(options, l1=l1, refit=options.refit and l1 > 0) for l1 in l1s]
    _check(each[0])
    if options.loss is not None:
        drafts = (next(design_many(family, [goal], [order], terms))[0] for terms in each)
    elif _needs_cvxpy(options):
        from evdesign.formulations.linear import readout_problem

        problem = readout_problem(family, goal.shift, order, options)
        drafts = (problem.draft(goal, terms) for terms in each)
    else:
        falling = sorted(set(l1s), reverse=True)
        found = dict(
            zip(falling, design_direct(family, [goal], [order], falling, options), strict=True)
        )
        drafts = (found[l1][0] for l1 in l1s)
    for l1, draft in zip(l1s, drafts, strict=True):
        yield replace(draft, details={**draft.details, "l1": l1})


def _needs_cvxpy(options: Options) -> bool:
    return any(
        term is not None for term in (options.cone_solver, options.constraints, options.penalty)
    )


def _check(options: Options) -> None:
    if options.refit and not options.l1:
        raise ValueError("refit needs l1: it fits the weights that the ℓ1 penalty keeps")
    if _needs_cvxpy(options) and options.solver in ("direct", "local"):
        raise ValueError(
            f"solver {options.solver!r} cannot handle constraints or a penalty; "
            "use 'auto', 'CLARABEL' or 'SCS'"
        )
    if options.executor is not None and (_needs_cvxpy(options) or options.loss is not None):
        raise ValueError(
            "executor spreads the direct solver's rows, so it does not go with loss, constraints, "
            "a penalty or a CVXPY solver"
        )
    for name in ("covariance", "loss"):
        if options.solver == "local" and getattr(options, name) is not None:
            raise ValueError(f"solver 'local' cannot take a {name}, which needs dense matrices")


def _design_lossy(
    family: str, goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """Solve on each shortlisted choice of rounds that may still win, and keep the best."""
    search = RoundsSearch(family, goals, options)
    solver = ReadoutSolver(family, goals, options)
    earlier: Choice | None = None
    for order in orders:
        best: tuple[float, Choice, list[Draft]] | None = None
        refusals = []
        for choice in search.shortlist(order, earlier):
            # ℓ1 and constraints only add to the search's error. A penalty may be negative.
            if best and options.penalty is None and search.error(choice) >= best[0] * (1 - 1e-9):
                break
            try:
                drafts = _read_out(family, goals, search.menu.rounds(choice), options, solver)
            except InfeasibleError as refusal:
                refusals.append(refusal)
                continue
            objectives = [
                _objective(*pair, solver.cost, options) for pair in zip(drafts, goals, strict=True)
            ]
            objective = float(np.mean(objectives / solver.energies))
            if best is None or objective < best[0]:
                best = objective, choice, drafts
        if best is None:
            raise refusals[0]
        _, earlier, drafts = best
        yield (
            [replace(draft, status="time limit") for draft in drafts]
            if search.timed_out
            else drafts
        )


def _read_out(
    family: str, goals: Sequence[Goal], rounds: Rounds, options: Options, solver: ReadoutSolver
) -> list[Draft]:
    if _needs_cvxpy(options):
        from evdesign.formulations.linear import readout_problem

        options = replace(options, repeats=rounds.repeats)
        problem = readout_problem(
            family, goals[0].shift, sum(rounds.repeats), options, rounds.diffusion
        )
        drafts = [problem.draft(goal, options) for goal in goals]
    else:
        weights, _, converged = solver.solve(rounds.diffusion, rounds.repeats)
        drafts = [
            readout_draft(
                goal, family, rounds.diffusion, weights[..., index], solver.cost,
                repeats=rounds.repeats, exact=solver.exact and solver.exact.of_target(index),
                l1=options.l1, solver="direct", **fit_status(converged),
            )
            for index, goal in enumerate(goals)
        ]  # fmt: skip
    return [
        replace(draft, to_powers=rounds.to_powers, notes=draft.notes + rounds.notes)
        for draft in drafts
    ]


def _objective(draft: Draft, goal: Goal, cost: Cost, options: Options) -> float:
    assert isinstance(draft.filter, FIRFilter)
    assert options.loss is not None
    loss = goal.shift.on_support(options.loss)
    error = expected_error(draft.filter, goal.matrix, loss, colour=cost.colour, noise=cost.noise)
    terms = options.ridge * energy(draft.weights) + draft.details.get("penalty", 0.0)
    return error + terms + (0.0 if options.refit else options.l1 * np.abs(draft.weights).sum())
