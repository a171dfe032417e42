"""The preconditioner of the ``ev`` and ``tev`` optimiser: each node's own Gauss-Newton block.

A change in node i's weight for neighbour j in round k changes the filter by b_k[i] ⊗ X_{k−1}[j],
where b_k[i] is the response of the output to that node's new value. The rows of X that one node
hears are nearly parallel, which is what makes plain gradient methods slow.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from evdesign._base.threads import cores
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import single_precision

# Rounds are grouped so that a block has at most this many unknowns, unless one round has more.
_LARGEST_BLOCK = 384
_MOST_GATHERED = 2**21

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


class NodeBlocks:
    """The layout of the blocks. Nodes of one degree are handled in one batch."""

    def __init__(
        self, support: Sparse, rounds: int, mapper: Mapper, columns: int | None = None
    ) -> None:
        """The states will have about `columns` columns, or one for each node."""
        self._support, self._map = support, mapper
        degrees = np.diff(support.indptr)
        self._batches: list[tuple[Array, Array, Array]] = []
        for degree in np.unique(degrees):
            groups = -(-rounds // max(1, _LARGEST_BLOCK // degree))
            for span in np.array_split(np.arange(rounds), groups):
                alike = np.flatnonzero(degrees == degree)
                size = len(alike) * len(span) * degree * (columns or support.shape[0])
                for nodes in np.array_split(alike, min(len(alike), 1 + size // _MOST_GATHERED)):
                    entries = support.indptr[nodes, None] + np.arange(degree)
                    self._batches.append((nodes, span, entries))

    def inverse(
        self, states: Array, responses: Array, damping: float, noise: Array | None = None
    ) -> Callable[[Array], Array]:
        """Invert the damped blocks, for gradients of shape (stack, rounds, layers, entries).

        `states` is (rounds, N, columns). `responses` is (N, rounds, rounds): the inner products
        of each node's b_k. They weight layer 0, the diffusion; the other layers are read-outs.
        `noise` (rounds, N) adds to the squared length of each row of the states.
        """

        def factor(batch: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            nodes, span, entries = batch
            heard = self._support.indices[entries]
            rows = states[span[:, None], heard[:, None]].reshape(len(nodes), -1, states.shape[2])
            gram = rows.conj() @ rows.swapaxes(1, 2)
            if noise is not None:
                _diagonal(gram)[:] += noise[span[:, None], heard[:, None]].reshape(len(nodes), -1)
            shape = (len(nodes), len(span), entries.shape[1], len(span), entries.shape[1])
            coupling = responses[np.ix_(nodes, span, span)][:, :, None, :, None]
            weighted = (gram.reshape(shape) * coupling).reshape(gram.shape)
            return _inverse_roots(weighted, damping), _inverse_roots(gram, damping)

        factored = list(zip(self._batches, self._map(factor, self._batches), strict=True))
        count = cores()
        shares = [factored[first::count] for first in range(count)]

        def apply(gradients: Array) -> Array:
            # With the layers and the stack last, a node's unknowns are rows of one matrix.
            scale, single = np.abs(gradients).max() or 1.0, single_precision(gradients.dtype)
            inputs = (gradients / scale).transpose(1, 3, 2, 0).astype(single, order="C")
            outputs = np.empty_like(inputs)
            stack = len(gradients)

            def work(share: list[Any]) -> None:
                for (nodes, span, entries), pair in share:
                    place = (span[:, None], entries[:, None])
                    block = inputs[place].reshape(len(nodes), pair[0].shape[1], -1)
                    for root, part in zip(
                        pair, (block[..., :stack], block[..., stack:]), strict=True
                    ):
                        part[:] = root @ (root.swapaxes(1, 2) @ part.conj()).conj()
                    outputs[place] = block.reshape(len(nodes), len(span), -1, *inputs.shape[2:])

            list(self._map(work, shares))
            return scale * outputs.transpose(3, 0, 2, 1).astype(gradients.dtype, order="C")

        return apply


def _diagonal(blocks: Array) -> Array:
    return np.einsum("nii->ni", blocks)


def _inverse_roots(blocks: Array, damping: float) -> Array:
    """R⁻¹ for each damped block RᴴR. As a root, it stays definite in single precision."""
    diagonal = _diagonal(blocks)
    diagonal += damping + 1e-11 * diagonal.real.max(axis=1, keepdims=True)
    lower = np.linalg.cholesky(blocks)
    trtri = get_lapack_funcs("trtri", (lower,))
    single = single_precision(lower.dtype)
    return np.array([trtri(each.conj().T, overwrite_c=True)[0] for each in lower], single)
