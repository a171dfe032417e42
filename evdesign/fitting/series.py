"""Expand a response in a polynomial of the shift, without its eigenvalues."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft

from evdesign._base.types import Array, Sparse
from evdesign.fitting.basis import Basis, chebyshev_basis, power_basis
from evdesign.fitting.rows import transposed_states
from evdesign.fitting.shares import shares_beyond
from evdesign.shift import Shift
from evdesign.targets import Response

_SAMPLES = 8192


@dataclass(frozen=True, eq=False)
class Series:
    """The polynomial Σ_k coefficients[k]·p_k(S), in a basis that is bounded on the spectrum."""

    basis: Basis
    coefficients: Array

    def up_to(self, degree: int) -> "Series":
        return Series(self.basis.up_to(degree), self.coefficients[: degree + 1])

    @property
    def tails(self) -> Array:
        """Entry D is the relative size of what a cut after degree D leaves out."""
        shares = np.abs(self.coefficients / np.abs(self.coefficients).max()) ** 2
        return np.sqrt(shares_beyond(shares) / shares.sum())

    def apply(self, matrix: Sparse, x: Array) -> Array:
        """Return p(matrix) x."""
        diffusion = self.basis.diffusion(matrix)
        return self._sum(diffusion.states(x.astype(np.result_type(x, diffusion.dtype))))

    def rows(self, matrix: Sparse, rows: Array) -> Array:
        """Return those rows of p(matrix)."""
        return self._sum(transposed_states(self.basis.diffusion(matrix), rows, matrix.shape[0])).T

    def _sum(self, states: Iterator[Array]) -> Array:
        total = self.coefficients[0] * next(states)
        for coefficient, state in zip(self.coefficients[1:], states, strict=True):
            total += coefficient * state
        return total


def expand(response: Response, shift: Shift) -> Series:
    """The Chebyshev series where the spectrum is real, and a Taylor series otherwise."""
    if shift.interval is None:
        return _taylor_series(response, shift.matrix)
    low, high = shift.interval
    cosines = np.cos(np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    coefficients = fft.dct(response(low + (high - low) * (1 + cosines) / 2)) / _SAMPLES
    coefficients[0] /= 2
    return Series(chebyshev_basis(low, high, _SAMPLES - 1), coefficients)


def _taylor_series(response: Response, matrix: Sparse) -> Series:
    """Expand about the centre of a disc that holds Gershgorin's: there no power can grow."""
    centres = matrix.diagonal()
    radii = abs(matrix).sum(axis=1) - np.abs(centres)
    centre = ((centres.real + radii).max() + (centres.real - radii).min()) / 2
    radius = (np.abs(centres - centre) + radii).max()
    circle = centre + radius * np.exp(2j * np.pi * np.arange(_SAMPLES) / _SAMPLES)
    coefficients, singular = np.split(fft.fft(response(circle)) / _SAMPLES, 2)
    rounding = 1e-12 * np.abs(coefficients).max()
    if np.abs(singular).max() > rounding:
        raise ValueError(
            "without an eigendecomposition, a shift with complex frequencies needs a response "
            f"that is analytic within {radius:.3g} of {centre:.3g}; give the target as a sparse "
            "matrix instead"
        )
    if np.abs(coefficients.imag).max() <= rounding:
        coefficients = coefficients.real
    return Series(power_basis(len(coefficients) - 1, centre, radius), coefficients)
