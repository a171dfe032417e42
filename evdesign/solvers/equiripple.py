"""The worst-case ``fir`` filter for real frequencies and gains: a linear programme."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from evdesign._base.types import Array
from evdesign.fitting.basis import Basis
from evdesign.fitting.samples import Samples
from evdesign.solvers.minimax import ROUNDING, Progress, pursue
from evdesign.solvers.search import Search
from evdesign.solvers.spans import orthonormal_rows

_TOLERANCE = 1e-5
_PATIENCE, _MOST_ROUNDS = 6, 30
_CAP_MARGIN = 1e-9  # for the programme's own tolerance


def solve_equiripple(
    basis: Basis, first: Samples, peaks: Callable[[Array], Samples] | None, search: Search
) -> Progress:
    """Minimise the worst ratio. The point is the taps.

    On an interval, `peaks` gives the frequencies at which given taps err most. They join the
    `first` samples until none is worse than the programme thought.
    """
    rounding = ROUNDING * np.abs(first.gains / first.allowed).max()

    def verdict(log: list[tuple[float, float]]) -> str | None:
        ratio, bound = log[-1]
        if ratio <= rounding:
            return "exact"
        if ratio - bound <= _TOLERANCE * ratio + 100 * rounding:
            return "optimal"
        stalled = len(log) > _PATIENCE and ratio == log[-1 - _PATIENCE][0]
        return "inaccurate" if stalled or len(log) > _MOST_ROUNDS else None

    return pursue(_rounds(basis, first, peaks), search, verdict, settle=False)


def _rounds(
    basis: Basis, samples: Samples, peaks: Callable[[Array], Samples] | None
) -> Iterator[Progress]:
    """Yield the fit by least squares, and then the best after each programme."""
    rows, to_taps = orthonormal_rows(basis.values(samples.frequencies) / samples.allowed)
    taps = rows @ (samples.gains / samples.allowed) @ to_taps
    best = Progress(taps, np.inf)
    while True:
        worst = samples if peaks is None else peaks(taps)
        factor, ratio = worst.capped(taps @ basis.values(worst.frequencies))
        if ratio < best.ratio:
            best = replace(best, point=factor * taps, ratio=ratio)
        yield best
        if peaks is not None:
            samples = samples.joined(worst)
        values = basis.values(samples.frequencies)
        change, bound = _correction(
            values / samples.allowed, samples.errors(taps @ values), samples
        )
        taps, best = taps + change, replace(best, bound=max(best.bound, bound))


def _correction(values: Array, errors: Array, samples: Samples) -> tuple[Array, float]:
    """The best change of the taps, and the bound that the programme's dual proves.

    The unknowns are relative to the present ratio, so a second call refines a tiny optimum.
    """
    rows, to_taps = orthonormal_rows(values)
    in_band, level = samples.in_band, np.abs(errors[samples.in_band]).max() or 1.0
    stretch = len(errors) ** 0.5  # entries near 1, as the solver's tolerances assume
    signed = stretch * np.vstack([rows.T, -rows.T])
    in_gap = np.tile(~in_band, 2)
    room = (in_gap - np.r_[errors, -errors]) / level
    solved = linprog(
        np.r_[np.zeros(len(rows)), 1],
        A_ub=np.column_stack([signed, in_gap - 1.0]),
        b_ub=np.minimum(room - _CAP_MARGIN / level * in_gap, 1e9),
        bounds=(None, None),
        options={"presolve": False},
    )
    if not solved.success:
        return np.zeros(len(values)), 0.0
    return level * stretch * solved.x[:-1] @ to_taps, level * float(solved.ineqlin.marginals @ room)
