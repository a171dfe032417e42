"""The two products that the ``ev`` and ``tev`` optimiser spends its time in."""

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import single_precision
from evdesign.topology.patches import compact_blocks

_TILE_ROWS = 8
_ONE_TILE = 64


class Stack:
    """Several weight matrices on one support, one above the other, with their adjoint.

    The index arrays are built once: on a small graph that costs more than a product does.
    """

    def __init__(self, support: Sparse, layers: int, dtype: np.dtype) -> None:
        self.matrix = sparse.vstack([support] * layers, format="csr", dtype=dtype)
        self._adjoints = {
            each: self.matrix.T.astype(each) for each in (dtype, single_precision(dtype))
        }

    def load(self, values: Array) -> None:
        """Take the weights, of shape (layers, entries of the support)."""
        self.matrix.data = values.ravel()
        for dtype, adjoint in self._adjoints.items():
            adjoint.data = self.matrix.data.conj().astype(dtype, copy=False)

    def adjoint(self, layers: Array) -> Array:
        """Σ_l W_lᴴ·layers[l], in the precision of `layers`."""
        return self._adjoints[layers.dtype] @ layers.reshape(-1, layers.shape[2])


class SupportProduct:
    """The entries of A·Xᴴ on the support only.

    Nearby rows need mostly the same rows of X, so each tile of them is one small dense product.
    """

    def __init__(self, support: Sparse) -> None:
        nodes = support.shape[0]
        tiles = list(compact_blocks(support, nodes if nodes <= _ONE_TILE else _TILE_ROWS))
        heard = [np.unique(support[rows].indices) for rows in tiles]
        self._rows, self._columns = _padded(tiles), _padded(heard)
        height, width = self._rows.shape[1], self._columns.shape[1]
        self._places = np.empty(support.nnz, int)
        for tile, (rows, columns) in enumerate(zip(tiles, heard, strict=True)):
            for place, row in enumerate(rows):
                entries = slice(support.indptr[row], support.indptr[row + 1])
                offsets = np.searchsorted(columns, support.indices[entries])
                self._places[entries] = (tile * height + place) * width + offsets

    def __call__(self, left: Array, right: Array) -> Array:
        """From `left` (layers, N, columns) and `right` (N, columns), get (layers, entries)."""
        gathered = right.conj().take(self._columns, axis=0).swapaxes(1, 2)
        tiles = left.take(self._rows, axis=1) @ gathered
        return tiles.reshape(len(left), -1).take(self._places, axis=1)


def _padded(lists: list[Array]) -> Array:
    longest = max(map(len, lists))
    return np.array([np.resize(each, longest) for each in lists])
