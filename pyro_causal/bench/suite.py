"""Problems by methods by seeds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from pyro_causal import __version__
from pyro_causal.api.studies import Study
from pyro_causal.bench import results
from pyro_causal.bench.catalogue import Source
from pyro_causal.bench.run import Peer, Record, Run, key_of
from pyro_causal.bench.workers import finished, workers
from pyro_causal.graph.causal_graph import CausalGraph
from pyro_causal.problem.domains import Real
from pyro_causal.problem.problem import Problem


@dataclass(frozen=True)
class Suite:
    """A method is one of `Study`'s names, or a key of `peers`."""

    sources: Sequence[Source]
    methods: Sequence[str]
    seeds: Sequence[int]
    checkpoints: tuple[int, ...]
    observations: int = 0
    peers: Mapping[str, Peer] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A study of a small problem refuses a bad method before any worker starts.
        problem = Problem(CausalGraph([("X", "Y")]), "Y", {"X": Real(0, 1)}, "maximize")
        table = pd.DataFrame({"X": [0.0, 0.3, 0.6, 1.0] * 5, "Y": [0.0, 0.5, 0.2, 0.9, 0.4] * 4})
        for method in self.methods:
            if method not in self.peers:
                Study(problem, method, 0, table if self.observations else None)

    @property
    def settings(self) -> dict[str, Any]:
        """What must agree between runs that share a file or a table."""
        return {
            "version": __version__,
            "trials": self.checkpoints[-1],
            "checkpoints": list(self.checkpoints),
            "observations": self.observations,
        }

    def records(
        self, output: Path | None, jobs: int | None, scheduler: str | None, progress: bool
    ) -> list[Record]:
        """A record for each run. Those in `output` are not redone, and successes are added."""
        runs = [
            Run(source, method, seed, self.checkpoints, self.observations, self.peers.get(method))
            # Seeds outermost, so that an interrupted suite has some runs of everything.
            for seed in self.seeds
            for source in self.sources
            for method in self.methods
        ]
        stored = results.resume(output, self.settings, self.sources) if output else []
        found = {key_of(record): record for record in stored}
        if missing := [run for run in runs if key_of(run.identity) not in found]:
            done = len(runs) - len(missing)
            with workers(jobs, scheduler):
                for record in tqdm(
                    finished(missing), "Runs", len(runs), initial=done, disable=not progress
                ):
                    found[key_of(record)] = record
                    if output and "error" not in record:
                        results.append(output, record)
        return [found[key_of(run.identity)] for run in runs]
