"""Check where a command will write, before it does any work."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from evdesign._base.atomic import check_writable
from evdesign._base.types import PathLike


def check_outputs(outputs: Iterable[PathLike | None], inputs: Mapping[str, object]) -> None:
    """Refuse an output that cannot be written, or that would overwrite an input or another output.

    `inputs` gives each path, or list of paths, under the name that the user knows it by. Values
    that name no file, such as None or ``sensor:40``, are passed over.
    """
    taken = {
        _identity(Path(path)): f"the {name.replace('_', ' ')}"
        for name, value in inputs.items()
        for path in (value if isinstance(value, list | tuple) else [value])
        if isinstance(path, str | os.PathLike) and os.path.isfile(path)
    }
    for output in map(Path, filter(None, outputs)):
        check_writable(output)
        if output.exists() and not output.is_file():
            continue  # a pipe or a device has no content to lose
        identity = _identity(output)
        if identity in taken:
            raise ValueError(
                f"the output {output} would overwrite {taken[identity]}; choose another name"
            )
        taken[identity] = "another output of this command"


def _identity(path: Path) -> object:
    """What all names of one file share, links included."""
    if path.exists() and (status := path.stat()).st_ino:  # some network drives number no files
        return status.st_dev, status.st_ino
    return os.path.normcase(os.path.realpath(path))
