"""Execute notebooks, and save them with their new outputs.

    python notebooks/run.py [NOTEBOOK ...]

With EVDESIGN_QUICK=1 they run at a reduced size, and are not saved.
"""

import argparse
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


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, default=NOTEBOOKS, help="default: all")
    paths = parser.parse_args(arguments).notebooks
    for path in paths:
        if not path.is_file():
            parser.error(f"there is no notebook {path}")
    for path in paths:
        if "molene" in path.name and not Path(os.environ.get("EVDESIGN_MOLENE", MOLENE)).is_dir():
            print(f"{path.name}: skipped, as the Molene tables are absent; see docs/problems.md")
            continue
        started = time.perf_counter()
        notebook = execute(path)
        if os.environ.get("EVDESIGN_QUICK") != "1":
            with atomic_write(path) as stream:
                stream.write(nbformat.writes(notebook).encode() + b"\n")
        print(f"{path.name}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
