"""Running a dynamic study's trials against the problem's own model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import pandas as pd
import torch

from pyro_causal.dynamic.decisions import DecisionRule
from pyro_causal.dynamic.methods import AnyMethod, at_step, resolve
from pyro_causal.dynamic.study import BaseDynamicStudy, timeline_of
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.problem.dynamic import DynamicProblem, problem_at, split, whole_of
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, is_usable
from pyro_causal.scm.compiler import scope_rules
from pyro_causal.scm.model import SCM, draw
from pyro_causal.study.loop import Trial
from pyro_causal.study.simulation import Simulator, UnusableContext
from pyro_causal.study.translation import for_model, for_study, labels_of

# A query without noise is as exact as the mean of this many units.
_EXACT = 10**7


def require_single_units(
    problem: DynamicProblem, method: AnyMethod, samples: int, noise: bool
) -> None:
    """Refuse means before any step is run, since policies may start only at a later one."""
    if not problem.contexts or (samples == 1 and noise):
        return
    for number in range(problem.steps):
        own = problem_at(problem, number, Scope())
        if at_step(resolve(method), own, number) == "auto":
            raise _needs_constants(samples, noise)


def _needs_constants(samples: int, noise: bool) -> CausalError:
    given, wanted = (f"samples={samples}", "samples=1") if noise else ("noise=False", "noise=True")
    return CausalError(
        f"{given} needs constant interventions, but under a policy each draw has its own context. "
        f"Use {wanted}, or give the DynamicProblem contexts=[]."
    )


class StepSimulator(Simulator):
    """Runs the model as far as the present step, with the earlier decisions in force."""

    def __init__(self, dynamic: BaseDynamicStudy[Any], scm: SCM, samples: int, noise: bool) -> None:
        study, timeline = dynamic.studies[-1], timeline_of(dynamic)
        if (samples > 1 or not noise) and any(map(contexts_of, study.scopes)):
            raise _needs_constants(samples, noise)
        super().__init__(study, scm, samples if noise else _EXACT)
        self._noise, self._sites = noise, scm._structure.sites  # noqa: SLF001
        self._scope = timeline.scope_before(len(timeline.commitments))
        self._decided: dict[str, object] = {}
        for number in range(len(timeline.commitments)):
            problem = whole_of(dynamic.problem, number)
            self.labels |= labels_of(problem, scm)
            for name, level in timeline.decision(number).items():
                self._decided[name] = (
                    partial(self._follow, problem, name, level)
                    if isinstance(level, DecisionRule)
                    else for_model(self.labels, name, level)
                )

    def draw(
        self, scope: Scope, policy: Mapping[str, object], samples: int, seed: int
    ) -> dict[str, torch.Tensor]:
        scope = Scope({**self._scope, **scope})
        rules = scope_rules(self.scm, scope, self._decided | {**policy})
        # A context that is sampled after its action takes several passes, and none may stop early.
        place = {name: index for index, name in enumerate(self._sites.shapes)}
        may_stop = all(place[seen] < place[name] for name in scope for seen in scope[name])
        wanted = frozenset(self.study.problem.graph.nodes) if may_stop else None
        try:
            return draw(self.scm, rules, samples if self._noise else 1, seed, wanted, self._noise)
        except UnusableContext as error:
            raise CausalError(f"{error}. Correct the model, or narrow the domains.") from None

    def _follow(
        self, problem: Problem, action: str, rule: DecisionRule, /, **contexts: torch.Tensor
    ) -> torch.Tensor:
        """An earlier policy's level for one unit, or for each in a plate."""
        units = {n: v.reshape(-1, *self._sites.shapes[n]) for n, v in contexts.items()}
        size = max(map(len, units.values()))
        seen = {
            name: [for_study(problem, self.labels, name, v) for v in rows] * (size // len(rows))
            for name, rows in units.items()
        }
        levels = [for_model(self.labels, action, v) for v in rule(pd.DataFrame(seen)).tolist()]
        shape = (size, *[1] * self._sites.plate_depth) if size > 1 else ()
        return torch.tensor(levels, dtype=torch.float64).reshape(shape)

    def report(self, trial: Trial, outcome: dict[str, Value], samples: int) -> None:
        for name in (name for name in self._sites.shapes if name in outcome):
            if not is_usable(outcome[name]):
                raise CausalError(
                    f"the model gave {outcome[name]} for {split(name)[0]!r}, at the site {name!r}. "
                    "Correct the model, or narrow the domains."
                )
        super().report(trial, outcome, samples)
