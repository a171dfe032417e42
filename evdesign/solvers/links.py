"""Lossy links as the ``tev`` optimiser sees them: mean weights, and the variance about them."""

import numpy as np
from numpy.typing import ArrayLike

from evdesign._base.types import Array, Sparse


class LossyLinks:
    """The links of a support, when step k is sent ``repeats[k]`` times.

    Weights and their means have the shape (steps, layers, entries of the support). A receiver
    uses its own value in place of a lost one, so both have the same row sums.

    With chance `doubt`, a link that seems better than the median one is taken to be no better.

    Attributes
    ----------
    odds : ndarray, (steps, entries)
        Q / (1 − Q), for the chance Q that no copy arrives: a weight's variance over its squared
        mean.
    alive : ndarray, (entries,)
        False where nothing ever arrives. Such a link gets no weight.
    own : ndarray, (N,)
        The entries on the diagonal.
    """

    def __init__(
        self, support: Sparse, loss: Array, repeats: ArrayLike, doubt: float = 0.0
    ) -> None:
        self.doubt = doubt
        self.support, self.loss, self.repeats = support, loss, np.asarray(repeats)
        self.receivers, self.senders = support.tocoo().coords
        self.own, self.alive = np.flatnonzero(self.receivers == self.senders), loss < 1
        is_link = self.receivers != self.senders
        live = loss[is_link & self.alive]
        self._typical = is_link * (np.median(live) if live.size else 0.0)
        self._missed = self._misses(self.repeats)
        self.odds = self._odds(self.repeats)

    def sent(self, repeats: ArrayLike) -> "LossyLinks":
        """The same links with other repeats."""
        return LossyLinks(self.support, self.loss, repeats, self.doubt)

    def best_repeats(self, by_odds: Array, order: int, parts: int = 1) -> Array:
        """Share `order` rounds, in `parts` each, to minimise Σ by_odds·odds.

        Each further copy gains less than the one before, so the greedy choice is the best.
        """

        def gain(step: int) -> float:
            now, then = self._odds(repeats[step] + np.array([0, 1 / parts])) @ by_odds[step]
            return float(now - then)

        repeats = np.ones(len(by_odds))
        gains = np.array([gain(step) for step in range(len(repeats))])
        for _ in range(parts * (order - len(repeats))):
            step = int(gains.argmax())
            repeats[step] += 1 / parts
            gains[step] = gain(step)
        return repeats

    def row_sums(self, values: Array) -> Array:
        """Add up each receiver's entries, along the last axis."""
        return np.add.reduceat(values, self.support.indptr[:-1], axis=-1)

    def means(self, weights: Array) -> Array:
        return self._moved(weights, -weights * self._missed[:, None])

    def weights(self, means: Array) -> Array:
        return self._moved(means, means * self.odds[:, None])

    def by_means(self, gradient: Array) -> Array:
        """Turn a derivative by the weights into one by their means."""
        own = gradient[..., self.own[self.receivers]]
        return gradient + self.odds[:, None] * (gradient - own)

    def _misses(self, repeats: Array) -> Array:
        copies = repeats[:, None]
        return np.maximum(self.loss**copies, self.doubt * self._typical**copies)

    def _odds(self, repeats: Array) -> Array:
        missed = self.alive * self._misses(repeats)
        return missed / (1 - missed)

    def _moved(self, values: Array, change: Array) -> Array:
        """Add `change` to the links, and take it from each receiver's own weight."""
        moved = values + change
        moved[..., self.own] -= self.row_sums(change)
        return moved
