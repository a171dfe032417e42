"""Run a job in a child process on one thread, so that nothing it does can end the benchmark."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any

import psutil
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from benchmarks.reading import peak_megabytes
from evdesign.errors import InfeasibleError, SolverError

Figures = dict[str, Any]
Job = Callable[[], Iterable[Figures]]

TIME_LIMIT, OUT_OF_MEMORY = "time limit", "out of memory"

_POLL_SECONDS = 0.02
# The limit is on CPU time, which other load hardly changes. This ends a job that only waits.
_WALL_PER_CPU_SECOND = 5


@dataclass(frozen=True)
class Limits:
    """The CPU time and the resident memory that one child may use."""

    seconds: float = 25.0
    megabytes: float = 4000.0


def run_isolated(job: Job, limits: Limits) -> Figures:
    """Merge all that `job` yields, and add ``peak_mb``.

    A job that does not finish keeps its figures so far, and gets a ``stopped`` and a ``note``.
    """
    context = _context()
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(job, sender), daemon=True)
    child.start()
    sender.close()
    try:
        return _supervise(child, receiver, limits)
    finally:
        child.kill()
        child.join()
        receiver.close()


def _context() -> Any:
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    # The server imports the library once. That would be a second of every case.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["evdesign.formulations", "benchmarks.solvers.measure"])
    return context


def _supervise(child: Any, receiver: Connection, limits: Limits) -> Figures:
    figures: Figures = {}
    peak = cpu = 0.0
    started = time.monotonic()
    while True:
        if receiver.poll(_POLL_SECONDS):
            try:
                message = receiver.recv()
            except EOFError:
                child.join()
                figures |= _stopped("failed", f"the process ended with code {child.exitcode}")
                break
            peak = max(peak, message.pop("peak_mb", 0.0))
            figures |= message
        if figures.pop("finished", False):
            break
        with suppress(psutil.NoSuchProcess):  # the pipe will say how it ended
            process = psutil.Process(child.pid)
            peak = max(peak, process.memory_info().rss / 2**20)
            cpu = sum(process.cpu_times()[:2])
        if passed := _passed_limit(limits, peak, cpu, time.monotonic() - started):
            figures |= passed
            break
    return figures | {"peak_mb": peak}


def _passed_limit(limits: Limits, megabytes: float, cpu: float, wall: float) -> Figures:
    if megabytes > limits.megabytes:
        return _stopped(OUT_OF_MEMORY, f"over {limits.megabytes:g} MB")
    if cpu > limits.seconds:
        return _stopped(TIME_LIMIT, f"over {limits.seconds:g} s of CPU time")
    if wall > _WALL_PER_CPU_SECOND * limits.seconds:
        return _stopped(
            TIME_LIMIT, f"over {_WALL_PER_CPU_SECOND * limits.seconds:g} s of wall time"
        )
    return {}


def _stopped(reason: str, note: object) -> Figures:
    return {"stopped": reason, "note": " ".join(str(note).split())}


def _work(job: Job, sender: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C, the parent ends this process
    tqdm.set_lock(threading.RLock())  # its default is a semaphore, which a killed process leaks
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _hold_to_one_thread()
    ending: Figures = {}
    try:
        for figures in job():
            sender.send(figures)
    except MemoryError as error:
        ending = _stopped(OUT_OF_MEMORY, error)
    except (SolverError, InfeasibleError) as error:
        ending = _stopped("failed", error)
    except Exception as error:
        # The library's checks raise a plain ValueError. NumPy's LinAlgError is a subclass.
        refused = type(error) is ValueError
        ending = _stopped("refused", error) if refused else _stopped("failed", repr(error))
    # The kernel's own record catches a peak that fell between two of the parent's looks.
    sender.send(ending | {"finished": True, "peak_mb": peak_megabytes()})


def _end_with_parent() -> None:
    """If the benchmark is killed, nobody is left to hold this process to its limits."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _hold_to_one_thread() -> None:
    # Clarabel's pool, and libraries that load later, read the environment.
    for pool in ("OMP", "OPENBLAS", "MKL", "RAYON"):
        os.environ[f"{pool}_NUM_THREADS"] = "1"
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):  # evdesign starts a thread for each core that it may use
        os.sched_setaffinity(0, {psutil.Process().cpu_num()})
    time.sleep(0.3)  # OpenBLAS's idle threads spin for a while, which would count as CPU time
