"""The Dask cluster at a written address, as an executor."""

import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager

from evdesign.errors import SolverError

_PATIENCE_SECONDS = 10


@contextmanager
def cluster_at(address: str) -> Iterator[Executor]:
    """Connect, and name the cluster as the cause of whatever goes wrong with it."""
    try:
        import dask.config
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ImportError:
        raise ValueError(
            'a scheduler needs Dask: run pip install ".[dask]" in the checkout'
        ) from None
    # Dask's own default is a long wait for a mistyped address. A configured one is kept.
    patience = dask.config.get("distributed.comm.timeouts.connect")
    timeout = _PATIENCE_SECONDS if patience == "30s" else patience
    try:
        client = Client(address, set_as_default=False, timeout=timeout)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach the Dask scheduler at {address}: {error}") from None
    with _without_tracebacks(), client:
        if not client.nthreads():
            warnings.warn(f"the scheduler at {address} has no workers: waiting", stacklevel=1)
        try:
            yield client.get_executor(pure=False)
        except KilledWorker as error:
            raise SolverError(
                f"a block of the design killed its Dask worker {error.allowed_failures + 1} times. "
                "The workers may lack memory: see their logs"
            ) from None
        except (CancelledError, CommClosedError):
            raise SolverError(
                f"the connection to the Dask scheduler at {address} was lost"
            ) from None


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """The client logs one for a lost scheduler, which the error already names."""

    def is_plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_plain)
    try:
        yield
    finally:
        logger.removeFilter(is_plain)
