"""Keep Ctrl-C working while compiled code runs that takes the signal for itself."""

import ctypes
import signal
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Outcome = TypeVar("Outcome")

_GLANCE_SECONDS = 1e-3


def heeding_ctrl_c(job: Callable[[], Outcome]) -> Outcome:
    """Run `job`. On Ctrl-C, tell it to stop, wait for it, and raise `KeyboardInterrupt`.

    SCS installs a handler of its own, and forgets a signal that comes while it factorises or in
    its last iterations. So the job runs in another thread, while this one takes the signal back.
    """
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        return job()
    installed = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    ours, theirs = installed(signal.SIGINT), None
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(job)
        try:
            while not wait([future], _GLANCE_SECONDS).done:
                if (found := installed(signal.SIGINT)) != ours:
                    theirs = found
                    signal.signal(signal.SIGINT, handler)
        except KeyboardInterrupt:
            while not wait([future], _GLANCE_SECONDS).done:
                if (found := installed(signal.SIGINT)) != ours:
                    theirs = found
                if theirs:  # again and again, as each of its stages clears the flag
                    ctypes.CFUNCTYPE(None, ctypes.c_int)(theirs)(signal.SIGINT)
            raise
        return future.result()
