"""What every filter offers, whatever its recursion."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from evdesign._base.checks import as_sparse, check_dense_size, check_finite
from evdesign._base.types import Array, PathLike, Sparse

_EXACT_PROBE_LIMIT = 1024
_RANDOM_PROBES = 32


def probe_signals(nodes: int) -> Array:
    """Return Z with ‖MZ‖²_F = ‖M‖²_F: exactly on small graphs, in expectation on large ones."""
    if nodes <= _EXACT_PROBE_LIMIT:
        return np.eye(nodes)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], size=(nodes, _RANDOM_PROBES))
    return signs / np.sqrt(_RANDOM_PROBES)


def energy(values: Array) -> float:
    """The sum of squared magnitudes."""
    return float(np.vdot(values, values).real)


def frozen(matrix: Any, nodes: int, name: str) -> Sparse:
    """Return a read-only CSR copy of a weight matrix, with no stored zero."""
    result = as_sparse(matrix, name)
    if result.shape != (nodes, nodes):
        raise ValueError(f"{name} must be {nodes} × {nodes}, got shape {result.shape}")
    result.data.flags.writeable = False
    return result


def senders(matrices: Iterable[Sparse]) -> int:
    """Count the nodes whose value some other node uses."""
    heard = [matrix.indices[matrix.indices != matrix.tocoo(copy=False).row] for matrix in matrices]
    return int(np.count_nonzero(np.bincount(np.concatenate(heard)))) if heard else 0


def single_precision(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


def in_precision_of(signals: Array, weights: Any) -> Any:
    """Return dense or sparse weights in the precision of the signals."""
    if signals.real.dtype != np.float32:
        return weights
    return weights.astype(single_precision(weights.dtype))


def as_signals(x: ArrayLike, nodes: int, weights: np.dtype[Any], name: str = "x") -> Array:
    """Check signals, and return them in the precision in which they will be filtered."""
    if np.ma.is_masked(x):
        raise ValueError(f"{name} has masked entries; fill them first")
    if sparse.issparse(x):
        raise TypeError(f"{name} must be a dense array; call .toarray() first")
    signals = np.asarray(x)
    if signals.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got dtype {signals.dtype}")
    if signals.ndim not in (1, 2) or len(signals) != nodes:
        raise ValueError(
            f"{name} must have shape ({nodes},) or ({nodes}, signals), one row per node; "
            f"got {signals.shape}"
        )
    check_finite(signals, name)
    single = signals.dtype.type in (np.float16, np.float32, np.complex64)
    if "c" in (signals.dtype.kind, weights.kind):
        return np.ascontiguousarray(signals, np.complex64 if single else np.complex128)
    return np.ascontiguousarray(signals, np.float32 if single else np.float64)


class Filter(ABC):
    """A linear operator that the nodes of a network compute by talking to their neighbours.

    Attributes
    ----------
    family : str
        The family that designed it.
    nodes : int
        The number of nodes, N.
    labels : tuple of str or None
        The names of the nodes, in the order of the rows.
    dtype : numpy.dtype
        ``float64`` or ``complex128``: the type of the weights.
    """

    family: str
    nodes: int
    labels: tuple[str, ...] | None
    dtype: np.dtype[Any]

    @abstractmethod
    def apply(self, x: ArrayLike) -> Array:
        """Filter `x`, of shape (N,) or (N, signals). The output has the same shape."""

    @abstractmethod
    def steps(self, x: ArrayLike) -> Iterator[Array]:
        """Yield the output after each round."""

    @abstractmethod
    def _apply_adjoint(self, y: ArrayLike) -> Array:
        """Apply the conjugate transpose."""

    @property
    @abstractmethod
    def noise_gain(self) -> float:
        """The output noise power per node when every message carries noise of unit power.

        A sender goes on from the same noisy value that its neighbours hear. The figure is
        exact up to 1024 nodes, and estimated from random probes beyond.
        """

    @cached_property
    def float32_error(self) -> float:
        """The squared relative change of the output when white noise is filtered in float32."""
        signals = np.random.default_rng(0).standard_normal((self.nodes, 8), dtype=np.float32)
        exact = self.apply(signals.astype(np.float64))
        with np.errstate(over="ignore", invalid="ignore"):
            change = energy(self.apply(signals) - exact)
        if not np.isfinite(change):
            return np.inf
        return change / energy(exact) if exact.any() else 0.0

    def to_dense(self) -> Array:
        """Return the N × N matrix that the filter applies."""
        check_dense_size(self.nodes, "to_dense", "Use as_operator instead.")
        return self.apply(np.eye(self.nodes))

    def as_operator(self) -> LinearOperator:
        """Return the filter as a SciPy `LinearOperator`, with its adjoint."""
        return LinearOperator(
            (self.nodes, self.nodes),
            matvec=self.apply,
            matmat=self.apply,
            rmatvec=self._apply_adjoint,
            rmatmat=self._apply_adjoint,
            dtype=self.dtype,
        )

    def save(self, path: PathLike) -> None:
        """Write the filter to `path`, atomically. `evdesign.load` reads it back."""
        from evdesign.filters.storage import save

        save(self, path)
