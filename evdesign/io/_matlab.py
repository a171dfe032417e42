"""Read a .mat file with SciPy, within the limits on size."""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np

from evdesign.graph import check_size
from evdesign.io._messages import damaged
from evdesign.io._source import CHUNK, MAX_BYTES, check_bytes

_MATRIX, _COMPRESSED = 14, 15
# Octave gives a sparse logical matrix the class of a dense one, and SciPy believes it.
_MISTAKEN_CLASS = re.compile(
    rb"(?s)(?<=\x06\0\0\0\x08\0\0\0)\x09(?=\x02\0\0.{4}"  # uint8, logical
    rb"\x05\0\0\0\x08\0\0\0.{8}(\x01\0[\x01-\x04]\0.{4}|\x01\0\0\0.{4}(\w[\w\0]{7})*)"  # size, name
    rb"\x05\0\0\0)"  # and then row indices
)


def read_mat(data: bytes) -> dict[str, Any]:
    """The numeric arrays by name. A struct's fields are named like G.W."""
    from scipy.io import loadmat, whosmat

    with damaged("MATLAB file"):
        size = _unpacked_size(data)
    check_bytes(size)
    with damaged("MATLAB file"):
        if b"Octave" in data[:116] and data[126:128] == b"IM":
            data = data[:128] + b"".join(_mended(*variable) for variable in _variables(data))
        contents = whosmat(BytesIO(data))
    for name, shape, kind in contents:
        if kind in ("sparse", "logical"):
            check_size(max(shape))
        elif math.prod(shape) > size:
            raise ValueError(f"{name!r} claims the shape {shape}, which the file cannot hold")
    names = [name for name, _, kind in contents if kind not in ("cell", "char")]
    with damaged("MATLAB file"):
        loaded = loadmat(BytesIO(data), variable_names=names)
    pending = [(name, loaded[name]) for name in names if name in loaded and name[:2] != "__"]
    variables = {}
    for name, value in pending:
        dtype = getattr(value, "dtype", np.dtype(object))
        if dtype.names and value.size == 1:
            pending += [(f"{name}.{field}", value[field].flat[0]) for field in dtype.names]
        elif dtype.kind in "biufc":
            variables[name] = value
    return variables


def _variables(data: bytes) -> Iterator[tuple[bool, bytes]]:
    """Whether each variable is compressed, and its bytes."""
    order, position = {b"IM": "<", b"MI": ">"}.get(data[126:128]), 128
    while order and position + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        position += 8 + length
        yield kind == _COMPRESSED, data[position - length : position]


def _mended(compressed: bool, content: bytes) -> bytes:
    content = _MISTAKEN_CLASS.sub(b"\x05", zlib.decompress(content)[8:] if compressed else content)
    return struct.pack("<II", _MATRIX, len(content)) + content


def _unpacked_size(data: bytes) -> int:
    """Measure the compressed variables without keeping them, and stop at the limit."""
    total, step = len(data), CHUNK // 64
    for content in (content for compressed, content in _variables(data) if compressed):
        inflater = zlib.decompressobj()
        for start in range(0, len(content), step):
            total += len(inflater.decompress(content[start : start + step]))
            if total > MAX_BYTES:
                return total
    return total
