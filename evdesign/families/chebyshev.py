"""``fir`` as the Chebyshev series of its response, cut off. Nothing is fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

from evdesign._base.types import Array
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LocalGoal, local_goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_filter
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.fitting.series import expand
from evdesign.fitting.shares import shares_beyond
from evdesign.solvers.block import Plan
from evdesign.solvers.rowwise import Rowwise

# The bound needs every row's patch, which the filter does not. More rows than this are sampled.
_MOST_BOUND_ROWS = 12_800
_SAMPLED = f"the bound is estimated from about {_MOST_BOUND_ROWS} of the rows"


def design_chebyshev(
    goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """On a large graph, the NSE and the bound are worked out when they are first read."""
    _check(goals, options)
    return map(list, zip(*(_drafts(goal, orders, options.solver) for goal in goals), strict=True))


def _check(goals: Sequence[Goal], options: Options) -> None:
    if any(goal.response is None for goal in goals):
        raise ValueError("method 'chebyshev' needs a function of frequency as its target")
    if goals[0].shift.interval is None:
        raise ValueError("method 'chebyshev' needs real frequencies, as an undirected graph has")
    terms = options.constraints, options.penalty, options.covariance, options.loss, options.exact_on
    fitting = options.ridge or any(term is not None for term in terms)
    if fitting or options.basis != "auto" or options.cone_solver:
        raise ValueError(
            "method 'chebyshev' fits nothing, so it takes no penalty, constraint, covariance, "
            "loss, exact_on, basis or CVXPY solver"
        )


def _drafts(goal: Goal, orders: Sequence[int], solver: str) -> Iterator[Draft]:
    assert goal.response is not None
    shift, view = goal.shift, local_goal(goal, orders[-1], solver)
    basis = choose_basis(shift, orders[-1])
    diffusion, to_powers = basis.diffusion(shift.matrix), basis.to_powers()
    coefficients = expand(goal.response, shift).coefficients[:, None]

    @cache
    def bounds(view: LocalGoal) -> Array:
        rows = Rowwise(shift, Plan("fir", basis, orders, Cost()), [view.rows], view.halo)
        (by_hop,) = rows.sample_by_hop(_MOST_BOUND_ROWS)
        return shares_beyond(by_hop) / by_hop.sum()

    def scored_later(draft: Draft, view: LocalGoal) -> Draft:
        nse = cache(lambda: view.score(draft.filter)[0])
        return replace(
            draft,
            nse=nse,
            bound=lambda: min(float(bounds(view)[len(draft.weights) - 1]), nse()),
            estimated=view.estimated,
            notes=view.notes + (_SAMPLED,) * (shift.nodes > _MOST_BOUND_ROWS),
        )

    for order in orders:
        weights, powers = coefficients[: order + 1], to_powers[: order + 1, : order + 1]
        fitted = readout_filter(shift, "fir", diffusion, weights)
        draft = Draft(fitted, weights, "chebyshev", to_powers=powers)
        yield scored_later(draft, view) if view else draft
