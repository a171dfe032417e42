"""Checks of user input. Each error names the argument, the rule and the value."""

import math
import numbers
import sys
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse

DENSE_LIMIT = 5000
"""The most nodes for which an N × N matrix is formed."""

_NAMED = 5


def check_dense_size(nodes: int, what: str, advice: str = "") -> None:
    if nodes > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs dense N × N matrices, and is limited to {DENSE_LIMIT} nodes; "
            f"this graph has {nodes}. {advice}".strip()
        )


def check_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        fault = "NaN" if np.isnan(values).any() else "an infinite value"
        raise ValueError(f"{name} must be finite, but contains {fault}")


def _double_precision(dtype: np.dtype[Any], name: str) -> type:
    if dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, got dtype {dtype}")
    return np.complex128 if dtype.kind == "c" else np.float64


def some_of(items: Sequence[Any], count: int | None = None) -> str:
    """The first few of `count` items, for a message."""
    shown = ", ".join(str(item) for item in items[:_NAMED])
    rest = (len(items) if count is None else count) - _NAMED
    return f"{shown} and {rest} more" if rest > 0 else shown


def is_pandas(values: Any) -> bool:
    """Whether this is a Series or a DataFrame. A caller who holds one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series | pandas.DataFrame)


def as_plain(values: Any, name: str) -> Array:
    """Return a bare array in the values' own precision. Missing ones are named and refused."""
    if is_pandas(values):
        return _from_pandas(values, name)
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        values = np.ma.stack(values)
    array = np.asanyarray(values)  # unlike asarray, it keeps the mask of a netCDF variable
    if np.ma.is_masked(array):
        places = _places(np.ma.getmaskarray(array), [range(size) for size in array.shape])
        raise ValueError(f"{name} has masked entries, at {places}; fill them first")
    return np.asarray(array)


def _from_pandas(values: Any, name: str) -> Array:
    missing = np.asarray(values.isna(), bool)
    if missing.any():
        places = _places(missing, values.axes)
        raise ValueError(f"{name} has missing values (NaN or NA), at {places}; fill them first")
    array = np.asarray(values)
    if array.dtype != object:
        return array
    # Nullable or mixed columns come as objects when taken together, but as numbers one by one.
    frame = values.infer_objects() if values.ndim == 2 else values.infer_objects().to_frame()
    columns = [np.asarray(column, getattr(column.dtype, "numpy_dtype", None))
               for _, column in frame.items()]  # fmt: skip
    return np.column_stack(columns).reshape(values.shape)


def _places(mask: Array, axes: Sequence[Any]) -> str:
    """Name the marked entries, by what each axis calls them."""
    first = zip(*np.unravel_index(np.flatnonzero(mask)[:_NAMED], mask.shape or 1), strict=True)
    names = [", ".join(str(axis[i]) for axis, i in zip(axes, at, strict=False)) for at in first]
    return some_of([f"[{name}]" for name in names], int(mask.sum()))


def as_array(values: Any, name: str) -> Array:
    """Return finite numbers in double precision. The result may share the caller's memory."""
    array = values.toarray() if sparse.issparse(values) else as_plain(values, name)
    array = array.astype(_double_precision(array.dtype, name), copy=False)
    check_finite(array, name)
    return array


def check_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {shape}")
    if shape[0] == 0:
        raise ValueError(f"{name} is empty: it must have at least one node")


def as_sparse(matrix: Any, name: str) -> Sparse:
    """Return a square, finite, canonical CSR copy in double precision."""
    if not sparse.issparse(matrix):
        matrix = as_array(matrix, name)
    check_square(matrix.shape, name)
    wide = _double_precision(matrix.dtype, name)
    # Widen first: repeated entries of a uint8 matrix would wrap around.
    result = sparse.csr_array(matrix.copy().astype(wide, copy=False))
    result.sum_duplicates()
    result.eliminate_zeros()
    check_finite(result.data, name)
    return result


def as_covariance(matrix: Any, name: str, nodes: int | None = None) -> Array:
    """Return a Hermitian positive semidefinite matrix."""
    if nodes is not None:
        check_dense_size(nodes, name)
    covariance = as_array(matrix, name)
    check_square(covariance.shape, name)
    if nodes is not None and len(covariance) != nodes:
        raise ValueError(f"{name} must be {nodes} × {nodes}, got shape {covariance.shape}")
    # Loose enough for a covariance computed in single precision.
    slack = 1e-5 * np.abs(covariance).max()
    if np.abs(covariance - covariance.conj().T).max() > slack:
        raise ValueError(f"{name} must be symmetric (Hermitian)")
    covariance = (covariance + covariance.conj().T) / 2
    lowest = np.linalg.eigvalsh(covariance)[0]
    if lowest < -slack:
        raise ValueError(f"{name} must be positive semidefinite, but has eigenvalue {lowest:.3g}")
    return covariance


def as_integer(value: Any, name: str, minimum: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return int(value)


def as_real(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def as_nonnegative(value: Any, name: str) -> float:
    if as_real(value, name) < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return float(value)


def as_positive(value: Any, name: str) -> float:
    if as_real(value, name) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return float(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def as_labels(labels: Iterable[Any] | None, nodes: int) -> tuple[str, ...] | None:
    if labels is None:
        return None
    names = tuple(str(label) for label in labels)
    if len(names) != nodes:
        raise ValueError(f"labels must name {nodes} nodes, got {len(names)}")
    if len(set(names)) != nodes:
        raise ValueError("labels must be distinct, but some repeat")
    return names
