"""What a design minimises, worked out from its filter so that no solver is taken at its word."""

import numpy as np

from evdesign._base.checks import DENSE_LIMIT
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy, probe_signals
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.rows import Cost
from evdesign.result import Result

# Of those that a result has, the first is the error that its options asked for.
_ERRORS = (
    "expected_noisy_nse", "expected_weighted_nse", "expected_nse", "noisy_nse", "weighted_nse",
    "nse",
)  # fmt: skip


def objective(result: Result, goal: Goal, options: Options) -> float:
    """The error and the penalties, relative to the target or to the allowed ripples."""
    figures = result.to_dict()
    if not options.refine and "prony_residual" in figures:
        return figures["prony_residual"] / goal.energy**0.5
    penalties = figures.get("penalty", 0.0) + _weight_penalties(result, options)
    if "spectral_nse" in figures:
        size = float(np.linalg.norm(goal.matrix, 2)) if penalties else 1.0
        return figures["spectral_nse"] ** 0.5 + penalties / size
    if "ripple_ratio" in figures:
        return figures["ripple_ratio"] + penalties
    error = next(figures[name] for name in _ERRORS if figures.get(name) is not None)
    return error + penalties / _target_energy(goal, options) if penalties else error


def _weight_penalties(result: Result, options: Options) -> float:
    fitted = result.filter
    if not isinstance(fitted, FIRFilter):
        return 0.0
    taps = fitted.taps[:, :1] if fitted.family == "fir" else fitted.taps
    weights = np.concatenate([np.ravel(taps), *(matrix.data for matrix in fitted.readout)])
    l1 = 0.0 if options.refit else options.l1  # a refit has dropped that term
    return float(l1 * np.abs(weights).sum() + options.ridge * energy(weights))


def _target_energy(goal: Goal, options: Options) -> float:
    nodes = goal.shift.nodes
    if nodes > DENSE_LIMIT:  # an estimate, but the same one for every solver
        signals = probe_signals(nodes)
        return nodes * energy(goal.apply(signals)) / energy(signals)
    return energy(Cost.of(nodes, covariance=options.covariance).coloured(goal.matrix))
