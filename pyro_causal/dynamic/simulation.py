"""Running a dynamic study's trials against the problem's own model."""

from collections.abc import Mapping

import torch

from pyro_causal.checks import as_count
from pyro_causal.dynamic.methods import AnyMethod
from pyro_causal.dynamic.study import DynamicStudy
from pyro_causal.errors import CausalError, StorageError
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.dynamic import DynamicProblem, split, whole_of
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.scm.compiler import scope_rules
from pyro_causal.scm.model import SCM, draw
from pyro_causal.study.simulation import Simulator, Stopped, require_scm, trials_to_run
from pyro_causal.study.study import Storage
from pyro_causal.study.translation import for_model, labels_of
from pyro_causal.study.trial import Trial
from pyro_causal.tables import TableSource

# A query without noise is as exact as the mean of this many units.
_EXACT = 10**7


def optimize_dynamic(
    problem: DynamicProblem,
    trials: int,
    observations: "TableSource | None" = None,
    samples: int = 1,
    method: AnyMethod = "dcbo",
    seed: int | None = None,
    *,
    noise: bool = True,
    storage: Storage | None = None,
) -> DynamicStudy:
    """At each step, run `trials` trials against the problem's SCM and commit to the best.

    Args:
        observations, method, seed, storage: As for `DynamicStudy`. A stored study is resumed.
        samples: Each trial reports the mean of this many draws.
        noise: With False, every site takes its mean, as in the DCBO paper's queries. Where noise
            passes through a curve, the result is then not the target's mean.

    Raises:
        CausalError: If the model raises or gives NaN. The error's `study` holds the decisions.

    Example:
        >>> from pyro_causal.models.dynamic import stationary
        >>> observed = stationary.observations(seed=0)
        >>> optimize_dynamic(stationary.problem, 8, observed, samples=1000, seed=0).decisions
        [{'Z': -3.0}, {'Z': -3.0}, {'Z': -3.0}]
    """
    trials, samples = as_count(trials, "trials"), as_count(samples, "samples")
    study = DynamicStudy(problem, method, seed, observations)
    scm = require_scm(problem.system, "DynamicStudy.ask, tell and commit")
    if storage is not None:
        study._move_to(storage, adopts_seed=seed is None)
    while study.step < problem.steps:
        try:
            simulator = _StepSimulator(study, scm, samples, noise)
            for trial in trials_to_run(simulator.study, trials):
                simulator.run_or_fail(trial)
            study.commit()
        except StorageError:
            raise
        except CausalError as error:
            kept = "The decisions so far are in this error's study.decisions."
            raise Stopped(f"At step {study.step}: {error} {kept}", study) from error
    return study


class _StepSimulator(Simulator):
    """Runs the model as far as the present step, with the earlier decisions in force."""

    def __init__(self, dynamic: DynamicStudy, scm: SCM, samples: int, noise: bool) -> None:
        super().__init__(dynamic.studies[-1], scm, samples if noise else _EXACT)
        self._noise, self._decided = noise, dict[str, Value]()
        for number, commitment in enumerate(dynamic._commitments):
            self.labels |= labels_of(whole_of(dynamic.problem, number), scm)
            self._decided |= commitment.actions

    def draw(
        self, scope: Scope, policy: Mapping[str, object], samples: int, seed: int
    ) -> dict[str, torch.Tensor]:
        levels = {
            name: for_model(self.labels, name, level) for name, level in self._decided.items()
        }
        rules = scope_rules(
            self.scm, Scope({**dict.fromkeys(levels, ()), **scope}), levels | {**policy}
        )
        wanted = frozenset(self.study.problem.graph.nodes)
        return draw(self.scm, rules, samples if self._noise else 1, seed, wanted, self._noise)

    def report(self, trial: Trial, outcome: dict[str, Value], samples: int) -> None:
        for name in (name for name in self.scm._observed if name in outcome):
            if not is_usable(outcome[name]):
                raise CausalError(
                    f"the model gave {outcome[name]} for {split(name)[0]!r}, at the site {name!r}. "
                    "Correct the model, or narrow the domains."
                )
        super().report(trial, outcome, samples)
