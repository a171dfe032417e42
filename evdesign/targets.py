"""Ready-made targets: frequency responses, and operators that are not functions of the shift.

A band includes its edges, up to rounding. Complex frequencies fall in a band by their modulus.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evdesign._checks import (
    as_array,
    as_covariance,
    as_nonnegative,
    as_positive,
    as_real,
    check_dense_size,
)
from evdesign._types import Array

__all__ = [
    "Consensus", "Response", "bandpass", "beamformer", "consensus", "exponential", "heat",
    "highpass", "lowpass", "tabulated", "tikhonov", "wiener",
]  # fmt: skip


@dataclass(frozen=True)
class Response:
    """A gain for each frequency: the target U diag(h(λ)) U⁻¹."""

    function: Callable[[Any], Any] = field(repr=False)
    name: str = "response"
    parameters: tuple[float, ...] = ()

    def __call__(self, frequencies: ArrayLike) -> Array:
        """Return the gains. The function may take arrays, or only single numbers."""
        points = np.array(frequencies, dtype=np.result_type(np.asarray(frequencies), float))
        with np.errstate(all="ignore"):  # the check below names the fault better
            try:
                gains = np.asarray(self.function(points.copy()))
            except (TypeError, ValueError):
                gains = np.array([self.function(point) for point in points.ravel().tolist()])
                gains = gains.reshape(points.shape + gains.shape[1:])
        if gains.shape not in (points.shape, ()):
            raise ValueError(
                f"the target function must return one gain per frequency, shape {points.shape}; "
                f"got {gains.shape}"
            )
        return as_array(np.broadcast_to(gains, points.shape).copy(), "the target's response")


@dataclass(frozen=True)
class Consensus:
    """The target 11ᵀ/N, for a graph of any size."""


def _band(low: float, high: float) -> Callable[[Array], Array]:
    def gains(frequencies: Array) -> Array:
        position = np.abs(frequencies) if np.iscomplexobj(frequencies) else frequencies
        slack = 1e-10 * np.abs(position).max(initial=0)
        return (position >= low - slack) & (position <= high + slack)

    return gains


def lowpass(cutoff: float) -> Response:
    """h(λ) = 1 for λ ≤ cutoff, else 0.

    >>> lowpass(0.25)([0.0, 0.25, 0.5]).tolist()
    [1.0, 1.0, 0.0]
    """
    return Response(_band(-np.inf, as_real(cutoff, "cutoff")), "lowpass", (cutoff,))


def highpass(cutoff: float) -> Response:
    """h(λ) = 1 for λ ≥ cutoff, else 0."""
    return Response(_band(as_real(cutoff, "cutoff"), np.inf), "highpass", (cutoff,))


def bandpass(low: float, high: float) -> Response:
    """h(λ) = 1 for low ≤ λ ≤ high, else 0."""
    if as_real(low, "low") > as_real(high, "high"):
        raise ValueError(f"low must not exceed high, got the band {low} to {high}")
    return Response(_band(low, high), "bandpass", (low, high))


def exponential(gamma: float = 3.0, mu: float = 0.75) -> Response:
    """The exponential kernel, h(λ) = exp(−γ(λ − μ)²)."""
    gamma, mu = as_nonnegative(gamma, "gamma"), as_real(mu, "mu")
    return Response(lambda x: np.exp(-gamma * (x - mu) ** 2), "exponential", (gamma, mu))


def heat(tau: float = 10.0) -> Response:
    """Heat diffusion for a time τ, h(λ) = exp(−τλ)."""
    tau = as_nonnegative(tau, "tau")
    return Response(lambda x: np.exp(-tau * x), "heat", (tau,))


def tikhonov(mu: float = 0.8) -> Response:
    """The Tikhonov denoiser (I + μS)⁻¹, h(λ) = 1 / (1 + μλ).

    >>> tikhonov(1.0)([0.0, 1.0]).tolist()
    [1.0, 0.5]
    """
    mu = as_nonnegative(mu, "mu")
    return Response(lambda x: 1 / (1 + mu * x), "tikhonov", (mu,))


def tabulated(frequencies: ArrayLike, gains: ArrayLike) -> Response:
    """Interpolate linearly in a table. Beyond its ends, the nearest gain holds."""
    points, values = as_array(frequencies, "frequencies"), as_array(gains, "gains")
    if points.ndim != 1 or points.shape != values.shape or not len(points):
        raise ValueError(
            f"frequencies and gains must be lists of one length, got {points.shape} "
            f"and {values.shape}"
        )
    if np.iscomplexobj(points):
        raise ValueError("frequencies must be real")
    order = np.argsort(points, kind="stable")
    points, values = points[order], values[order]
    return Response(
        lambda x: np.interp(np.abs(x) if np.iscomplexobj(x) else x, points, values), "tabulated"
    )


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
