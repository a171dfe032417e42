"""Write a file so that a failure leaves the earlier version intact."""

import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from evdesign._base.types import PathLike


def check_writable(path: PathLike) -> None:
    """Refuse an output path that cannot be written, so that no work is spent on it."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {path.parent} does not exist")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only once it is complete."""
    check_writable(path)
    if Path(path).exists() and not Path(path).is_file():
        # A pipe or a device has no earlier content, and must not be replaced by a file.
        with open(path, "wb") as stream:
            yield stream
        return
    destination = Path(path).resolve()  # write through a link, as `open` does
    draft = destination.with_name(f".{destination.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if destination.exists():
            shutil.copymode(destination, draft)
        os.replace(draft, destination)
    finally:
        draft.unlink(missing_ok=True)


def write_arrays(stream: BinaryIO, arrays: Mapping[str, Any]) -> None:
    """Write a ``.npz`` archive. After a failure, ``savez`` of NumPy 2.0 leaves its zip open."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
