"""The worst-case ``fir`` filter on a symmetric shift, from its frequencies or their interval."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csgraph

from evdesign._base.progress import Deadline
from evdesign.families.worst_case.readout import in_turn, stored, unmeasured
from evdesign.filters.base import energy
from evdesign.fitting.basis import Basis, choose_basis
from evdesign.fitting.corridor import (
    Corridor,
    check_orthonormal_modes,
    corridor_of,
    is_symmetric,
    spec_of,
)
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LOCAL_ABOVE, LocalGoal
from evdesign.fitting.options import Options
from evdesign.fitting.ripples import with_ratios
from evdesign.fitting.samples import Interval, on_spectrum
from evdesign.fitting.scoring import Draft
from evdesign.fitting.series import expand
from evdesign.solvers.equiripple import solve_equiripple
from evdesign.solvers.minimax import SETTLED
from evdesign.solvers.search import Search
from evdesign.targets import Bands

_MOST_SEARCHED = 500
_BOUND_COLUMNS, _BOUND_DEGREES = 16, 100


def is_polynomial(goal: Goal, options: Options) -> bool:
    """Whether the error of a ``fir`` filter is that of a real polynomial at real frequencies."""
    shift = goal.shift
    if isinstance(goal.response, Bands):
        check_orthonormal_modes(shift)
        return is_symmetric(shift)
    if goal.response is None or not is_symmetric(shift):
        return False
    assert shift.interval is not None
    points = np.linspace(*shift.interval, 9) if on_interval(goal, options) else shift.frequencies
    return np.isrealobj(goal.response(points))


def on_interval(goal: Goal, options: Options) -> bool:
    """Whether to do without the eigenvalues."""
    is_large = goal.shift.nodes > LOCAL_ABOVE
    return options.solver == "local" or (options.solver == "auto" and is_large)


class PolynomialDesigner:
    """Solve one linear programme for each goal."""

    def __init__(self, goals: Sequence[Goal], options: Options) -> None:
        self._goals, self._options, self._shift = goals, options, goals[0].shift
        self._on_interval = on_interval(goals[0], options)
        # A polynomial of degree N − 1 can take any values at the frequencies.
        enough = _MOST_SEARCHED if self._on_interval else self._shift.nodes - 1
        self.most_order = min(enough, _MOST_SEARCHED)

    @cached_property
    def _corridors(self) -> list[Corridor]:
        return list(map(corridor_of, self._goals))

    def drafts(self, order: int, deadline: Deadline, settle: bool = False) -> list[Draft]:
        basis = choose_basis(self._shift, order)

        def draft(index: int, share: Deadline) -> Draft:
            search = Search(f"fir, order {order}", share, self._options.progress)
            if self._on_interval:
                return _for_interval(self._goals[index], basis, search)
            return self._for_spectrum(index, basis, search, settle)

        drafts = in_turn(draft, len(self._goals), deadline)
        return [replace(draft, to_powers=basis.to_powers()) for draft in drafts]

    def _for_spectrum(self, index: int, basis: Basis, search: Search, settle: bool) -> Draft:
        goal, diffusion = self._goals[index], basis.diffusion(self._shift.matrix)
        samples = on_spectrum(goal)
        found = solve_equiripple(basis, samples, None, search)
        response = found.point @ basis.values(samples.frequencies)
        found = replace(found, point=found.point[:, None])
        if settle and found.bound > 1 and found.status == "optimal":
            # A search drops this order, and running the filter would cost more than its design.
            draft = unmeasured(goal, "fir", diffusion, replace(found, status=SETTLED), "direct")
            return with_ratios(
                draft, spec_of(goal), *samples.norms(response, _bands(goal)), found.bound
            )
        return stored(goal, self._corridors[index], "fir", diffusion, found, "direct")


def _for_interval(goal: Goal, basis: Basis, search: Search) -> Draft:
    shift, order = goal.shift, basis.degree
    interval = Interval(goal, order)
    found = solve_equiripple(basis, interval.first(), interval.peaks, search)
    peaks = interval.peaks(found.point)
    ratios, gap = peaks.norms(found.point @ basis.values(peaks.frequencies), _bands(goal))
    found = replace(found, point=found.point[:, None])
    draft = unmeasured(goal, "fir", basis.diffusion(shift.matrix), found, "local")
    view = LocalGoal(goal, order)
    nse = cache(lambda: view.score(draft.filter)[0])
    low, high = np.round(interval.ends, 12 - int(np.log10(np.ptp(interval.ends)))) + 0.0
    notes = (
        f"the worst case and its bound are over all frequencies from {low:.6g} to {high:.6g}; "
        "at the graph's own frequencies the error may be lower",
        "the NSE and the locality bound are estimated from a few signals",
    )
    scored = replace(
        draft,
        notes=notes,
        nse=nse,
        bound=lambda: min(_sampled_bound(goal, order), nse()),
        estimated=True,
    )
    return with_ratios(scored, spec_of(goal), ratios, gap, found.bound)


def _bands(goal: Goal) -> int:
    return len(goal.response.edges) if isinstance(goal.response, Bands) else 1


def _sampled_bound(goal: Goal, order: int) -> float:
    """The locality bound, from some columns of the target."""
    nodes = goal.shift.nodes
    sources = np.random.default_rng(0).choice(nodes, min(nodes, _BOUND_COLUMNS), replace=False)
    impulses = np.zeros((nodes, len(sources)))
    impulses[sources, np.arange(len(sources))] = 1
    hops = csgraph.dijkstra(goal.shift.support, indices=sources, unweighted=True, limit=order)
    assert goal.response is not None
    series = expand(goal.response, goal.shift).up_to(order + _BOUND_DEGREES)
    columns = series.apply(goal.shift.matrix, impulses)
    return energy(columns[order < hops.T]) / (energy(columns) or 1.0)
