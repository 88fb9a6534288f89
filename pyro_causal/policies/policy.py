"""A policy that is only numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from pyro_causal.graph.scope import Scope, Stage
from pyro_causal.policies.rules import Rows, Rule
from pyro_causal.problem.values import Value


@dataclass(frozen=True, eq=False)
class FrozenPolicy:
    """`rules` has one for each stage, in their order."""

    rules: tuple[Rule, ...]

    @property
    def stages(self) -> Sequence[Stage]:
        return [rule.stage for rule in self.rules]

    @property
    def scope(self) -> Scope:
        return Scope({name: stage.contexts for stage in self.stages for name in stage.actions})

    def choose(self, stage: Stage, known: Mapping[str, Value]) -> dict[str, Value]:
        return self.choose_for_each(stage, [known])[0]

    def choose_for_each(self, stage: Stage, rows: Rows) -> list[dict[str, Value]]:
        return self.rules[self.stages.index(stage)].choose(rows) if rows else []
