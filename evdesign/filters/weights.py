"""A finite filter's weights in the form that runs fastest on given signals."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import in_precision_of
from evdesign.filters.diffusion import Diffusion, map_distinct


class Weights(NamedTuple):
    """The Φ_k and c_k, the Ψ_k and the t_k of a `FIRFilter`."""

    diffusion: Diffusion
    readout: tuple[Sparse, ...]
    taps: Array

    def apply(self, signals: Array) -> Array:
        return deque(self.outputs(self.diffusion.states(signals)), maxlen=1)[0]

    def outputs(self, states: Iterable[Array]) -> Iterator[Array]:
        """Yield the same array, updated in place, before the first round and after each."""
        states = iter(states)
        state = next(states)
        taps = self.taps_for(state)
        output = taps[0] * state if len(taps) else np.zeros_like(state)
        yield output
        for k in range(max(len(self.diffusion), len(self.readout))):
            if self.readout:
                output += self.readout[k] @ state
            state = next(states, state)
            if len(taps):
                output += taps[k + 1] * state
            yield output

    def taps_for(self, signals: Array) -> Array:
        """The taps, shaped to multiply `signals`."""
        return self.taps[:, :, None] if signals.ndim == 2 else self.taps

    def cast_for(self, signals: Array) -> "Weights":
        narrow = partial(in_precision_of, signals)
        matrices = map_distinct(narrow, self.diffusion.matrices)
        return Weights(
            Diffusion(matrices, narrow(self.diffusion.memory)),
            tuple(map(narrow, self.readout)),
            narrow(self.taps),
        )

    def renumbered(self) -> "Renumbered":
        """Give neighbours nearby numbers, so that a product finds their values in the cache."""
        links = max(self.diffusion.matrices + self.readout, key=lambda matrix: matrix.nnz)
        pattern = sparse.csr_array(
            (np.ones(links.nnz, bool), links.indices, links.indptr), links.shape
        )
        old = reverse_cuthill_mckee(pattern, symmetric_mode=False)
        new = np.argsort(old)

        def renumber(matrix: Sparse) -> Sparse:
            # Each row keeps the order of its terms, so the sums round as before.
            rows = matrix[old]
            return sparse.csr_array((rows.data, new[rows.indices], rows.indptr), rows.shape)

        weights = Weights(
            Diffusion(map_distinct(renumber, self.diffusion.matrices), self.diffusion.memory),
            tuple(map(renumber, self.readout)),
            self.taps if self.taps.shape[1] == 1 else self.taps[:, old],
        )
        return Renumbered(weights, old, new)


class Renumbered(NamedTuple):
    """Weights whose node i is node ``old[i]`` of the filter. `new` is the inverse map."""

    weights: Weights
    old: Array
    new: Array

    def apply(self, signals: Array) -> Array:
        return self.weights.apply(signals.take(self.old, axis=0)).take(self.new, axis=0)
