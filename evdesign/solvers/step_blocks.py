"""The preconditioner of ``tev`` on lossy links: one block for each node and step.

The block is the covariance of the values that the node receives. Losses keep those of different
steps apart, so the larger blocks of `NodeBlocks` would gain nothing.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.solvers.links import LossyLinks

# A state that little reads must not take a huge step: it costs at least this share of the mean.
_LEAST_PRICE = 0.1


class StepBlocks:
    """With `keep_constants`, no step changes the row sums of a Φ_k, or those of Σ_k Ψ_k."""

    def __init__(self, links: LossyLinks, keep_constants: bool) -> None:
        self._links, self._keep_constants = links, keep_constants
        # Nodes that hear equally many are inverted in one batch.
        alive, degrees = np.flatnonzero(links.alive), links.row_sums(links.alive.astype(int))
        of_entry = degrees[links.receivers[alive]]
        self._batches = [alive[of_entry == each].reshape(-1, each) for each in np.unique(degrees)]
        self._rows = np.concatenate([np.repeat(each, each.shape[1]) for each in self._batches])
        self._columns = np.concatenate([np.tile(e, e.shape[1]).ravel() for e in self._batches])

    def inverse(
        self, states: Iterable[tuple[Array, Array]], prices: Array, damping: float, ridge: float
    ) -> Callable[[Array], Array]:
        """Invert the damped blocks, for gradients of shape (stack, steps, layers, entries).

        `states` has each step's covariance and squared gaps. `prices`, (steps, N), is the cost of
        variance in each new state. It weights layer 0; the other layers are read-outs.
        """
        matrix = self._inverses(states, damping + ridge)
        # A ridge does not shrink with the price, so it keeps that from counting as small.
        least = _LEAST_PRICE * prices.mean(axis=1, keepdims=True) + ridge / (ridge + damping)
        prices = (prices + least)[:, self._links.receivers]
        lifts = matrix.sum(axis=1).reshape(prices.shape)

        def apply(gradients: Array) -> Array:
            stack, steps, layers, entries = gradients.shape
            columns = gradients.transpose(1, 3, 0, 2).reshape(steps * entries, -1)
            solved = (matrix @ columns).reshape(steps, entries, stack, layers)
            solved = np.ascontiguousarray(solved.transpose(2, 0, 3, 1))
            solved[:, :, 0] /= prices
            if self._keep_constants:
                self._keep_row_sums(solved, lifts)
            return solved

        return apply

    def _inverses(self, states: Iterable[tuple[Array, Array]], damping: float) -> Sparse:
        """The inverses of all the blocks, as one matrix over the entries of all the steps."""
        links, rows, columns = self._links, self._rows, self._columns
        places = links.senders[columns], links.senders[rows]
        shared, gaps = zip(*((each[places], gaps) for each, gaps in states), strict=True)
        values, extra = np.array(shared), links.odds * np.array(gaps) + damping
        ends = np.cumsum([each.size * each.shape[1] for each in self._batches])
        for entries, part in zip(self._batches, np.hsplit(values, ends[:-1]), strict=True):
            blocks = part.reshape(len(part), *entries.shape, -1)
            diagonal = np.einsum("knii->kni", blocks)
            diagonal += extra[:, entries] + 1e-11 * diagonal.real.max(axis=2, keepdims=True)
            part[:] = np.linalg.inv(blocks).reshape(part.shape)
        offsets = extra.shape[1] * np.arange(len(extra))[:, None]
        coordinates = (offsets + rows).ravel(), (offsets + columns).ravel()
        return sparse.csr_array((values.ravel(), coordinates), (extra.size, extra.size))

    def _keep_row_sums(self, moves: Array, lifts: Array) -> None:
        """Project in the blocks' own metric: `lifts` are their inverses' row sums."""
        receivers, row_sums = self._links.receivers, self._links.row_sums
        sums, scales = row_sums(moves), row_sums(lifts)
        sums[:, :, 0] /= scales
        sums[:, :, 1:] = sums[:, :, 1:].sum(axis=1, keepdims=True) / scales.sum(axis=0)
        moves -= sums[..., receivers] * lifts[:, None]
