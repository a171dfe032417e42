"""Expand a response in a polynomial of the shift, without its eigenvalues."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.linalg import get_blas_funcs

from evdesign._base.types import Array, Sparse
from evdesign.fitting.basis import Basis, chebyshev_basis, power_basis
from evdesign.fitting.rows import transposed_states
from evdesign.fitting.shares import shares_beyond
from evdesign.shift import Shift
from evdesign.targets import Response
from evdesign.topology.patches import Patches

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

    def rows_near(self, matrix: Sparse, hops: Array, within: int) -> Array:
        """The rows of p(matrix) at which `hops` is 0, given each node's hops upstream of them.

        Term k reaches only k hops. On two-way links, the late terms far out cannot come back to
        the columns `within` that many hops. Both are skipped, so only those columns are exact.
        """
        outward = np.argsort(hops, kind="stable")
        ends = np.cumsum(np.bincount(hops))
        diffusion = self.basis.diffusion(Patches(matrix).cut(outward).T.tocsr())
        dtype = np.result_type(diffusion.dtype, self.coefficients)
        before, state, total = np.zeros((3, len(hops), ends[0]), dtype)
        np.fill_diagonal(state, 1)
        np.fill_diagonal(total, self.coefficients[0])
        add = get_blas_funcs("axpy", (total,))
        for k, (step, memory) in enumerate(
            zip(diffusion.matrices, diffusion.memory, strict=True), 1
        ):
            end = ends[min(k, within + len(diffusion) - k, len(ends) - 1)]
            top = sparse.csr_array(
                (step.data, step.indices, step.indptr[: end + 1]), (end, len(hops))
            )
            before[:end] = add(before[:end].ravel(), (top @ state).ravel(), a=memory).reshape(
                end, -1
            )
            add(before[:end].ravel(), total[:end].ravel(), a=self.coefficients[k])
            before, state = state, before
        return total[np.argsort(outward)].T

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
