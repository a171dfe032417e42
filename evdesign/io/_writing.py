"""Write signals in the layout of the file that they were read from."""

import codecs
import csv
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from evdesign._base.atomic import atomic_write
from evdesign._base.checks import as_plain
from evdesign._base.types import Array, PathLike
from evdesign.io._numbers import is_number
from evdesign.io._signal_layout import Frame
from evdesign.io._signals import SignalTable, Style

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_UNWRITTEN = (".xlsx", ".xls", ".ods", ".parquet", ".json", ".gz", ".bz2", ".xz", ".zip", ".pkl")


def write_signals(path: PathLike, values: ArrayLike, like: SignalTable) -> None:
    """Write `values`, of the shape of ``like.values``, in the layout of `like`.

    A table keeps its orientation, column order, time column, separator, decimal mark and
    encoding. The extensions .npy, .npz, .mat and .mtx give the numbers alone, in node order.
    An existing file is replaced only once the new one is complete.
    """
    if not isinstance(like, SignalTable):
        raise TypeError(f"like must come from read_signals, not be a {type(like).__name__}")
    values = as_plain(values, "values")
    if values.dtype.kind not in "biufc":
        raise TypeError(f"values must be numbers, not {values.dtype}")
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != like.values.shape:
        raise ValueError(f"values must have the shape {like.values.shape}, not {values.shape}")
    suffix, style = Path(path).suffix.lower(), like._style
    if suffix in _UNWRITTEN:
        raise ValueError(f"cannot write a {suffix} file; use .csv, .txt, .npy, .npz, .mat or .mtx")
    is_array = suffix in (".npy", ".npz", ".mat", ".mtx")
    if not is_array and style.frame is not None and style.frame.order is not None:
        values = values[np.argsort(style.frame.order)]
    block = values.T if like.layout == "columns" else values
    with atomic_write(path) as stream:
        if is_array:
            _write_array(stream, block, suffix, style)
        elif style.frame is None:
            separator = "\t" if suffix == ".tsv" else ","
            stream.writelines(
                f"{separator.join(_spelled(row, '.', 'j'))}\n".encode() for row in block
            )
        else:
            table = style.frame.table
            text = codecs.getwriter(table.source.encoding)(stream, "surrogateescape")
            writer = csv.writer(
                text, delimiter=table.separator, lineterminator=table.source.line_end
            )
            writer.writerows(_rows(block, style.frame, style.lacks_corner))


def _write_array(stream: BinaryIO, block: Array, suffix: str, style: Style) -> None:
    from scipy.io import mmwrite, savemat

    name = style.variable.rpartition(".")[2] or "signals"
    array = block[:, 0] if style.is_vector else block
    if suffix == ".npy":
        np.save(stream, array)
    elif suffix == ".npz":
        np.savez(stream, **{name: array})  # type: ignore[arg-type]
    elif suffix == ".mat":
        savemat(stream, {name: block})
    else:
        mmwrite(stream, block, symmetry="general")


def _rows(block: Array, frame: Frame, lacks_corner: bool) -> Iterator[Iterable[str]]:
    cells = frame.table.cells
    decimal = frame.table.decimal_in(cells[frame.start :, frame.columns])
    unit = "i" if any(cell.endswith("i") for cell in cells[frame.start, frame.columns]) else "j"
    if frame.start:
        yield map(_as_text, cells[0, lacks_corner:])
    others = sorted(set(range(frame.table.width)) - set(frame.columns))
    for original, numbers in zip(cells[frame.start :], block, strict=True):
        row = original.copy()
        row[others] = [_as_text(cell) for cell in row[others]]
        row[frame.columns] = _spelled(numbers, decimal, unit)
        yield row


def _spelled(numbers: Array, decimal: str, unit: str) -> list[str]:
    """The shortest spelling that reads back exactly, and never as a number with thousands."""
    if np.iscomplexobj(numbers):
        cells = [f"{value.real}{value.imag:+}{unit}" for value in numbers.tolist()]
    else:
        cells = list(map(repr, numbers.astype(float).tolist()))
        if decimal == ",":
            cells = [cell + "0" * (cell[-4:-3] == ".") for cell in cells]
    return [cell.replace(".", decimal) for cell in cells]


def _as_text(cell: str) -> str:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{cell}" if cell.startswith(_FORMULA_STARTS) and not is_number(cell) else cell
