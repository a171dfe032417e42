"""Matrices that know more than their entries: their factors, or whose rows they are."""

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from evdesign._base.labels import Labels, node_order, reordered
from evdesign._base.types import Array

Index = tuple[Any, ...] | None


class LowRank(LinearOperator):
    """``left @ right.conj().T``, for factors of shape (N, rank) whose rows may have labels."""

    def __init__(self, left: Array, right: Array, rows: Index = None, columns: Index = None):
        super().__init__(np.result_type(left, right), (len(left), len(right)))
        self.left, self.right = left, right
        self._rows, self._columns = rows, columns

    def in_node_order(self, labels: Labels) -> "LowRank":
        """The same operator, with labelled factors matched to the nodes or else to each other."""
        if labels is None and self._rows is not None:
            labels = [str(label) for label in self._rows]
        return LowRank(
            reordered(self.left, node_order(self._rows, labels, "left")),
            reordered(self.right, node_order(self._columns, labels, "right")),
        )

    def _matmat(self, x: Array) -> Array:
        return self.left @ (self.right.conj().T @ x)

    def _adjoint(self) -> "LowRank":
        return LowRank(self.right, self.left, self._columns, self._rows)


class LabelledMatrix(np.ndarray[Any, Any]):
    """An array that remembers the labels of its axes, and the mean of the signals it is for.

    A copy keeps both. `T` and arithmetic entry by entry keep the labels, but give another
    operator, to which the mean does not belong. A slice or a product keeps neither.
    """

    _axes: tuple[Index, Index] = (None, None)
    _signal_mean: Array | None = None

    @classmethod
    def of(cls, matrix: Array, rows: Index, columns: Index, mean: Array | None = None) -> Array:
        """The matrix with these facts, or as it is if there are none."""
        if rows is None and columns is None and mean is None:
            return matrix
        labelled = matrix.view(cls)
        labelled._axes, labelled._signal_mean = (rows, columns), mean
        return labelled

    def in_node_order(self, labels: Labels) -> tuple[Array, Array | None]:
        """The bare matrix and the mean, matched to the nodes."""
        rows = columns = node_order(self._axes[1], labels, "target")
        if self._axes[0] != self._axes[1]:
            rows = node_order(self._axes[0], labels, "target")
        mean = None if self._signal_mean is None else reordered(self._signal_mean, columns)
        return reordered(np.asarray(self), rows, columns), mean

    def copy(self, order: Any = "C") -> Any:
        return self.of(np.array(self, order=order), *self._axes, self._signal_mean)

    def astype(self, *arguments: Any, **options: Any) -> Any:
        cast = np.asarray(self).astype(*arguments, **options)
        return self.of(cast, *self._axes, self._signal_mean)

    @property
    def T(self) -> Any:
        return self.of(np.asarray(self).T, self._axes[1], self._axes[0])

    def __copy__(self) -> Any:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy()

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return self.of, (np.asarray(self), *self._axes, self._signal_mean)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        axes = {each._axes for each in inputs if isinstance(each, LabelledMatrix)}
        entrywise = method == "__call__" and ufunc.signature is None and ufunc.nout == 1
        kept = axes.pop() if entrywise and len(axes) == 1 else (None, None)
        outputs = options.get("out", ())
        if outputs:
            options["out"] = tuple(map(_bare, outputs))
        result = getattr(ufunc, method)(*map(_bare, inputs), **options)
        for output in outputs:
            if isinstance(output, LabelledMatrix):
                output._axes, output._signal_mean = kept, None
        if len(outputs) == 1:
            return outputs[0]
        alike = type(result) is np.ndarray and result.shape == self.shape
        return self.of(result, *kept) if alike else result


def _bare(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, LabelledMatrix) else value
