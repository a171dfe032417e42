"""The unknown weights, as CVXPY expressions for the user's constraints and penalties."""

from functools import cached_property

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import as_signals
from evdesign.filters.diffusion import Diffusion

# CVXPY's map from Parameters to solver data takes memory in proportion to N² × weights.
_LARGEST_CACHED_MAP = 3 * 10**7


class Weights:
    """The `weights` of a problem, and what a ``constraints`` or ``penalty`` function is given.

    Attributes
    ----------
    vector : cvxpy.Expression
        All the weights, round by round.
    matrices : list of cvxpy.Expression
        The N × N matrix that reads each state. For ``fir`` and ``nv`` it is diagonal.
        A recursive filter has Φ₁ and Φ₀, and a block step the one matrix that it refits.

    Examples
    --------
    >>> import cvxpy as cp, numpy as np, evdesign as ev
    >>> ones = np.ones(20)
    >>> result = ev.design(
    ...     ev.generators.sensor(20, 4), ev.targets.lowpass(0.3), "cev", order=3,
    ...     constraints=lambda w: [cp.abs(w.vector) <= 0.5, w.apply(ones) == ones],
    ... )
    >>> bool(np.allclose(result.filter.apply(ones), ones))
    True
    """

    def __init__(
        self,
        vector: cp.Expression,
        support: Sparse,
        diffusion: Diffusion | None,
        entries: Sparse | Array | None = None,
    ) -> None:
        """`entries` maps one round's weights to the entries of `support`, where they differ."""
        self.vector = vector
        self._support, self._diffusion = support.tocoo(), diffusion
        self._entries = sparse.eye_array(support.nnz) if entries is None else entries

    @cached_property
    def matrices(self) -> list[cp.Expression]:
        support, width = self._support, self._entries.shape[1]
        nodes = support.shape[0]
        places = support.row.astype(np.int64) * nodes + support.col
        scatter = sparse.csc_array(
            (np.ones(support.nnz), (places, np.arange(support.nnz))), (nodes**2, support.nnz)
        )
        scatter = scatter @ sparse.csc_array(self._entries)
        return [
            cp.reshape(scatter @ self.vector[first : first + width], (nodes, nodes), order="C")
            for first in range(0, self.vector.size, width)
        ]

    def apply(self, x: ArrayLike) -> cp.Expression:
        """The filter's output for known signals `x`, of shape (N,) or (N, signals)."""
        if self._diffusion is None:
            raise ValueError("apply needs a family whose output is linear in all of its weights")
        support = self._support
        signals = as_signals(x, support.shape[0], self._diffusion.dtype)
        signals = signals.astype(np.result_type(signals, float))
        if signals.ndim == 2:
            return cp.vstack([self.apply(column) for column in signals.T]).T
        places = (support.row, np.arange(support.nnz))
        rounds = [
            sparse.csr_array((state[support.col], places)) @ sparse.csr_array(self._entries)
            for state in self._diffusion.states(signals)
        ]
        return sparse.hstack(rounds, format="csr") @ self.vector


def is_cacheable(support: Sparse, is_complex: bool) -> bool:
    """Whether CVXPY can keep the product of an N × N Parameter with one matrix of weights."""
    return support.shape[0] ** 2 * support.nnz * (4 if is_complex else 1) <= _LARGEST_CACHED_MAP
