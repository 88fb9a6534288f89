"""A scope's reward models, one a stage, fitted by backward induction.

The last stage models the reward. Each earlier one models the reward plus what the later stages
would have gained by choosing their best actions, so an early action is credited with what later
ones can make of it. Constrained variables are modelled, and credited, in the same way.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from pyro_causal.acquisition.functions import DEFAULT_WIDTH
from pyro_causal.gp.transforms import least_noise
from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import Stage
from pyro_causal.mechanisms.encoding import Rows
from pyro_causal.problem.constraints import Bounds
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.region import Region
from pyro_causal.problem.values import Value
from pyro_causal.search.choice import exploit, upper_bound
from pyro_causal.search.limits import Limits
from pyro_causal.search.surrogate import Readings, RewardModel, Surrogate

_CREDIT_ROUNDS = 2


@dataclass(frozen=True)
class Task:
    """What to learn of a scope. `movable` holds the bounded variables that each stage affects."""

    target: str
    stages: Sequence[Stage]
    domains: Mapping[str, Domain]
    settings: Surrogate
    bounds: Mapping[str, Bounds]
    movable: Mapping[Stage, Names]
    regions: Sequence[Region] = ()


@dataclass
class Induction:
    """The models of a task's stages.

    Attributes:
        optimism: Later stages count as this many standard deviations better than known.
        margin: As for `Limits`.
    """

    task: Task
    optimism: float = 0.0
    margin: float = 0.0
    models: dict[Stage, RewardModel] = field(default_factory=dict)
    limits: dict[Stage, Limits] = field(default_factory=dict)

    def fit(self, rows: Rows, rewards: Readings, errors: Sequence[Mapping[str, float]]) -> None:
        """`errors` are the standard errors that came with each row."""
        task, outcomes = self.task, self._outcomes(rows, rewards.values)
        for stage in reversed(task.stages):
            model_of = partial(
                RewardModel, task.settings, stage, task.domains, rows, regions=task.regions
            )
            model = model_of(replace(rewards, values=outcomes[:, 0]), self.models.get(stage))
            self.models[stage] = model
            if task.bounds:
                columns = zip(task.bounds, outcomes.T[1:], strict=True)
                gauges = {
                    name: model_of(
                        self._gauged(name, values, rows, rewards.samples, errors),
                        contexts=model.contexts,
                    )
                    for name, values in columns
                }
                self._limit(stage, gauges, rows)
            if stage != task.stages[0]:
                outcomes = outcomes + _gains(self._models_of(stage), rows, self.optimism)

    def adopt(self, models: Mapping[Stage, RewardModel], rows: Rows) -> None:
        """Use other models of the rewards, and tune their penalties."""
        changed = [stage for stage, model in models.items() if model is not self.models[stage]]
        self.models |= models
        for stage in changed if self.limits else ():
            self._limit(stage, self.limits[stage].gauges, rows)

    def extend(
        self, row: Mapping[str, Value], reward: float, samples: int, errors: Sequence[float]
    ) -> float:
        """Add a trial without refitting. Returns the last stage's prior upper bound for it.

        `errors` are those of the reward, and then of each constrained variable.
        """
        stages, outcomes = self.task.stages, self._outcomes([row], np.array([reward]))[0]
        mean, deviation = self._extend(stages[-1], row, outcomes, samples, errors)
        for later, earlier in itertools.pairwise(reversed(stages)):
            outcomes = outcomes + _gains(self._models_of(later), [row], self.optimism)[0]
            self._extend(earlier, row, outcomes, samples, errors)
        scale = self.models[stages[-1]].scale
        return float(scale.decode(np.array(mean + DEFAULT_WIDTH * deviation)))

    def total_shortfall(self, rows: Rows) -> np.ndarray:
        """How much more each trial would have earned, had no stage explored."""
        return sum((_gains([m], rows)[:, 0] for m in self.models.values()), np.zeros(len(rows)))

    def has_room_for(self, row: Mapping[str, Value]) -> bool:
        return all(model.contexts.has_room_for(row) for model in self.models.values())

    def _limit(self, stage: Stage, gauges: Mapping[str, RewardModel], rows: Rows) -> None:
        bounds, movable = self.task.bounds, self.task.movable[stage]
        self.limits[stage] = Limits(self.models[stage], gauges, bounds, movable, rows, self.margin)

    def _gauged(
        self,
        name: str,
        values: np.ndarray,
        rows: Rows,
        samples: np.ndarray,
        errors: Sequence[Mapping[str, float]],
    ) -> Readings:
        bounds, read = self.task.bounds[name], values[np.isfinite(values)]
        if not len(read):
            # Until it has been measured it counts as on its bound, give or take a great deal.
            level = next(end for end in bounds if end is not None)
            spread = bounds.distance(level) or 1.0
            return Readings(level + 0 * samples, samples, 1e3 * spread + 0 * samples, spread)
        spread = float(read.std()) or bounds.distance(read[0])
        if len(read) < len(values):
            # The few readings may all come from one place.
            spread = max(spread, bounds.distance(float(read.mean())))
        given = np.array([own.get(name, 0.0) for own in errors])
        return Readings(values, samples, given, spread, least_noise([row[name] for row in rows]))

    def _outcomes(self, rows: Rows, rewards: np.ndarray) -> np.ndarray:
        """A column of rewards, then one for each constrained variable."""
        bounded = np.array([[row[name] for name in self.task.bounds] for row in rows], dtype=float)
        return np.column_stack([rewards, bounded.reshape(len(rows), len(self.task.bounds))])

    def _models_of(self, stage: Stage) -> list[RewardModel]:
        gauges = self.limits[stage].gauges.values() if self.limits else ()
        return [self.models[stage], *gauges]

    def _extend(
        self,
        stage: Stage,
        row: Mapping[str, Value],
        outcomes: np.ndarray,
        samples: int,
        errors: Sequence[float],
    ) -> tuple[float, float]:
        cases = zip(self._models_of(stage), outcomes.tolist(), errors, strict=True)
        expected = [model.extend(row, outcome, samples, error) for model, outcome, error in cases]
        return expected[0]


def _gains(models: Sequence[RewardModel], rows: Rows, optimism: float = 0.0) -> np.ndarray:
    """What each row would have gained in each model, by the first one's best action."""
    contexts = models[0].contexts.features(rows)
    best = exploit(models[0], contexts, _CREDIT_ROUNDS, optimism)[:, None]
    taken = models[0].actions.points(rows)[:, None]
    columns = []
    for model in models:
        bound = upper_bound(model, contexts, best, optimism if model is models[0] else 0.0)
        columns.append(model.scale.decode(bound) - model.scale.decode(model.mean(contexts, taken)))
    return np.concatenate(columns, axis=1)
