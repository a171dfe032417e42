"""``fir``, ``nv`` and ``cev`` for lossy links: choose the rounds, then solve for their read-out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from evdesign.errors import InfeasibleError
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy
from evdesign.filters.moments import expected_error
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import fit_status, needs_cvxpy, readout_draft
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.solvers.readout import ReadoutSolver
from evdesign.solvers.rounds import Choice, Rounds, RoundsSearch


def design_lossy(
    family: str, goals: Sequence[Goal], orders: Sequence[int], variants: Sequence[Options]
) -> Iterator[list[Draft]]:
    """For each order, and within it for each of the `variants`, one draft for each goal.

    The variants differ in `l1` and `refit` alone, so they share the search.
    """
    search = RoundsSearch(family, goals, variants[0])
    earlier: Choice | None = None
    for order in orders:
        shortlist = search.shortlist(order, earlier)
        for options in variants:
            earlier, drafts = _best_of(shortlist, search, family, goals, options)
            if search.timed_out:
                drafts = [replace(draft, status="time limit") for draft in drafts]
            yield drafts


def _best_of(
    shortlist: list[Choice],
    search: RoundsSearch,
    family: str,
    goals: Sequence[Goal],
    options: Options,
) -> tuple[Choice, list[Draft]]:
    """Solve with all the terms on each choice that may still win, and keep the best."""
    solver = ReadoutSolver(family, goals, options)
    solved: dict[Choice, list[Draft]] = {}
    objectives: dict[Choice, float] = {}
    refusals = []
    for choice in shortlist:
        # ℓ1 and constraints only add to the search's error. A penalty may be negative.
        is_beaten = any(each <= search.error(choice) for each in objectives.values())
        if is_beaten and options.penalty is None:
            break
        try:
            solved[choice] = _read_out(family, goals, search.menu.rounds(choice), options, solver)
        except InfeasibleError as refusal:
            refusals.append(refusal)
            continue
        pairs = zip(solved[choice], goals, strict=True)
        costs = [_objective(draft, goal, solver.cost, options) for draft, goal in pairs]
        objectives[choice] = float(np.mean(costs / solver.energies))
    if not solved:
        raise refusals[0]
    best = min(objectives, key=objectives.__getitem__)
    return best, solved[best]


def _read_out(
    family: str, goals: Sequence[Goal], rounds: Rounds, options: Options, solver: ReadoutSolver
) -> list[Draft]:
    if needs_cvxpy(options):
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
