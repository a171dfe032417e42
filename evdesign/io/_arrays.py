"""Read the numeric arrays of NumPy, SciPy, MATLAB and Matrix Market files."""

import math
import zipfile
from collections.abc import Callable
from io import BytesIO
from typing import Any

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.graph import check_size
from evdesign.io._matlab import read_mat
from evdesign.io._matrix_market import read_matrix_market
from evdesign.io._messages import damaged, listed, unclear
from evdesign.io._numbers import check_no_fill
from evdesign.io._source import Source, check_bytes

ARRAY_KINDS = {"npy": "NumPy", "npz": "NumPy", "mat": "MATLAB", "mtx": "Matrix Market"}


def read_variables(source: Source) -> dict[str, Any]:
    """The numeric arrays by name. A struct's fields are named like G.W; a lone array, ''."""
    if source.kind == "mtx":
        return {"": read_matrix_market(source.text)}
    if source.kind == "npy":
        return {"": _read_npy(source.data)}
    return _read_npz(source.data) if source.kind == "npz" else read_mat(source.data)


def is_square(shape: tuple[int, ...]) -> bool:
    """Whether a shape is that of a square matrix, and not of a MATLAB scalar."""
    return len(shape) == 2 and shape[0] == shape[1] > 1


def choose_variable(
    variables: dict[str, Any],
    name: str | None,
    wanted: str = "a square matrix",
    fits: Callable[[tuple[int, ...]], bool] = is_square,
    keyword: str = "variable",
) -> tuple[str, Any]:
    """The variable that the user named with the option `keyword`, or the only one that fits."""
    for key in ("", name):
        if key is not None and key in variables:
            return key, variables[key]
    scope = [key for key in variables if name is None or f"{key}.".startswith(f"{name}.")]
    shapes = listed(f"{key} {value.shape}" for key, value in variables.items()) or "no numbers"
    if not scope and name is not None:
        raise ValueError(f"there is no numeric variable {name!r}; the file holds {shapes}")
    found = [key for key in scope if fits(variables[key].shape)]
    # GSPBox keeps A and L beside its weights W; SuiteSparse keeps Zeros and aux beside its A.
    for main in ("W", "A"):
        for parent in [key[:-1] for key in found if key.endswith(f".{main}")]:
            found = [key for key in found if key == parent + main or not key.startswith(parent)]
    if not found:
        raise ValueError(f"no variable is {wanted}; the file holds {shapes}")
    if len(found) > 1:
        raise unclear(f"each of {listed(found)} could be meant", **{keyword: found[0]})
    return found[0], variables[found[0]]


def as_numbers(array: Any, measured: bool = False) -> Array | Sparse:
    """Check an array that came from a file, and give it a floating-point type."""
    if array.dtype.kind not in "biufc":
        raise ValueError(f"the array holds {array.dtype}, not numbers")
    if 0 in array.shape:
        raise ValueError(f"the array is empty, with shape {array.shape}")
    dtype = array.dtype.newbyteorder("=")
    if dtype not in (np.float32, np.complex64):
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    if sparse.issparse(array):
        check_size(max(array.shape), array.nnz)
        with damaged("sparse matrix"):
            if hasattr(array, "check_format"):
                array.check_format(full_check=True)  # compiled code trusts the indices
            array = sparse.csr_array(array.astype(dtype))
    array = array.astype(dtype, copy=False)
    values = array.data if sparse.issparse(array) else array

    def place(index: int) -> str:
        axes = array.tocoo().coords if values is not array else np.indices(array.shape)
        return f"the entry {[int(axis.flat[index]) for axis in axes]}"

    if not (finite := np.isfinite(values)).all():
        raise ValueError(f"{place(int(finite.argmin()))} is NaN or infinite")
    check_no_fill(values, place, measured)
    return array


def as_dense(array: Any, measured: bool = False) -> Array:
    """Like `as_numbers`, for uses that need every entry."""
    check_bytes(8 * math.prod(array.shape))
    array = as_numbers(array, measured)
    return np.asarray(array.toarray() if sparse.issparse(array) else array)


def _read_npy(data: bytes, skip_objects: bool = False) -> Array | None:
    stream = BytesIO(data)
    with damaged("NumPy file"):
        old = np.lib.format.read_magic(stream) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(stream)
    if dtype.hasobject:
        if skip_objects:
            return None
        raise ValueError(
            "it holds a pickle, which can run code and is never loaded; "
            "save a numeric array, or a sparse matrix with scipy.sparse.save_npz"
        )
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise ValueError(f"it claims the shape {shape}, but holds only {len(data):,} bytes")
    with damaged("NumPy file"):
        return np.asarray(np.load(BytesIO(data), allow_pickle=False))


def _read_npz(data: bytes) -> dict[str, Any]:
    with damaged("zip file"):
        archive = zipfile.ZipFile(BytesIO(data))
    names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise ValueError("this is a spreadsheet workbook; save the sheet as CSV")
    if not all(name.endswith(".npy") for name in names):
        raise ValueError(f"this is a zip archive of {listed(names)}; unpack it and name one file")
    check_bytes(sum(member.file_size for member in archive.infolist()))
    arrays = {}
    for member in archive.infolist():
        with damaged("zip file"), archive.open(member) as stream:
            content = stream.read(member.file_size)
        array = _read_npy(content, skip_objects=len(names) > 1)
        if array is not None:
            arrays[member.filename.removesuffix(".npy")] = array
    if b"evdesign-filter" in arrays.get("header", np.empty(0)).tobytes():
        raise ValueError("this is a saved filter, not a graph or a table of numbers")
    if {"format", "shape", "data"} <= arrays.keys():
        with damaged("sparse matrix file"):
            nodes = int(arrays["shape"].max())
        check_size(nodes)
        with damaged("sparse matrix file"):
            return {"": sparse.load_npz(BytesIO(data))}
    return {name: array for name, array in arrays.items() if array.dtype.kind in "biufc"}
