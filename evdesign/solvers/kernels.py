"""The products that the ``ev`` and ``tev`` optimiser spends its time in."""

from typing import Any

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.filters.base import single_precision
from evdesign.topology.patches import compact_blocks

_TILE_ROWS = 8
_ONE_TILE = 64
# BLAS multiplies about this many times faster than a sparse product does.
_DENSE_SPEED = 16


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


class SupportMatrices:
    """Weights on one support as matrices: dense ones where that makes their products faster."""

    def __init__(self, support: Sparse) -> None:
        self._support, self._nodes = support, support.shape[0]
        self._rows, self._columns = support.tocoo().coords
        self._places = np.ravel_multi_index((self._rows, self._columns), support.shape)
        self._is_dense = self._nodes**2 <= _DENSE_SPEED * support.nnz
        self._product = None if self._is_dense else SupportProduct(support)

    def of(self, values: Array) -> Any:
        """A matrix for each row of `values`."""
        if not self._is_dense:
            pattern = self._support.indices, self._support.indptr
            return [sparse.csr_array((each, *pattern), self._support.shape) for each in values]
        matrices = np.zeros((len(values), self._nodes**2), values.dtype)
        matrices[:, self._places] = values
        return matrices.reshape(-1, *self._support.shape)

    def with_adjoints(self, values: Array) -> tuple[Any, Any]:
        matrices = self.of(values)
        return matrices, [matrix.T for matrix in self.of(values.conj())]

    def entries(self, matrix: Array) -> Array:
        return matrix.take(self._places)

    def product(self, left: Array, right: Array) -> Array:
        """The entries of left·rightᴴ."""
        if self._product is None:
            return self.entries(left @ right.conj().T)
        return self._product(left[None], right)[0]

    def add_laplacian(self, matrix: Array, values: Array) -> None:
        """Add to `matrix` that of the quadratic form Σ values·|x_i − x_j|²."""
        matrix[self._rows, self._columns] -= values
        matrix[self._columns, self._rows] -= values
        degrees = np.bincount(self._rows, values) + np.bincount(self._columns, values)
        matrix.flat[:: self._nodes + 1] += degrees


def _padded(lists: list[Array]) -> Array:
    longest = max(map(len, lists))
    return np.array([np.resize(each, longest) for each in lists])
