"""Run a filter over links that add noise, carry few bits and lose messages."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evdesign._base.checks import as_integer, as_nonnegative, as_positive, check_choice
from evdesign._base.types import Array
from evdesign.deploy._links import Links
from evdesign.deploy._schedule import AnyFilter, as_columns, schedule_of, shaped_like
from evdesign.filters import FilterBank
from evdesign.filters.base import rms
from evdesign.filters.framing import frame
from evdesign.filters.loss import loss_on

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
        """The mean of \\|output − exact\\|² over nodes and signals. Infinite after an overflow."""
        return self._error_rms * self._error_rms

    @property
    def nse(self) -> float:
        """‖output − exact‖² / ‖exact‖²: the error that the links add to that of the design."""
        error, size = self._error_rms, rms(self.exact)
        if not 0 < size < math.inf:
            return math.inf if error else 0.0
        return (error / size) * (error / size)

    @property
    def _error_rms(self) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return rms(self.output - self.exact)

    def __repr__(self) -> str:
        return f"Simulation(nse={self.nse:.3g}, rounds={self.rounds})"


def simulate(
    filter: AnyFilter,
    x: ArrayLike,
    *,
    bits: int | None = None,
    loss: Any = 0.0,
    noise: float = 0.0,
    iterations: int | None = None,
    seed: int = 0,
    missing: str = "own",
    full_scale: float | None = None,
    about_mean: bool = False,
) -> Simulation:
    """Filter `x`, of shape (N,) or (N, signals), over faulty links.

    In each round a node adds noise to its value, quantises it, and sends it. It goes on from
    the value that it sent. Each signal is a run of its own, with its own noise and losses.
    Single-precision signals are run in single precision, however much that harms the output.

    Parameters
    ----------
    x : array_like
        The rows of a pandas object are matched by label, and the output keeps their order.
    bits : int, optional
        Round each message to the nearest of 2ᵇ − 1 evenly spaced levels from −R to R. The real
        and the imaginary part get b bits each.
    loss : float or matrix, (N, N)
        The chance that a message is lost, independently for each directed link and round. A
        matrix has a row for each receiver. A repeated step arrives if any of its copies does.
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
    about_mean : bool
        Filter about the filter's mean, as in ``apply``. `noise` is then relative to x − mean.

    Examples
    --------
    >>> from evdesign import FIRFilter
    >>> swap = np.array([[0.0, 1.0], [1.0, 0.0]])
    >>> simulate(FIRFilter(2, family="cev", readout=[swap]), [3.0, 1.2], bits=3).output
    array([1., 3.])
    """
    schedule = schedule_of(filter)
    rounds = schedule.rounds(iterations)
    framed = frame(filter, x, about_mean, widen=False)
    signals = framed.signals
    _check_quantiser(bits, full_scale)
    links = Links(schedule.matrices, filter.nodes)
    chances = loss_on(links.pattern(), loss, filter.labels)
    lossless = not chances.any()
    check_choice(missing, "missing", _STAND_INS)
    deviation = as_nonnegative(noise, "noise") * rms(signals)
    # Two streams, so that turning one fault on does not change the draws of the other.
    noise_source, loss_source = np.random.default_rng(as_integer(seed, "seed")).spawn(2)
    peaks: list[float] = []

    def perfect(step: int, values: Array) -> tuple[Array, Array]:
        peaks.append(float(np.abs(_parts(values)).max(initial=0)))
        return values, values

    ranges: Iterator[float] = iter(peaks) if full_scale is None else repeat(float(full_scale))
    lossy = _LossyLinks(links, missing, loss_source)

    def faulty(step: int, values: Array) -> tuple[Array, Array]:
        if deviation:
            values = values + deviation * _white_noise(values, noise_source)
        if bits is not None:
            values = _quantised(values, int(bits), next(ranges))
        return values, values if lossless else lossy.deliver(
            values, chances ** schedule.copies(step)
        )

    # A fragile filter may overflow. That is a finding, which the result reports.
    with np.errstate(over="ignore", invalid="ignore"):
        exact = schedule.run(as_columns(signals), rounds, perfect)
        wired = schedule if lossless else schedule.mapped(links.by_slot)
        output = wired.run(as_columns(signals), rounds, faulty)
        layout = signals.shape, isinstance(filter, FilterBank)
        output, exact = (framed.restore(shaped_like(each, *layout)) for each in (output, exact))
    return Simulation(output, exact, rounds)


def _check_quantiser(bits: int | None, full_scale: float | None) -> None:
    if bits is not None and as_integer(bits, "bits", 2) > _MOST_BITS:
        raise ValueError(f"bits must be at most {_MOST_BITS}, got {bits}")
    if full_scale is not None:
        as_positive(full_scale, "full_scale")
        if bits is None:
            raise ValueError("full_scale is the range of the quantiser, and needs bits")


class _LossyLinks:
    """Carries each round's values to the slots of the receivers, and loses some on the way."""

    def __init__(self, links: Links, missing: str, source: np.random.Generator) -> None:
        self.links, self._missing, self._source = links, missing, source
        self._held: Array | float = 0.0
        self._ever_arrived: Array | bool = False

    def deliver(self, values: Array, chances: Array) -> Array:
        """Lose each slot's value with its chance."""
        arrived = self._source.random((len(self.links), values.shape[1])) >= chances[:, None]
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
