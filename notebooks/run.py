"""Execute notebooks, and save them with their new outputs.

    python notebooks/run.py [NOTEBOOK ...]

The picture of the cell that is tagged "gallery" also goes to docs/images/, for the manual.
With EVDESIGN_QUICK=1 the notebooks run at a reduced size, and nothing is saved.
"""

import argparse
import base64
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

from evdesign._base.atomic import atomic_write

FOLDER = Path(__file__).resolve().parent
NOTEBOOKS = tuple(sorted(FOLDER.glob("*.ipynb")))
MOLENE = FOLDER.parents[1] / "shared" / "data" / "molene"
IMAGES = FOLDER.parent / "docs" / "images"


def execute(path: Path) -> nbformat.NotebookNode:
    """Run a notebook in its own folder. A cell that fails raises `CellExecutionError`."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as sockets:
        # With no folders to search, the only kernel is that of this interpreter.
        kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":
            kernel.transport, kernel.ip = "ipc", f"{sockets}/kernel"
        client = NotebookClient(notebook, kernel, record_timing=False, coalesce_streams=True)
        inline = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        return client.execute(cwd=path.parent, env=os.environ | inline, cleanup_kc=True)


def write_gallery_picture(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Save the first picture of the tagged cell, if there is one."""
    cells = [cell for cell in notebook.cells if "gallery" in cell.metadata.get("tags", ())]
    shown = [output.get("data", {}) for cell in cells for output in cell.get("outputs", ())]
    if pictures := [data["image/png"] for data in shown if "image/png" in data]:
        with atomic_write(path) as stream:
            stream.write(base64.b64decode(pictures[0]))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, default=NOTEBOOKS, help="default: all")
    parser.add_argument(
        "--gallery-only", action="store_true", help="run nothing: use the saved outputs"
    )
    chosen = parser.parse_args(arguments)
    for path in chosen.notebooks:
        if not path.is_file():
            parser.error(f"there is no notebook {path}")
    for path in chosen.notebooks:
        picture = IMAGES / f"{path.stem}.png"
        if chosen.gallery_only:
            write_gallery_picture(nbformat.read(path, as_version=4), picture)
            continue
        if "molene" in path.name and not Path(os.environ.get("EVDESIGN_MOLENE", MOLENE)).is_dir():
            print(f"{path.name}: skipped, as the Molene tables are absent; see docs/problems.md")
            continue
        started = time.perf_counter()
        notebook = execute(path)
        if os.environ.get("EVDESIGN_QUICK") != "1":
            with atomic_write(path) as stream:
                stream.write(nbformat.writes(notebook).encode() + b"\n")
            write_gallery_picture(notebook, picture)
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
