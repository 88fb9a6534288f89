"""Running a dynamic study's trials against the problem's own model."""

from collections.abc import Mapping
from typing import Any

import torch

from pyro_causal.dynamic.study import BaseDynamicStudy, timeline_of
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.dynamic import split, whole_of
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.scm.compiler import scope_rules
from pyro_causal.scm.model import SCM, draw
from pyro_causal.study.loop import Trial
from pyro_causal.study.simulation import Simulator
from pyro_causal.study.translation import for_model, labels_of

# A query without noise is as exact as the mean of this many units.
_EXACT = 10**7


class StepSimulator(Simulator):
    """Runs the model as far as the present step, with the earlier decisions in force."""

    def __init__(self, dynamic: BaseDynamicStudy[Any], scm: SCM, samples: int, noise: bool) -> None:
        super().__init__(dynamic.studies[-1], scm, samples if noise else _EXACT)
        self._noise, self._decided = noise, dict[str, Value]()
        for number, commitment in enumerate(timeline_of(dynamic).commitments):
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
        for name in (name for name in self.scm._observed if name in outcome):  # noqa: SLF001
            if not is_usable(outcome[name]):
                raise CausalError(
                    f"the model gave {outcome[name]} for {split(name)[0]!r}, at the site {name!r}. "
                    "Correct the model, or narrow the domains."
                )
        super().report(trial, outcome, samples)
