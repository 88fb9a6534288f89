"""Letting a trial or a policy act on units of a problem's model."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Protocol, TypeAlias

import pandas as pd
import torch

from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.problem import Problem
from pyro_causal.scm.compiler import compile_scope
from pyro_causal.scm.model import SCM
from pyro_causal.scm.units import FEWEST_FOR_A_PLATE, Units
from pyro_causal.study.simulation import require_scm
from pyro_causal.study.translation import for_model, for_study, labels_of

Row: TypeAlias = Mapping[str, Any]
Columns: TypeAlias = dict[str, list[Any]]
# From some contexts, to the levels of every action that they allow.
Decide: TypeAlias = Callable[[Columns], Columns]


class Policy(Protocol):
    """As a `Trial`, whose `act` takes a mapping, or a `Recommendation`, which takes tables too."""

    @property
    def scope(self) -> Scope: ...

    def act(self, seen: Any) -> Any: ...


def scm_of(problem: Problem) -> SCM:
    return require_scm(problem.system, "Study.ask and Study.tell")


def play_trial(problem: Problem, trial: Policy, seed: int) -> Row:
    """The observed variables of one unit."""

    def decide(seen: Columns) -> Columns:
        chosen = trial.act({name: column[0] for name, column in seen.items()})
        return {name: [level] for name, level in chosen.items()}

    return {name: value for name, (value,) in play(problem, trial.scope, decide, 1, seed).items()}


def play_policy(problem: Problem, policy: Policy, units: int, seed: int) -> pd.DataFrame:
    """The observed variables of each unit."""

    def decide(seen: Columns) -> Columns:
        return dict(policy.act(pd.DataFrame(seen) if seen else pd.DataFrame(index=[0])).items())

    return pd.DataFrame(play(problem, policy.scope, decide, units, seed))


def play(problem: Problem, scope: Scope, decide: Decide, units: int, seed: int) -> Columns:
    """Unlike `SCM.sample`, this keeps its plate when the policy computes outside torch."""
    scm = scm_of(problem)
    structure, labels = scm._structure, labels_of(problem, scm)
    if structure.units is not None or structure.scores_evidence:
        raise CausalError(
            "A benchmark needs a model of one unit, without data of its own. Pass SCM a posterior= "
            "in place of the data, and leave out units=."
        )
    is_plated = units >= FEWEST_FOR_A_PLATE and structure.vectorises({})
    size = units if is_plated else 1
    found: Columns = {name: [] for name in problem.graph.nodes}
    chosen: Columns = {}

    def read(name: str, values: torch.Tensor) -> list[Any]:
        shape = structure.sites.shapes[name]
        rows = values.reshape(-1, *shape).expand(size, *shape)
        return [for_study(problem, labels, name, row) for row in rows]

    def level(action: str, /, **seen: torch.Tensor) -> torch.Tensor:
        if action not in chosen:
            for name, column in decide({name: read(name, v) for name, v in seen.items()}).items():
                chosen.setdefault(name, list(column) * (size // len(column)))
        levels = [for_model(labels, action, v) for v in chosen[action]]
        shape = (size, *[1] * structure.sites.plate_depth) if is_plated else ()
        return torch.tensor(levels, dtype=torch.float64).reshape(shape)

    model = compile_scope(scm, scope, {action: partial(level, action) for action in scope})
    with structure.sandbox(seed):
        for _ in range(units // size):
            chosen.clear()
            world = Units(structure.sites, size, is_plated).run(model)
            for name, column in found.items():
                # The model may have rounded the actions.
                column += chosen[name] if name in scope else read(name, world[name])
    return found
