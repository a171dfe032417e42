"""A worst-case goal at single frequencies, which is all that a polynomial of the shift needs."""

from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev

from evdesign._base.types import Array
from evdesign.fitting.corridor import WITHIN_CAP, Stretch, modes_in, stretches
from evdesign.fitting.goal import ALL_ZERO, Goal
from evdesign.targets import Bands

_FIRST_A_TAP = 3
_FINE_A_TAP, _FINE = 32, 8192


@dataclass(frozen=True, eq=False)
class Samples:
    """For each frequency: the gain wanted, the error allowed, and its band, or −1 in a gap."""

    frequencies: Array
    gains: Array
    allowed: Array
    bands: Array

    @property
    def in_band(self) -> Array:
        return self.bands >= 0

    def errors(self, response: Array) -> Array:
        return (response - self.gains) / self.allowed

    def norms(self, response: Array, bands: int) -> tuple[Array, float]:
        """The ratio of each band, and the largest ratio of a gap."""
        worst = np.zeros(bands + 1)
        np.maximum.at(worst, self.bands, np.abs(self.errors(response)))
        return worst[:-1], float(worst[-1])

    def capped(self, response: Array) -> tuple[float, float]:
        """The factor, at most 1, that brings a filter within the cap, and its worst ratio then."""
        gap = np.abs(self.errors(response)[~self.in_band]).max(initial=0)
        factor = 1.0 if gap <= 1 else WITHIN_CAP / gap
        return factor, float(np.abs(self.errors(factor * response)[self.in_band]).max())

    def joined(self, *others: "Samples") -> "Samples":
        return Samples(*map(np.concatenate, zip(*map(astuple, (self, *others)), strict=True)))


def on_spectrum(goal: Goal) -> Samples:
    """The goal at the shift's own frequencies, which must be real."""
    frequencies = goal.shift.frequencies
    if isinstance(goal.response, Bands):
        parts = modes_in(goal.response, goal.shift)
        return _of_stretches([(part, np.unique(frequencies[columns])) for part, columns in parts])
    return _of_response(goal, np.unique(frequencies))


class Interval:
    """The goal at every frequency of an interval that holds the spectrum, from `ends`."""

    def __init__(self, goal: Goal, order: int) -> None:
        assert goal.shift.interval is not None
        self._goal, self._order, self._domain = goal, order, goal.shift.interval
        ceiling = goal.shift.extremes.ceiling  # the taps' own interval has room to spare
        self.ends = max(self._domain[0], -ceiling), min(self._domain[1], ceiling)

    def first(self) -> Samples:
        """Enough samples to start from."""
        grid = self._grid(_FIRST_A_TAP * (self._order + 2))
        if isinstance(self._goal.response, Bands):
            return self._in_stretches(self._goal.response, grid)
        return self._fine_at(np.searchsorted(self._fine.frequencies, grid[1:-1]))

    def peaks(self, taps: Array) -> Samples:
        """Where the filter with these Chebyshev taps errs most.

        For bands that is exact: at their edges, and where the derivative is zero.
        """
        series = Chebyshev(taps, domain=self._domain)
        if isinstance(self._goal.response, Bands):
            slope = series.deriv()
            roots = slope.trim(1e-15 * np.abs(slope.coef).max()).roots()
            return self._in_stretches(self._goal.response, roots.real)
        size = np.abs(self._fine.errors(series(self._fine.frequencies)))
        around = np.r_[0, size, 0]
        peaks = np.flatnonzero((size >= around[:-2]) & (size >= around[2:]))
        return self._fine_at(peaks[np.argsort(-size[peaks])[: 2 * self._order + 4]])

    @cached_property
    def _fine(self) -> Samples:
        return _of_response(self._goal, self._grid(max(_FINE, _FINE_A_TAP * self._order)))

    def _fine_at(self, places: Array) -> Samples:
        return Samples(*(column[places] for column in astuple(self._fine)))

    def _grid(self, count: int) -> Array:
        low, high = self.ends
        return low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, count))) / 2

    def _in_stretches(self, spec: Bands, points: Array) -> Samples:
        return _of_stretches(
            [
                (
                    part,
                    np.r_[part.low, points[(part.low < points) & (points < part.high)], part.high],
                )
                for part in stretches(spec, self._goal.shift, *self.ends)
                if part.high > part.low or part.band is not None
            ]
        )


def _of_stretches(parts: list[tuple[Stretch, Array]]) -> Samples:
    counts = [len(points) for _, points in parts]
    return Samples(
        np.concatenate([points for _, points in parts]),
        np.repeat([part.gain for part, _ in parts], counts),
        np.repeat([part.allowed for part, _ in parts], counts),
        np.repeat([-1 if part.band is None else part.band for part, _ in parts], counts),
    )


def _of_response(goal: Goal, frequencies: Array) -> Samples:
    """One band, in which the error is relative to the largest gain."""
    assert goal.response is not None
    gains = goal.response(frequencies)
    if not gains.any():
        raise ValueError(ALL_ZERO + ": the response vanishes at every frequency")
    allowed = np.full(len(gains), np.abs(gains).max())
    return Samples(frequencies, gains, allowed, np.zeros(len(gains), int))
