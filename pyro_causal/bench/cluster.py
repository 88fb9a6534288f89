"""A joblib backend for a Dask cluster. This needs the `dask` extra."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from typing import Any

from distributed import Client, Future, KilledWorker, Security
from distributed.comm import connect
from joblib import ParallelBackendBase

from pyro_causal.errors import CausalError

_SECONDS_TO_WAIT = 60


@contextmanager
def cluster_backend(address: str) -> Iterator[ParallelBackendBase]:
    try:
        asyncio.run(_knock(address))
    except (OSError, ValueError) as error:
        raise CausalError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. Start one with `dask "
            "scheduler`, and give the address that it prints."
        ) from None
    with Client(address, set_as_default=False) as client:
        try:
            client.wait_for_workers(1, _SECONDS_TO_WAIT)
        except TimeoutError:
            raise CausalError(
                f"The scheduler at {address} has no workers. Start some with `dask worker`."
            ) from None
        yield _Backend(client)


async def _knock(address: str) -> None:
    """A `Client` that fails to connect can keep Python from exiting, so this tries first."""
    connection = await connect(address, **Security().get_connection_args("client"))
    await connection.close()


class _Backend(ParallelBackendBase):
    """joblib's own Dask backend waits for ever for a task that was lost with its worker."""

    supports_retrieve_callback = True

    def __init__(self, client: Client) -> None:
        super().__init__()
        self._client = client
        # Dask drops a task once nothing refers to its future.
        self._running: set[Future] = set()

    def effective_n_jobs(self, n_jobs: int | None) -> int:
        # With a cluster of one thread, joblib would do the work here instead.
        with _explained():
            return max(2, sum(self._client.nthreads().values()))

    def submit(self, func: Callable[[], Any], callback: Callable[[Future], None]) -> Future:
        with _explained():
            future: Future = self._client.submit(func, pure=False)
        self._running.add(future)
        future.add_done_callback(callback)
        return future

    def retrieve_result_callback(self, future: Future) -> Any:
        self._running.discard(future)
        with _explained():
            return future.result()

    def abort_everything(self, ensure_ready: bool = True) -> None:
        self._running.clear()


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except KilledWorker as error:
        raise BrokenExecutor(str(error)) from None
    except Exception as error:
        raise CausalError(
            f"The cluster could not take a run: {error!r}. Check that it is up, and that every "
            "worker has this version of pyro-causal."
        ) from None
