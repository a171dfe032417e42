"""Write a filter for programs that do not run Python."""

from pathlib import Path

from evdesign._base.atomic import atomic_write
from evdesign._base.checks import check_choice
from evdesign._base.types import PathLike
from evdesign.deploy._c_header import write_c_header
from evdesign.deploy._json import write_json
from evdesign.deploy._matlab import write_matlab
from evdesign.deploy._schedule import AnyFilter
from evdesign.deploy._tables import Tables

WRITERS = {"json": write_json, "c": write_c_header, "mat": write_matlab}
_FORMAT_OF_SUFFIX = {".json": "json", ".h": "c", ".mat": "mat"}


def export(filter: AnyFilter, path: PathLike, format: str | None = None) -> None:
    """Write a filter's weights to `path`, atomically and in full precision.

    JSON and the C header hold one table for each node: whom it hears, and its weights for each
    round. The MATLAB file holds sparse matrices. docs/deployment.md describes all three.

    Parameters
    ----------
    format : {"json", "c", "mat"}, optional
        By default, taken from the ending of `path`: ``.json``, ``.h`` or ``.mat``.
    """
    write, tables = WRITERS[chosen_format(path, format)], Tables(filter)
    with atomic_write(path) as stream:
        write(tables, stream)


def chosen_format(path: PathLike, format: str | None) -> str:
    if format is not None:
        check_choice(format, "format", WRITERS)
        return format
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMAT_OF_SUFFIX:
        raise ValueError(
            f"cannot tell the format from the name {path}: end it in "
            f"{', '.join(_FORMAT_OF_SUFFIX)}, or name a format ({', '.join(WRITERS)})"
        )
    return _FORMAT_OF_SUFFIX[suffix]
