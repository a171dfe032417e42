"""Turn the cells of a table into numbers, however they are spelled."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from evdesign._base.types import Array
from evdesign.io._messages import unclear

_MAGNITUDE = r"(?:\d[\d.,'’\u00a0\u202f]*|[.,]\d+)(?:[eEdD][-+−]?\d+)?"
_NUMBER = re.compile(
    r"(?!\([^ij]*,[^ij]*\))(?i:np\.(?:float|u?int)\d+)?"  # not the label (0,1), but np.float64(2.5)
    rf"\(?[-+−]?{_MAGNITUDE}(?:[ij]| ?[-+−] ?-?{_MAGNITUDE}[ij])?\)?|[-+]?(?i:nan|inf|infinity)"
)
_BLANK = re.compile(r"(?i)|-+|\?|n/?a|<na>|nan|null|none|\\n")
FAILED_FORMULA = re.compile(r"#(N/A|NV\b|[A-Z/0]+[!?])")
_NETCDF_FILL = 9.96921e36
# What NumPy's masked arrays, netCDF's integers and data loggers put in place of a missing value.
_CUSTOMARY_FILLS = (1e20, 999999, -32767, -2147483647, -9999, -999)
_COULD_BE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ \u00a0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ \u00a0\u202f]\d{3})+(,\d*)?"),
}


def is_number(cell: str) -> bool:
    """Whether a cell looks like a real or complex number, with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Whether a cell is neither a number nor a mark for a missing one."""
    return not (is_number(cell) or is_blank(cell) or FAILED_FORMULA.fullmatch(cell))


def is_blank(cell: str) -> bool:
    """Whether a cell is empty or marks a missing value. A failed formula is not blank."""
    return _BLANK.fullmatch(cell) is not None


def is_integer(cell: str) -> bool:
    """Whether a cell is spelled as an integer."""
    digits = cell.removeprefix("-")
    return digits.isascii() and digits.isdigit() and len(digits) < 100


def mostly_numbers(cells: Array) -> bool:
    """Whether the start of a block is numeric, allowing for a few faulty cells."""
    sample = [cell for cell in cells[:200].ravel()[:2000] if is_number(cell) or is_text(cell)]
    return bool(sample) and 3 * sum(map(is_number, sample)) >= 2 * len(sample)


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """Find the decimal mark, or refuse when 1,234 or 1.234 could be a thousand."""
    doubtful = {}
    whole = False
    for cell in cells:
        position = max(cell.rfind(","), cell.rfind("."))
        if position < 0:
            whole = True
        elif _COULD_BE_THOUSANDS.fullmatch(cell):
            doubtful[cell[position]] = cell
        elif cell.count(cell[position]) == 1 or cell.endswith(("i", "j", ")")):
            return cell[position]
    if "," in doubtful and "." not in doubtful and separator == ";":
        return ","
    if "," in doubtful or ("." in doubtful and separator == ";" and whole):
        cell = doubtful.get(",") or doubtful["."]
        raise unclear(f"the mark in {cell!r} could be decimal or group digits", decimal=(",", "."))
    return "."


def check_no_fill(values: Array, place: Callable[[int], str], measured: bool = False) -> None:
    """Refuse netCDF's fill value, and among measurements any other that stands far out."""
    filled = np.abs(values / _NETCDF_FILL - 1) < 1e-5
    if measured:
        odd = np.isin(values, np.array(_CUSTOMARY_FILLS, values.dtype))
        filled |= odd & (np.abs(values) / 3 > np.abs(values[~odd]).max(initial=0))
    if filled.any():
        raise ValueError(
            f"{place(int(filled.argmax()))} holds {values.flat[filled.argmax()]:g}, the fill value "
            f"that marks a missing one ({filled.sum():,} in all); replace or drop what is missing"
        )


def parse_numbers(
    cells: Array, decimal: str, place: Callable[[int], str], measured: bool = False
) -> Array:
    """Convert an array of strings. `place` describes a cell, given its flat index."""
    flat = cells.ravel().tolist()
    try:
        # Python's `float` would take the label 1_2 for twelve.
        if decimal != "." or "_" in "".join(flat):
            raise ValueError
        values = np.fromiter(map(float, flat), float, len(flat))
    except ValueError:
        values = np.array([_parse(cell, decimal) for cell in flat])
    faulty = np.flatnonzero(~np.isfinite(values))
    if faulty.size:
        cell = flat[faulty[0]]
        fault = f"holds {cell[:60]!r}, which is not a finite number" if cell else "is empty"
        if is_number(cell) and {".": ",", ",": "."}[decimal] in cell:
            fault += f" with the decimal mark {decimal!r} (see --decimal)"
        others = f" ({faulty.size:,} cells are empty or faulty)" if faulty.size > 1 else ""
        raise ValueError(f"{place(int(faulty[0]))} {fault}{others}")
    check_no_fill(values, place, measured)
    return values.reshape(cells.shape)


def _parse(cell: str, decimal: str) -> complex:
    cell = re.sub(r"(?i)^np\.\w+\((.*)\)$", r"\1", cell).replace("−", "-")
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-+\d{decimal}]", "", cell)
    if "_" in cell or (decimal == "," and "." in cell):
        return np.nan
    cell = cell.replace(decimal, ".")
    try:
        return float(cell)
    except ValueError:
        pass
    if not is_number(cell):
        return np.nan
    cell = cell.lower().replace("d", "e").replace(" ", "").replace("+-", "-")
    try:
        # Only a complex number may stand in brackets: to an accountant, (3) is −3.
        return complex(cell.replace("i", "j")) if cell.rstrip(")")[-1] in "ij" else float(cell)
    except ValueError:
        return np.nan
