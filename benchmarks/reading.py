"""Show that reading grows linearly: `python -m benchmarks.reading [--quick]`.

Each file is read in a fresh process, by evdesign and by NetworkX or SciPy, at two sizes.
"""

import argparse
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
from scipy.io import mmread

from evdesign.io import read_graph

# For each format: the reference reader, and the head, node, edge and tail of a file.
FORMATS: dict[str, tuple[Callable[[Path], object], str, str, str, str]] = {
    "edge list": (nx.read_weighted_edgelist, "", "", "{0} {1} {2}\n", ""),
    "Matrix Market": (
        mmread,
        "%%MatrixMarket matrix coordinate real general\n{0} {0} {1}\n",
        "",
        "{0} {1} {2}\n",
        "",
    ),
    "GraphML": (
        nx.read_graphml,
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
        '<key id="w" for="edge" attr.name="weight" attr.type="double"/><graph>\n',
        '<node id="{0}"/>\n',
        '<edge source="{0}" target="{1}"><data key="w">{2}</data></edge>\n',
        "</graph></graphml>",
    ),
    "GML": (
        nx.read_gml,
        "graph [\n",
        'node [ id {0} label "{0}" ]\n',
        "edge [ source {0} target {1} weight {2} ]\n",
        "]",
    ),
}


def write_graph(path: Path, kind: str, edges: int) -> None:
    """Write a shuffled ring in which each node is joined to the next five."""
    _, head, node, edge, tail = FORMATS[kind]
    rng = np.random.default_rng(0)
    nodes = edges // 5
    ids = rng.permutation(nodes) + 1
    first, step = np.divmod(rng.permutation(edges), 5)
    weights = rng.uniform(1, 2, edges).round(6)
    rows = zip(ids[first], ids[(first + step + 1) % nodes], weights, strict=True)
    with open(path, "w") as stream:
        stream.write(head.format(nodes, edges))
        stream.writelines(map(node.format, ids))
        stream.writelines(edge.format(*row) for row in rows)
        stream.write(tail)


def peak_megabytes() -> float:
    """The most memory that this process has held, as Linux reports it."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024


def cost(reader: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """The CPU seconds and the added peak memory of one call."""
    memory, start = peak_megabytes(), time.process_time()
    reader(path)
    return time.process_time() - start, peak_megabytes() - memory


def measure(reader: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """Take the cost in a process of its own, so that earlier peaks do not hide it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(cost, reader, path).result()


def main() -> None:
    """Print one row for each format."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two formats, at a tenth of the size")
    quick = parser.parse_args().quick
    small, repeats = (10_000, 1) if quick else (100_000, 5)
    print(f"Growth from {small:,} to {10 * small:,} edges (10 is linear), and time at {small:,}")
    print(f"{'':14}{'larger file':>20}{'time':>8}{'memory':>8}{'time / reference':>18}")
    with tempfile.TemporaryDirectory() as folder:
        path, larger = Path(folder) / "graph", Path(folder) / "larger"
        for kind in list(FORMATS)[: 2 if quick else None]:
            write_graph(path, kind, small)
            write_graph(larger, kind, 10 * small)
            # Short runs on both sides of the long one, so that the machine's load falls on all.
            before = [measure(read_graph, path) for _ in range(repeats)]
            more_seconds, more_memory = measure(read_graph, larger)
            after = [measure(read_graph, path) for _ in range(repeats)]
            seconds, memory = np.mean(before + after, axis=0)
            reference, _ = measure(FORMATS[kind][0], path)
            print(
                f"{kind:14}{more_seconds:10.2f} s{more_memory:5.0f} MB{more_seconds / seconds:8.1f}"
                f"{more_memory / max(memory, 1):8.1f}{seconds / reference:18.2f}"
            )


if __name__ == "__main__":
    main()
