"""Read a MATLAB file with SciPy, after the checks that SciPy leaves out."""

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

_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_MATRIX, _COMPRESSED = 14, 15
# Octave gives a sparse logical matrix the class of a dense one, and SciPy believes it.
_MISTAKEN_CLASS = re.compile(
    rb"(?s)(?<=\x06\0\0\0\x08\0\0\0)\x09(?=\x02\0\0.{4}"  # uint8, logical
    rb"\x05\0\0\0\x08\0\0\0.{8}(\x01\0[\x01-\x04]\0.{4}|\x01\0\0\0.{4}(\w[\w\0]{7})*)"  # size, name
    rb"\x05\0\0\0)"  # and then row indices
)


def read_mat(data: bytes) -> dict[str, Any]:
    """The numeric arrays by name, those in structs included."""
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
        _check_tags(data, size)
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


def _byte_order(data: bytes) -> str | None:
    """None for version 4, which has no tags."""
    if 0 in data[:4]:
        return None
    return "<" if data[126:128] == b"IM" else ">"


def _variables(data: bytes) -> Iterator[tuple[bool, memoryview]]:
    """Whether each variable is compressed, and its bytes."""
    order, position = _byte_order(data), 128
    while order and position + 8 <= len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        position += 8 + length
        yield kind == _COMPRESSED, memoryview(data)[position - length : position]


def _mended(compressed: bool, content: memoryview) -> bytes:
    mended = _MISTAKEN_CLASS.sub(b"\x05", zlib.decompress(content)[8:] if compressed else content)
    return struct.pack("<II", _MATRIX, len(mended)) + mended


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


def _check_tags(data: bytes, size: int) -> None:
    """SciPy's compiled reader trusts each tag, and a wrong one crashes the interpreter."""
    if order := _byte_order(data):
        for compressed, content in _variables(data):
            # SciPy unpacks it again, and judges how the stream ends.
            array = zlib.decompressobj().decompress(content)[8:] if compressed else content
            _check_array(BytesIO(array), order, size)


def _check_array(stream: BytesIO, order: str, size: int) -> None:
    """Step over one array as SciPy will, with all the arrays inside it."""

    def element() -> bytes:
        kind, length = struct.unpack(f"{order}II", tag := stream.read(8))
        if kind & 0xFFFF not in _DATA_TYPES:
            raise ValueError(f"unknown data type {kind & 0xFFFF}")
        if kind >> 16:  # up to four bytes lie in the tag itself
            return tag[4 : 4 + (kind >> 16)]
        if length > size:
            raise ValueError(f"an array claims {length:,} bytes, which the file cannot hold")
        return stream.read(length + -length % 8)[:length]

    (flags,) = struct.unpack(f"{order}8xI4x", stream.read(16))
    kind, count = flags & 0xFF, 1
    if kind != _OPAQUE:
        count = math.prod(np.frombuffer(element(), f"{order}u4").tolist())
    element()  # the name
    if count > size and kind != _SPARSE:
        raise ValueError(f"an array claims {count:,} entries, which the file cannot hold")
    if kind in (_STRUCT, _OBJECT):
        if kind == _OBJECT:
            element()  # the name of its class
        (name_length,) = struct.unpack(f"{order}I", element())
        inner = count * (len(element()) // name_length)
    else:
        imaginary = bool(flags & _COMPLEX_FLAG)
        parts = {_CELL: 0, _FUNCTION: 0, _OPAQUE: 2, _CHAR: 1, _SPARSE: 3 + imaginary}
        for _ in range(parts.get(kind, 1 + imaginary)):
            element()
        inner = {_CELL: count, _FUNCTION: 1, _OPAQUE: 1}.get(kind, 0)
    for _ in range(inner):
        if struct.unpack(f"{order}4xI", stream.read(8))[0]:  # an empty array is a bare tag
            _check_array(stream, order, size)
