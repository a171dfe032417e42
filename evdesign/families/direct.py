"""``fir``, ``nv`` and ``cev`` on perfect links, row by row and with no CVXPY solver."""

from collections.abc import Iterator, Sequence
from itertools import product

from evdesign.fitting.basis import choose_basis
from evdesign.fitting.exact import Exact
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import local_goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import fit_status, readout_draft
from evdesign.fitting.rows import Cost, state_count
from evdesign.fitting.scoring import Draft
from evdesign.fitting.shares import shares_beyond
from evdesign.solvers.block import Plan
from evdesign.solvers.lasso import Sparsity
from evdesign.solvers.rowwise import Rowwise, TargetRows


def design_direct(
    family: str,
    goals: Sequence[Goal],
    orders: Sequence[int],
    l1s: Sequence[float],
    options: Options,
) -> Iterator[list[Draft]]:
    """For each order, and within it for each ℓ1 weight, one draft for each goal."""
    shift, last = goals[0].shift, orders[-1]
    cost = Cost.of(shift.nodes, options.ridge, options.noise, options.covariance)
    solver = options.solver if options.covariance is None else "direct"
    views = [local_goal(goal, last, solver) for goal in goals]
    basis = choose_basis(shift, state_count(family, last) - 1, options.basis)
    exact = Exact.of(options.exact_on, shift, [goal.apply for goal in goals])
    sparsity = Sparsity(l1s, options.refit) if any(l1s) else None
    solution = Rowwise(
        shift,
        Plan(family, basis, orders, cost, sparsity, local=all(views)),
        [view.rows if view else _dense_rows(goal) for goal, view in zip(goals, views, strict=True)],
        max(view.halo if view else last for view in views),
        exact,
    ).solve(options.executor, options.progress)
    diffusion, to_powers = basis.diffusion(shift.matrix), basis.to_powers()
    for (order, l1), weights in zip(product(orders, l1s), solution.weights, strict=True):
        drafts = []
        for index, (goal, view, by_hop) in enumerate(
            zip(goals, views, solution.by_hop, strict=True)
        ):
            bound = float(shares_beyond(by_hop)[order] / (by_hop.sum() or 1))
            draft = readout_draft(
                goal, family, diffusion, weights[..., index], cost,
                exact=exact and exact.of_target(index), l1=l1,
                local=(view, bound) if view else None,
                solver="local" if view else "direct", **fit_status(solution.converged),
                to_powers=to_powers[: len(weights), : len(weights)],
            )  # fmt: skip
            drafts.append(draft)
        yield drafts


def _dense_rows(goal: Goal) -> TargetRows:
    matrix = goal.matrix
    return lambda rows, columns: (matrix[rows[:, None], columns], 0.0)
