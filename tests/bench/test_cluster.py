from concurrent.futures import BrokenExecutor

import pytest
from joblib import Parallel, delayed

import pyro_causal as pc
from pyro_causal.bench.workers import workers

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


def results(function, *arguments):
    parallel = Parallel(return_as="generator_unordered", batch_size=1)
    return sorted(parallel(delayed(function)(argument) for argument in arguments))


def test_a_lost_worker_or_a_failed_task_ends_the_wait(tmp_path):
    def lose_worker(_):
        import time

        from distributed import get_worker

        get_worker().batched_stream.abort()
        time.sleep(0.5)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path),
        ) as cluster,
        workers(None, cluster.scheduler_address),
    ):
        with pytest.raises(pc.CausalError, match=r"could not take a run.*version"):
            results(int, "one")
        with pytest.raises(BrokenExecutor):
            results(lose_worker, None)
        assert results(abs, *range(-9, 0)) == [*range(1, 10)]
