"""joblib's backend for a Dask cluster. This needs the `dask` extra."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any

from distributed import Client, KilledWorker, Security
from distributed.comm import connect
from joblib._dask import DaskDistributedBackend

from pyro_causal.errors import CausalError

_SECONDS_TO_WAIT = 60


@contextmanager
def cluster_backend(address: str) -> Iterator[DaskDistributedBackend]:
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
        yield _Backend(client=client)


async def _knock(address: str) -> None:
    """A `Client` that fails to connect can keep Python from exiting, so this tries first."""
    connection = await connect(address, **Security().get_connection_args("client"))
    await connection.close()


class _Backend(DaskDistributedBackend):
    def effective_n_jobs(self, n_jobs: int | None) -> int:
        # With a cluster of one thread, joblib would do the work here instead.
        return max(2, int(super().effective_n_jobs(n_jobs)))

    def submit(self, func: Any, callback: Callable[[object], None]) -> Future[Any]:
        """joblib calls back only on success, and so would wait for ever for a lost task."""

        def report_failure(done: Future[Any]) -> None:
            if isinstance(error := done.exception(), KilledWorker):
                callback(BrokenExecutor(str(error)))
            elif error is not None:
                callback(
                    CausalError(
                        f"The cluster could not take a run: {error!r}. Check that it is up, and "
                        "that every worker has this version of pyro-causal."
                    )
                )

        future: Future[Any] = super().submit(func, callback)
        future.add_done_callback(report_failure)
        return future
