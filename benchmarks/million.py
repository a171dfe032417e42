"""``cev`` on a million nodes through a local Dask cluster: its time and its peak memory."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask
import numpy as np
import psutil
from distributed import Client, LocalCluster
from scipy.sparse.linalg import expm_multiply

import evdesign as ev
from benchmarks.common import is_quick

HEAT, ORDER, WORKERS = 10, 4, 2


@contextmanager
def memory_samples() -> Iterator[list[int]]:
    """The resident bytes of this process and all its children, five times a second."""
    samples, done, parent = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        family = [parent, *parent.children(recursive=True)]
        while True:
            with suppress(psutil.NoSuchProcess):
                samples.append(sum(process.memory_info().rss for process in family))
            if done.wait(0.2):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


@contextmanager
def loopback_cluster() -> Iterator[Client]:
    # By default Dask makes its workers return freed memory at once, and they fetch it back for
    # every block.
    keep_memory = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    with (
        dask.config.set(keep_memory),
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def main() -> None:
    nodes = 2100 if is_quick(__doc__) else 1_000_000
    adjacency = ev.generators.sensor(nodes, connected=False).adjacency
    with loopback_cluster() as client, memory_samples() as memory:
        started, busy = time.perf_counter(), time.process_time()
        shift = ev.Shift.from_adjacency(adjacency)
        executor = client.get_executor(pure=False)
        result = ev.design(shift, ev.targets.heat(HEAT), "cev", ORDER, executor=executor)
        seconds, busy = time.perf_counter() - started, time.process_time() - busy
    print(
        f"{nodes} nodes on {WORKERS} workers: {seconds:.1f} s, with {busy:.1f} CPU s in the driver "
        f"and the scheduler; peak {max(memory) / 2**30:.2f} GiB in all processes",
        flush=True,
    )
    signal = np.random.default_rng(1).standard_normal(nodes)
    exact = expm_multiply(-HEAT * shift.matrix, signal)
    checked = np.sum((result.filter.apply(signal) - exact) ** 2) / np.sum(exact**2)
    print(f"NSE {result.nse:.3e}, against expm_multiply {checked:.3e}, bound {result.bound:.3e}")


if __name__ == "__main__":
    main()
