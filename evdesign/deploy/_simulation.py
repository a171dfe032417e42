"""Run a filter over links that add noise, carry few bits and lose messages."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import norm

from evdesign._base.checks import as_integer, as_nonnegative, as_positive, check_choice
from evdesign._base.types import Array
from evdesign.deploy._links import Links
from evdesign.deploy._schedule import AnyFilter, as_columns, schedule_of, shaped_like
from evdesign.filters import FilterBank
from evdesign.filters.base import as_signals

_STAND_INS = ("own", "hold", "zero")
_MOST_BITS = 64


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """What a faulty network made of some signals.

    Attributes
    ----------
    output, exact : ndarray
        The output over the faulty links and over perfect ones, shaped as by ``apply``.
    rounds : int
        The number of rounds that both ran.
    """

    output: Array
    exact: Array
    rounds: int

    @property
    def error_power(self) -> float:
        """The mean of |output − exact|² over nodes and signals. Infinite after an overflow."""
        return self._error_rms * self._error_rms

    @property
    def nse(self) -> float:
        """‖output − exact‖² / ‖exact‖²: the error that the links add to that of the design."""
        error, size = self._error_rms, _rms(self.exact)
        if not 0 < size < math.inf:
            return math.inf if error else 0.0
        return (error / size) * (error / size)

    @property
    def _error_rms(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return _rms(self.output - self.exact)

    def __repr__(self) -> str:
        return f"Simulation(nse={self.nse:.3g}, rounds={self.rounds})"


def simulate(
    filter: AnyFilter,
    x: ArrayLike,
    *,
    bits: int | None = None,
    loss: float = 0.0,
    noise: float = 0.0,
    iterations: int | None = None,
    seed: int = 0,
    missing: str = "own",
    full_scale: float | None = None,
) -> Simulation:
    """Filter `x`, of shape (N,) or (N, signals), over faulty links.

    In each round a node adds noise to its value, quantises it, and sends it. It goes on from
    the value that it sent. Each signal is a run of its own, with its own noise and losses.

    Parameters
    ----------
    bits : int, optional
        Round each message to the nearest of 2ᵇ − 1 evenly spaced levels from −R to R. The real
        and the imaginary part get b bits each.
    loss : float
        The chance that a message is lost, independently for each directed link and round.
    noise : float
        σ: each message carries Gaussian noise of σ times the RMS value of `x`. The expected
        `error_power` is σ² · RMS² · ``filter.noise_gain``.
    iterations : int, optional
        The rounds of an ARMA filter. By default, enough to converge over perfect links.
    seed : int
        The same seed gives the same noise and the same losses.
    missing : {"own", "hold", "zero"}
        What a receiver uses in place of a lost value: its own value, the last one that arrived
        on that link (its own until one has), or zero.
    full_scale : float, optional
        R, for all rounds. By default, each round has its own R: the largest value that any node
        sends in that round, for any of the signals, over perfect links.

    Examples
    --------
    >>> from evdesign import FIRFilter
    >>> swap = np.array([[0.0, 1.0], [1.0, 0.0]])
    >>> simulate(FIRFilter(2, family="cev", readout=[swap]), [3.0, 1.2], bits=3).output
    array([1., 3.])
    """
    schedule = schedule_of(filter)
    rounds = schedule.rounds(iterations)
    signals = as_signals(x, filter.nodes, filter.dtype)
    _check_quantiser(bits, full_scale)
    if as_nonnegative(loss, "loss") > 1:
        raise ValueError(f"loss is a probability and must be at most 1, got {loss}")
    check_choice(missing, "missing", _STAND_INS)
    deviation = as_nonnegative(noise, "noise") * _rms(signals)
    # Two streams, so that turning one fault on does not change the draws of the other.
    noise_source, loss_source = np.random.default_rng(as_integer(seed, "seed")).spawn(2)
    peaks: list[float] = []

    def perfect(values: Array) -> tuple[Array, Array]:
        peaks.append(float(np.abs(_parts(values)).max(initial=0)))
        return values, values

    ranges: Iterator[float] = iter(peaks) if full_scale is None else repeat(float(full_scale))
    lossy = _LossyLinks(Links(schedule.matrices, filter.nodes), loss, missing, loss_source)

    def faulty(values: Array) -> tuple[Array, Array]:
        if deviation:
            values = values + deviation * _white_noise(values, noise_source)
        if bits is not None:
            values = _quantised(values, int(bits), next(ranges))
        return values, lossy.deliver(values) if loss else values

    # A fragile filter may overflow. That is a finding, which the result reports.
    with np.errstate(over="ignore", invalid="ignore"):
        exact = schedule.run(as_columns(signals), rounds, perfect)
        if loss:
            schedule = schedule.mapped(lossy.links.by_slot)
        output = schedule.run(as_columns(signals), rounds, faulty)
    layout = signals.shape, isinstance(filter, FilterBank)
    return Simulation(shaped_like(output, *layout), shaped_like(exact, *layout), rounds)


def _check_quantiser(bits: int | None, full_scale: float | None) -> None:
    if bits is not None and as_integer(bits, "bits", 2) > _MOST_BITS:
        raise ValueError(f"bits must be at most {_MOST_BITS}, got {bits}")
    if full_scale is not None:
        as_positive(full_scale, "full_scale")
        if bits is None:
            raise ValueError("full_scale is the range of the quantiser, and needs bits")


class _LossyLinks:
    """Carries each round's values to the slots of the receivers, and loses some on the way."""

    def __init__(
        self, links: Links, loss: float, missing: str, source: np.random.Generator
    ) -> None:
        self.links, self._loss, self._missing, self._source = links, float(loss), missing, source
        self._held: Array | float = 0.0
        self._ever_arrived: Array | bool = False

    def deliver(self, values: Array) -> Array:
        arrived = self._source.random((len(self.links), values.shape[1])) >= self._loss
        arrived[self.links.starts[:-1]] = True  # a node's own value crosses no link
        stand_in = 0 if self._missing == "zero" else values[self.links.receivers]
        if self._missing == "hold":
            stand_in = np.where(self._ever_arrived, self._held, stand_in)
            self._ever_arrived = self._ever_arrived | arrived
        self._held = np.where(arrived, values[self.links.senders], stand_in)
        return self._held


def _parts(values: Array) -> Array:
    """The real numbers in `values`: real and imaginary parts side by side."""
    return np.ascontiguousarray(values).view(values.real.dtype)


def _white_noise(like: Array, source: np.random.Generator) -> Array:
    """Gaussian noise of unit power, circular if complex."""
    parts = source.standard_normal(_parts(like).shape).astype(like.real.dtype)
    return parts.view(like.dtype) / math.sqrt(2 if like.dtype.kind == "c" else 1)


def _quantised(values: Array, bits: int, full_scale: float) -> Array:
    if full_scale == 0:
        return np.zeros_like(values)
    levels = 2.0 ** (bits - 1) - 1  # on each side of zero
    shares = np.clip(_parts(values).astype(np.float64) / full_scale, -1, 1)
    rounded = np.rint(shares * levels) / levels * full_scale
    return rounded.astype(values.real.dtype).view(values.dtype)


def _rms(values: Array) -> float:
    if not np.isfinite(values).all():
        return math.inf
    # BLAS scales a vector as it sums, so huge and tiny values are safe.
    return float(norm(values.ravel())) / math.sqrt(values.size) if values.size else 0.0
