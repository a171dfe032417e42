"""What the feedback Φ₁ of a recursive filter does to errors and to noise."""

import numpy as np

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy

_POWER_STEPS = 15


def contracts(feedback: Sparse, rate: float) -> bool:
    """Whether `rate` bounds ‖Φ₁‖₂, as far as a short power iteration can tell."""
    vector, adjoint = np.random.default_rng(0).standard_normal(feedback.shape[0]), feedback.conj().T
    for _ in range(_POWER_STEPS):
        image = feedback @ (vector / lengths(vector))
        if lengths(image) > rate * (1 + 1e-9):
            return False
        if not image.any():
            break
        vector = adjoint @ (image / lengths(image))
    return True


def lengths(signals: Array) -> Array:
    """The norm of each signal, safe from overflow and underflow."""
    peak = np.abs(signals).max(axis=0)
    return peak * np.linalg.norm(signals / np.where(peak > 0, peak, 1), axis=0)


def echo_energy(feedback: Array) -> float:
    """Σ_{t ≥ 1} ‖Φ₁ᵗ‖²_F, with the number of terms doubled in each pass."""
    power, total = feedback, feedback @ feedback.conj().T
    for _ in range(64):
        if energy(power) < 1e-16:
            break
        total = total + power @ total @ power.conj().T
        power = power @ power
    return float(np.trace(total).real)
