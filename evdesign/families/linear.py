"""``fir``, ``nv`` and ``cev``: least squares on a fixed polynomial basis."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from evdesign._base.checks import DENSE_LIMIT, check_dense_size
from evdesign._base.types import Array
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LocalGoal, local_goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import noise_details, readout_draft, readout_filter, state_count
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.fitting.series import expand
from evdesign.fitting.shares import shares_beyond
from evdesign.solvers.rowwise import TargetRows, solve_rowwise

_DIRECT = ("auto", "direct", "local")


def design_linear(
    family: str, goal: Goal, orders: Sequence[int], options: Options
) -> Iterator[Draft]:
    return (drafts[0] for drafts in design_many(family, [goal], orders, options))


design_fir = partial(design_linear, "fir")
design_nv = partial(design_linear, "nv")
design_cev = partial(design_linear, "cev")


def design_many(
    family: str, goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal. All goals share the factorisations."""
    if options.refit and not options.l1:
        raise ValueError("refit needs l1: it fits the weights that the ℓ1 penalty keeps")
    if options.method == "chebyshev":
        _check_chebyshev(goals, options)
    if options.needs_cone_solver or options.solver not in _DIRECT:
        yield from _on_cone_solver(family, goals, orders, options)
    elif family == "nv" and options.noise:
        # The last state is never sent, so the noise cost of an order is not part of the next.
        for order in orders:
            yield from _direct(family, goals, [order], options)
    else:
        yield from _direct(family, goals, orders, options)


def _check_chebyshev(goals: Sequence[Goal], options: Options) -> None:
    if any(goal.response is None for goal in goals):
        raise ValueError("method 'chebyshev' needs a function of frequency as its target")
    if goals[0].shift.interval is None:
        raise ValueError("method 'chebyshev' needs real frequencies, as an undirected graph has")
    fitting = options.needs_cone_solver or options.ridge or options.covariance is not None
    if fitting or options.basis != "auto" or options.solver not in _DIRECT:
        raise ValueError(
            "method 'chebyshev' fits nothing, so it takes no penalty, constraint, covariance, "
            "basis or CVXPY solver"
        )


def _on_cone_solver(
    family: str, goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    from evdesign.formulations.linear import PROBLEMS

    if options.solver in _DIRECT[1:]:
        raise ValueError(
            f"solver {options.solver!r} cannot handle l1, constraints or a penalty; "
            "use 'auto', 'CLARABEL' or 'SCS'"
        )
    if options.executor is not None:
        raise ValueError(
            "executor spreads the direct solver's rows, so it does not go with l1, constraints, "
            "a penalty or a CVXPY solver"
        )
    for order in orders:
        problem = PROBLEMS[family]._from_options(goals[0].shift, order, options)
        yield [problem._draft(goal, options) for goal in goals]


def _direct(
    family: str, goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    shift, last = goals[0].shift, orders[-1]
    solver = options.solver
    if options.covariance is not None:
        if solver == "local":
            raise ValueError("solver 'local' cannot take a covariance, which is dense")
        solver = "direct"
    if solver == "direct" and shift.nodes > DENSE_LIMIT and options.covariance is None:
        check_dense_size(shift.nodes, "solver 'direct'", "Use solver 'auto' or 'local'.")
    cost = Cost.of(shift.nodes, options.ridge, options.noise, options.covariance)
    views = [local_goal(goal, last, solver) for goal in goals]
    basis = choose_basis(shift, state_count(family, last) - 1, options.basis)
    solution = solve_rowwise(
        shift,
        family,
        basis,
        orders,
        [view.rows if view else _dense_rows(goal) for goal, view in zip(goals, views, strict=True)],
        max(view.halo if view else last for view in views),
        cost,
        options.executor,
        options.progress,
    )
    diffusion, to_powers = basis.diffusion(shift.matrix), basis.to_powers()
    status = "optimal" if solution.converged else "inaccurate"
    notes = () if solution.converged else ("the row of a hub stopped at its iteration limit",)

    def draft(
        order: int, weights: Array, goal: Goal, view: LocalGoal | None, by_hop: Array
    ) -> Draft:
        name = "local" if view else "direct"
        if options.method == "chebyshev":
            weights, name = _chebyshev_weights(goal, order), "chebyshev"
        powers = to_powers[: len(weights), : len(weights)]
        if view is None:
            return readout_draft(
                goal, family, diffusion, weights, cost,
                solver=name, status=status, notes=notes, to_powers=powers,
            )  # fmt: skip
        fitted = readout_filter(shift, family, diffusion, weights)
        nse, wanted = view.score(fitted)
        bound = float(shares_beyond(by_hop)[order] / by_hop.sum())
        return Draft(
            fitted,
            weights,
            name,
            status,
            notes=view.notes + notes,
            details=noise_details(fitted, nse, wanted, cost),
            to_powers=powers,
            nse=nse,
            bound=min(bound, nse),  # an estimate may fall just below the bound
            estimated=view.estimated,
        )

    for order, weights in zip(orders, solution.weights, strict=True):
        by_goal = zip(np.moveaxis(weights, -1, 0), goals, views, solution.by_hop, strict=True)
        yield [draft(order, *parts) for parts in by_goal]


def _dense_rows(goal: Goal) -> TargetRows:
    matrix = goal.matrix
    return lambda rows, columns: (matrix[np.ix_(rows, columns)], 0.0)


def _chebyshev_weights(goal: Goal, order: int) -> Array:
    assert goal.response is not None
    return expand(goal.response, goal.shift).coefficients[: order + 1, None]
