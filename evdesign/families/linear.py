"""``fir``, ``nv`` and ``cev``: least squares on a polynomial basis. This module picks the route."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from evdesign.families.chebyshev import design_chebyshev
from evdesign.families.direct import design_direct
from evdesign.families.lossy import design_lossy
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import needs_cvxpy
from evdesign.fitting.scoring import Draft


def design_many(
    family: str, goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal. All goals share the factorisations."""
    _check(options)
    if options.method == "chebyshev":
        yield from design_chebyshev(goals, orders, options)
    elif options.loss is not None:
        yield from design_lossy(family, goals, orders, [options])
    elif needs_cvxpy(options):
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
        drafts = (draft for (draft,) in design_lossy(family, [goal], [order], each))
    elif needs_cvxpy(options):
        from evdesign.formulations.linear import readout_problem

        problem = readout_problem(family, goal.shift, order, options)
        drafts = (problem.draft(goal, terms) for terms in each)
    else:
        falling = sorted(set(l1s), reverse=True)
        found = list(design_direct(family, [goal], [order], falling, options))
        drafts = (found[falling.index(l1)][0] for l1 in l1s)
    for l1, draft in zip(l1s, drafts, strict=True):
        yield replace(draft, details={**draft.details, "l1": l1})


def _check(options: Options) -> None:
    if options.refit and not options.l1:
        raise ValueError("refit needs l1: it fits the weights that the ℓ1 penalty keeps")
    if needs_cvxpy(options) and options.solver in ("direct", "local"):
        raise ValueError(
            f"solver {options.solver!r} cannot handle constraints or a penalty; "
            "use 'auto', 'CLARABEL' or 'SCS'"
        )
    if options.executor is not None and (needs_cvxpy(options) or options.loss is not None):
        raise ValueError(
            "executor spreads the direct solver's rows, so it does not go with loss, constraints, "
            "a penalty or a CVXPY solver"
        )
    for name in ("covariance", "loss"):
        if options.solver == "local" and getattr(options, name) is not None:
            raise ValueError(f"solver 'local' cannot take a {name}, which needs dense matrices")
