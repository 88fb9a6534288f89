"""Sharing runs among local processes or a Dask cluster."""

from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager

from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from pyro_causal.bench.run import Record, Run, attempt, key_of
from pyro_causal.errors import CausalError

_DIED = "Its process died. Check that there is memory enough, and that the model does not exit."


@contextmanager
def workers(jobs: int | None, scheduler: str | None) -> Iterator[None]:
    """Where `finished` sends runs. By default there is a local process for each core."""
    if scheduler is None:
        with parallel_config("loky", n_jobs=jobs or -1, inner_max_num_threads=1):
            yield
        return
    try:
        from pyro_causal.bench.cluster import cluster_backend
    except ImportError as error:
        raise CausalError(
            f'--scheduler needs Dask ({error}). Run: pip install "pyro-causal[dask]".'
        ) from None
    with cluster_backend(scheduler) as backend, parallel_config(backend, n_jobs=-1):
        yield


def finished(runs: Sequence[Run]) -> Iterator[Record]:
    """A record for each run, as soon as it ends."""
    waiting = {key_of(run.identity): run for run in runs}
    while waiting:
        try:
            for record in _in_parallel([*waiting.values()]):
                del waiting[key_of(record)]
                yield record
        except BrokenExecutor:
            # A process that dies takes its neighbours' runs with it. Alone, each shows if it was
            # the cause.
            for key in [*waiting][: effective_n_jobs(None)]:
                yield _alone(waiting.pop(key))


def _alone(run: Run) -> Record:
    try:
        (record,) = _in_parallel([run])
    except BrokenExecutor:
        return run.identity | {"error": _DIED}
    return record


def _in_parallel(runs: Sequence[Run]) -> Iterator[Record]:
    parallel = Parallel(return_as="generator_unordered", batch_size=1)
    yield from parallel(delayed(attempt)(run) for run in runs)
