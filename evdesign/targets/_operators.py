"""Targets that are not functions of the shift."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evdesign._base.checks import (
    as_array,
    as_covariance,
    as_positive,
    check_dense_size,
)
from evdesign._base.types import Array


@dataclass(frozen=True)
class Consensus:
    """The target 11ᵀ/N, for a graph of any size."""


def consensus() -> Consensus:
    """Every node ends with the mean of all values: 11ᵀ/N."""
    return Consensus()


def wiener(
    covariance: ArrayLike | None = None,
    noise_variance: ArrayLike = 1.0,
    *,
    samples: ArrayLike | None = None,
) -> Array:
    """The Wiener denoiser C(C + Σ)⁻¹, for signals of zero mean.

    Parameters
    ----------
    covariance : array_like, (N, N)
        The covariance C of the clean signal.
    noise_variance : float, (N,) or (N, N)
        The noise Σ: one variance, one per node, or a covariance.
    samples : array_like, (N, signals)
        Clean signals, in place of `covariance`. C is their sample covariance, divisor n − 1.

    Examples
    --------
    >>> wiener([[3.0]], noise_variance=1.0).tolist()
    [[0.75]]
    """
    if (covariance is None) == (samples is None):
        raise ValueError("wiener needs either a covariance or samples, and not both")
    if samples is not None:
        signals = as_array(samples, "samples")
        if signals.ndim != 2 or signals.shape[1] < 2:
            raise ValueError(
                f"samples must have shape (N, signals) with at least 2 signals, got {signals.shape}"
            )
        check_dense_size(len(signals), "the Wiener filter")
        covariance = np.atleast_2d(np.cov(signals))
    signal = as_covariance(covariance, "covariance")
    noise = as_array(noise_variance, "noise_variance")
    if noise.ndim < 2:
        noise = np.diag(noise if noise.ndim else np.full(len(signal), noise))
    total = signal + as_covariance(noise, "noise_variance", len(signal))
    if np.linalg.matrix_rank(total, hermitian=True) < len(total):
        raise ValueError("covariance plus noise is singular; give a positive noise_variance")
    return np.linalg.solve(total, signal).conj().T


def beamformer(
    positions: ArrayLike, wavelength: float = 0.25, angles: ArrayLike | None = None
) -> Array:
    """The matched filter: row a, column n is exp(−2πj pₙ·(cos θₐ, sin θₐ) / wavelength) / N.

    Parameters
    ----------
    positions : array_like, (N, 2)
        The sensors, in the unit of `wavelength`. A third coordinate, the height, has no effect.
    angles : array_like, optional
        The direction of each row in degrees. By default N equal steps over (−180°, 180°].
    """
    points = as_array(positions, "positions")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or np.iscomplexobj(points):
        raise ValueError(f"positions must be real, of shape (N, 2), got {points.shape}")
    count = len(points)
    check_dense_size(count, "the beamformer")
    degrees = np.linspace(-180, 180, count + 1)[1:] if angles is None else angles
    radians = np.radians(as_array(degrees, "angles")).ravel()
    directions = np.column_stack([np.cos(radians), np.sin(radians)])
    delays = directions @ points[:, :2].T / as_positive(wavelength, "wavelength")
    return np.exp(-2j * np.pi * delays) / count
