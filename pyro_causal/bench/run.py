"""One method on one problem with one seed."""

import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import torch
from threadpoolctl import threadpool_limits

from pyro_causal.api.studies import Study
from pyro_causal.bench.benchmark import Benchmark
from pyro_causal.bench.catalogue import Source, benchmark_of
from pyro_causal.bench.playing import Policy, Row
from pyro_causal.errors import CausalError, CausalWarning, Infeasible
from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.streams import Purpose, stream

Record: TypeAlias = dict[str, Any]

# Pyro's handlers and torch's generator are global, so a worker's threads must take turns.
_ONE_AT_A_TIME = threading.Lock()
# Streams that no trial uses.
_OBSERVING, _SCORING, _JUDGING = range(3)


class Optimiser(Protocol):
    """What a run needs of a `Study`."""

    def ask(self) -> Policy: ...

    def tell(self, trial: Any, outcome: Row) -> None: ...

    def recommend(self) -> Policy: ...


# The hook for other libraries: from a benchmark and a seed, to an optimiser.
Peer: TypeAlias = Callable[[Benchmark, int], Optimiser]


@dataclass(frozen=True)
class Run:
    """`checkpoints` rise, and the last is the number of trials."""

    source: Source
    method: str
    seed: int
    checkpoints: tuple[int, ...]
    observations: int = 0
    peer: Peer | None = None

    @property
    def identity(self) -> Record:
        return {"problem": self.source.name, "method": self.method, "seed": self.seed}


def key_of(record: Record) -> tuple[str, str, int]:
    return record["problem"], record["method"], record["seed"]


def attempt(run: Run) -> Record:
    """The run's identity, with its `checkpoints` or else its `error`."""
    try:
        with _ONE_AT_A_TIME, _confined():
            checkpoints = list(_checkpoints(run))
    except (Exception, SystemExit) as error:
        kind = "" if isinstance(error, CausalError) else f"{type(error).__name__}: "
        return run.identity | {"error": f"{kind}{error}"}
    return run.identity | {"digest": run.source.digest, "checkpoints": checkpoints}


@contextmanager
def _confined() -> Iterator[None]:
    """One thread, so that sums are the same everywhere; and nothing on standard output."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1), redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", CausalWarning)
            yield
    finally:
        torch.set_num_threads(threads)


def _checkpoints(run: Run) -> Iterator[Record]:
    benchmark = benchmark_of(run.source)
    problem, observations = benchmark.problem, _observations(run, benchmark)
    start = time.thread_time()
    optimiser: Optimiser = (
        run.peer(benchmark, run.seed)
        if run.peer
        else Study(problem, run.method, run.seed, observations)
    )
    seconds, cost, value_sum, done = 0.0, 0.0, 0.0, 0
    played: Counter[str] = Counter()
    history: list[Row] = []
    for count in run.checkpoints:
        trials: dict[Scope, list[Row]] = {}
        for number in range(done, count):
            trial = optimiser.ask()
            row = benchmark.play(trial, _seed(run, number))
            optimiser.tell(trial, {n: value for n, value in row.items() if n not in trial.scope})
            trials.setdefault(trial.scope, []).append(row)
            history.append(row)
        seconds += time.thread_time() - start
        recent = 0.0
        for position, (scope, rows) in enumerate(trials.items()):
            seed = _seed(run, _SCORING, count, position)
            recent += float(np.sum(benchmark.trial_values(scope, rows, seed)))
            cost += sum(problem.cost({name: row[name] for name in scope}) for row in rows)
            played[str(scope)] += len(rows)
        value_sum += recent
        regret = benchmark.regret(value_sum / count)
        scope_text, verdicts = _recommendation(optimiser, benchmark, _seed(run, _JUDGING, 0))
        measures = {
            "mean_regret": regret,
            "cumulative_regret": None if regret is None else count * regret,
            "recent_regret": benchmark.regret(recent / (count - done)),
            "mean_value": value_sum / count,
            "cost": cost,
            "cpu_seconds": seconds,
        }
        yield {
            "trials": count,
            "measures": _known(measures | verdicts | benchmark.further_measures(history)),
            "played": dict(played),
            "recommended": scope_text,
        }
        done, start = count, time.thread_time()


def _recommendation(
    optimiser: Optimiser, benchmark: Benchmark, seed: int
) -> tuple[str | None, dict[str, float | None]]:
    try:
        best = optimiser.recommend()
    except Infeasible:
        return None, {"feasible": False}
    value, is_feasible = benchmark.judge(best, seed)
    return str(best.scope), {
        "simple_regret": benchmark.regret(value),
        "recommended_value": value,
        "feasible": is_feasible,
        **_honesty(getattr(best, "value", None), value, benchmark.sign),
    }


def _honesty(claim: Estimate | None, truth: float, sign: int) -> dict[str, float]:
    """How a recommendation's own estimate compares with its true mean. Peers give none."""
    if claim is None or not np.isfinite(claim.mean):
        return {}
    low, high = claim.interval(0.95)
    return {"covered": low <= truth <= high, "optimism": sign * (claim.mean - truth)}


def _known(measures: dict[str, float | None]) -> dict[str, float]:
    known = {name: float(value) for name, value in measures.items() if value is not None}
    if not np.isfinite([*known.values()]).all():
        raise CausalError(
            "The target's true mean is not finite for some actions. Narrow their domains to where "
            "the model gives numbers."
        )
    return known


def _observations(run: Run, benchmark: Benchmark) -> pd.DataFrame | None:
    if not run.observations:
        return None
    return benchmark.observe(run.observations, _seed(run, _OBSERVING, 0))


def _seed(run: Run, *position: int) -> int:
    """With a trial's number alone this is the seed that `optimize` uses, so both meet one unit."""
    return int(stream(run.seed, Purpose.SIMULATION, *position).integers(2**63))
