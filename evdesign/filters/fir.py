"""Filters that finish in a fixed number of rounds."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evdesign._base.checks import as_array, as_integer, as_labels
from evdesign._base.types import Array
from evdesign.filters.base import Filter, as_signals, energy, frozen, probe_signals, senders
from evdesign.filters.diffusion import Diffusion, map_distinct
from evdesign.filters.weights import Renumbered, Weights

# Renumbering the nodes pays once the signals overflow the cache, for enough signals and rounds.
_CACHE_BYTES = 2**21
_RENUMBERED_SIGNALS = 8
_RENUMBERED_ORDER = 4


class FIRFilter(Filter):
    """A filter of K rounds. From x_0 = x and y = t_0 ⊙ x, round k computes

        x_k = Φ_k x_{k−1} + c_k x_{k−2},    y += Ψ_k x_{k−1} + t_k ⊙ x_k.

    Each node sends one number in round k: its entry of x_{k−1}.

    Attributes
    ----------
    order : int
        The number of rounds, K.
    diffusion : tuple of scipy.sparse.csr_array
        Φ_1 … Φ_K. A filter without taps has no use for Φ_K, and ends at Φ_{K−1}.
    memory : ndarray
        c_k, one number for each Φ_k.
    readout : tuple of scipy.sparse.csr_array
        Ψ_1 … Ψ_K, or empty.
    taps : ndarray, (K + 1, N), (K + 1, 1) or (0, 1)
        t_0 … t_K: for each node, shared by all nodes, or none.
    """

    def __init__(
        self,
        nodes: int,
        *,
        family: str,
        diffusion: Sequence[Any] = (),
        memory: ArrayLike | None = None,
        readout: Sequence[Any] = (),
        taps: ArrayLike | None = None,
        labels: Iterable[Any] | None = None,
    ) -> None:
        self.nodes = as_integer(nodes, "nodes", 1)
        self.family = family
        self.labels = as_labels(labels, nodes)
        self.diffusion = map_distinct(lambda phi: frozen(phi, nodes, "diffusion"), diffusion)
        self.readout = tuple(frozen(psi, nodes, "readout") for psi in readout)
        steps = len(self.diffusion)
        self.memory = as_array(np.zeros(steps) if memory is None else memory, "memory").copy()
        self.taps = as_array(np.zeros((0, 1)) if taps is None else taps, "taps").copy()
        self.memory.flags.writeable = self.taps.flags.writeable = False
        self.order = steps if self.taps.size else steps + 1
        self._check_shapes()
        matrices = self.diffusion + self.readout
        self.dtype = np.result_type(self.memory, self.taps, *{each.dtype for each in matrices})
        self._by_precision: dict[np.dtype[Any], Weights] = {}
        self._renumbered: dict[np.dtype[Any], Renumbered] = {}

    def _check_shapes(self) -> None:
        steps = len(self.diffusion)
        if self.memory.shape != (steps,):
            raise ValueError(f"memory must have shape ({steps},), got {self.memory.shape}")
        if self.taps.shape not in [(0, 1), (steps + 1, 1), (steps + 1, self.nodes)]:
            raise ValueError(
                f"taps must have shape ({steps + 1}, 1) or ({steps + 1}, {self.nodes}), "
                f"got {self.taps.shape}"
            )
        if len(self.readout) != self.order and (self.readout or not len(self.taps)):
            raise ValueError(f"readout must have {self.order} matrices, got {len(self.readout)}")

    def apply(self, x: ArrayLike) -> Array:
        """Filter `x`, of shape (N,) or (N, signals). The output has the same shape.

        Single-precision signals are filtered, and returned, in single precision.
        """
        signals = as_signals(x, self.nodes, self.dtype)
        if (
            signals.nbytes < _CACHE_BYTES
            or signals.size < _RENUMBERED_SIGNALS * self.nodes
            or self.order < _RENUMBERED_ORDER
        ):
            return self._weights(signals).apply(signals)
        if signals.dtype not in self._renumbered:
            self._renumbered[signals.dtype] = self._weights(signals).renumbered()
        return self._renumbered[signals.dtype].apply(signals)

    def steps(self, x: ArrayLike) -> Iterator[Array]:
        """Yield the output after round 1, 2, …, K."""
        signals = as_signals(x, self.nodes, self.dtype)
        weights = self._weights(signals)
        outputs = weights.outputs(weights.diffusion.states(signals))
        next(outputs)
        return (output.copy() for output in outputs)

    @cached_property
    def messages(self) -> int:
        """The numbers sent for one signal: one per round from each node that is heard."""
        return sum(
            senders(self.diffusion[k : k + 1] + self.readout[k : k + 1]) for k in range(self.order)
        )

    @cached_property
    def noise_gain(self) -> float:
        responses = [energy(response) for response in self._costates(probe_signals(self.nodes))]
        # Responses come last state first, and x_K is never sent.
        return sum(responses[len(responses) - self.order :]) / self.nodes

    def __repr__(self) -> str:
        return f"FIRFilter(family={self.family!r}, nodes={self.nodes}, order={self.order})"

    def _weights(self, signals: Array) -> Weights:
        if signals.dtype not in self._by_precision:
            weights = Weights(Diffusion(self.diffusion, self.memory), self.readout, self.taps)
            self._by_precision[signals.dtype] = weights.cast_for(signals)
        return self._by_precision[signals.dtype]

    def _costates(self, y: ArrayLike) -> Iterator[Array]:
        signals = as_signals(y, self.nodes, self.dtype, "y")
        weights = self._weights(signals)
        diffusion, readout, taps = weights.diffusion, weights.readout, weights.taps_for(signals)

        def inject(k: int) -> Array:
            direct = taps[k].conj() * signals if len(taps) else np.zeros_like(signals)
            if k < len(readout):
                direct += readout[k].conj(copy=False).T @ signals
            return direct

        return diffusion.costates(inject)

    def _apply_adjoint(self, y: ArrayLike) -> Array:
        return deque(self._costates(y), maxlen=1)[0]
