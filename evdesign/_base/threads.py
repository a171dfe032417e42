"""Share out the cores: BLAS's threads, and the user's executor."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (SciPy's own BLAS must be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

# Enough to keep a cluster busy, while the tasks that wait stay small beside the graph.
_TASKS_IN_FLIGHT = 256

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread: on small matrices its threads cost more than they give.

    The limit is the whole process's, so it is lifted only when the last user leaves.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def run_tasks(
    work: Callable[[Task], Outcome], tasks: Iterable[Task], executor: Executor | None = None
) -> Iterator[Outcome]:
    """Like `Executor.map`, but tasks are made only as they are needed.

    With no executor they run here, in turn: SciPy's blocked QR holds the interpreter's lock,
    so threads would only get in each other's way.
    """
    if executor is None:
        yield from map(work, tasks)
        return
    pending: deque[Future[Outcome]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(work, task))
            if len(pending) >= _TASKS_IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
