"""PyGSP's filters as targets: each is the operator that ``filter(x, method="exact")`` applies.

A PyGSP kernel is a function of its graph's own, unscaled Laplacian L, whatever our shift is.
"""

import inspect
import sys
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from evdesign._base.checks import check_dense_size
from evdesign._base.labels import warn
from evdesign._base.types import Array
from evdesign.shift import Shift
from evdesign.spectral.extremes import DENSE_EIGENVALUES
from evdesign.targets._responses import Response

_LMAX_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class ResponseOn:
    """A response of another shift than the one that the network runs."""

    shift: Shift
    response: Response


@dataclass(frozen=True, eq=False)
class _Kernel:
    """One kernel of a bank, as a function of L / `stretch`."""

    bank: Any
    number: int
    stretch: float
    lmax: float

    def __call__(self, frequencies: Array) -> Array:
        # Kernels read G.lmax when called. The exact method first makes it exact, by a dense
        # decomposition; PyGSP has no public way to do so without one.
        graph, kernel = self.bank.G, self.bank[self.number]
        points = np.maximum(self.stretch * np.real(frequencies), 0)
        points = np.where(np.abs(points - self.lmax) <= 1e-12 * self.lmax, self.lmax, points)
        with _LMAX_LOCK:
            estimate, graph._lmax = graph._lmax, self.lmax
            try:
                gains, last = kernel.evaluate(points)[0], kernel.evaluate([self.lmax])[0, 0]
            finally:
                graph._lmax = estimate
        # A series looks a little beyond lmax, where some kernels are not defined.
        return np.where((points > self.lmax) & ~np.isfinite(gains), last, gains)


def pygsp_filter(target: Any) -> Any:
    """The PyGSP filter or bank that a target is, or whose `evaluate` it is; else None."""
    if inspect.ismethod(target) and target.__name__ == "evaluate":
        target = target.__self__
    pygsp = sys.modules.get("pygsp")  # a caller who holds such a filter has imported it
    return target if pygsp and isinstance(target, pygsp.filters.Filter) else None


def from_pygsp(bank: Any, shift: Shift) -> list[Response | ResponseOn | Array]:
    """One target for each filter of the bank: a response of `shift` wherever it is one."""
    graph, laplacian = bank.G, Shift(bank.G.L)
    _check_same_graph(laplacian, shift)
    if type(bank).__name__ == "Modulation":
        raise ValueError("PyGSP's Modulation is no bank of responses; give its rows as matrices")
    stretch = _stretch(laplacian, shift)
    if shift.nodes > DENSE_EIGENVALUES and type(bank).__name__ != "Gabor":
        own, factor = (
            (_as_laplacian(graph, laplacian), 1.0) if stretch is None else (shift, stretch)
        )
        responses = _responses(bank, factor, factor * own.extremes.radius)
        return [each if own is shift else ResponseOn(own, each) for each in responses]
    check_dense_size(shift.nodes, "PyGSP's Gabor bank")
    graph.compute_fourier_basis()
    targets: list[Response | ResponseOn | Array] = []
    for response, gains in zip(
        _responses(bank, stretch or 1.0, graph.lmax),
        bank.evaluate(graph.e).reshape(len(bank), -1),
        strict=True,
    ):
        # Where a kernel jumps at a frequency, rounding decides, and PyGSP's is the one that counts.
        agrees = stretch is not None and _close(response(shift.frequencies), gains, 1e-11)
        targets.append(response if agrees else (graph.U * gains) @ graph.U.T)
    return targets


def warn_if_unscaled(response: Response, shift: Shift) -> None:
    """Warn of a function that hands our frequencies to a PyGSP kernel as they are."""
    if "pygsp" not in sys.modules or not inspect.isfunction(response.function):
        return
    seen = inspect.getclosurevars(response.function)
    for bank in map(pygsp_filter, (*seen.nonlocals.values(), *seen.globals.values())):
        if bank is None or shift.nodes != bank.G.N or shift.interval is None:
            continue
        stretch = _stretch(Shift(bank.G.L), shift)
        if stretch is not None and abs(stretch - 1) < 1e-9:
            continue
        points = np.linspace(*shift.interval, 9)[1:-1]
        if any(_close(response(points), gains, 1e-12) for gains in bank.evaluate(points)):
            warn(
                "this function evaluates a PyGSP filter at the shift's frequencies, but PyGSP "
                "expects those of its own unscaled Laplacian; give the filter itself as the target"
            )


def _responses(bank: Any, stretch: float, lmax: float) -> list[Response]:
    name = type(bank).__name__
    return [Response(_Kernel(bank, number, stretch, lmax), name) for number in range(len(bank))]


def _as_laplacian(graph: Any, bare: Shift) -> Shift:
    """L, if possible as a shift that knows that it has no negative frequency."""
    kind = "normalized" if graph.lap_type == "normalized" else "laplacian"
    built = Shift.from_adjacency((graph.W + graph.W.T) / 2, kind, scale=False)
    return built if abs((_stretch(bare, built) or 0) - 1) < 1e-12 else bare


def _stretch(laplacian: Shift, shift: Shift) -> float | None:
    """The c > 0 with L = c·S, if there is one."""
    theirs, ours = abs(laplacian.matrix).max(), abs(shift.matrix).max()
    if not theirs or not ours:
        return None
    gap = abs(laplacian.matrix / theirs - shift.matrix / ours).max()
    return float(theirs / ours) if gap <= 1e-12 else None


def _close(ours: Array, theirs: Array, share: float) -> bool:
    return bool(np.abs(ours - theirs).max() <= share * np.abs(theirs).max())


def _check_same_graph(laplacian: Shift, shift: Shift) -> None:
    if laplacian.nodes != shift.nodes:
        raise ValueError(
            f"the PyGSP filter belongs to another graph: it has {laplacian.nodes} nodes, "
            f"and the shift has {shift.nodes}"
        )
    if ((shift.support + shift.support.T) != laplacian.support).nnz:
        raise ValueError(
            "the PyGSP filter belongs to another graph: its edges are not the shift's. To run it "
            "on this network all the same, give the matrix f.filter(np.eye(N), method='exact')"
        )
