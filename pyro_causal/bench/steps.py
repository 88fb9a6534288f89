"""How well and how fast each step of a dynamic study was solved."""

import secrets
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pyro_causal.checks import as_count, as_seed, is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.problem.dynamic import split, timed, whole_of
from pyro_causal.problem.problem import Problem

if TYPE_CHECKING:
    from pyro_causal.api.studies import DynamicStudy
    from pyro_causal.scm.model import SCM

_UNITS_UNDER_POLICIES = 5_000


def gap(
    values: Sequence[float], optimum: float, first: float | None = None, tolerance: float = 0.05
) -> float:
    """The DCBO paper's measure of one step's search, from 0 (worst) to 1.

    It is `(progress + (H - h) / H) / (1 + (H - 1) / H)` for H trials. Progress is the share of the
    way from `first` to `optimum` that the best trial got, and h is the number of trials until one
    came within `tolerance` of the optimum, or H if none did.

    Args:
        values: The true mean of each trial's intervention.
        first: The value to measure progress from; by default the first trial's.

    Example:
        >>> gap([4.0, 1.0, 0.0, 2.0], optimum=0.0)  # (1 + 1/4) / (1 + 3/4)
        0.7142857142857143
    """
    if not len(values) or not is_finite_number(optimum):
        raise CausalError("gap needs the value of at least one trial, and a finite optimum.")
    count, misses = len(values), [abs(float(value) - optimum) for value in values]
    start = misses[0] if first is None else abs(first - optimum)
    progress = 1.0 if start <= tolerance else max(0.0, 1 - min(misses) / start)
    needed = next((i for i, miss in enumerate(misses, 1) if miss <= tolerance), count)
    return (progress + (count - needed) / count) / (1 + (count - 1) / count)


def step_regrets(
    study: "DynamicStudy", optimum: Sequence[float], n: int | None = None, seed: int | None = None
) -> list[Estimate]:
    """How far the target's true mean fell short of `optimum` at each committed step.

    The means are simulated from the problem's SCM under the decisions, with `n` units: by default
    as for `SCM.expectation`, or 5,000 if a decision is a policy.
    """
    from pyro_causal.study.simulation import require_scm

    problem = study.problem
    scm = require_scm(problem.system, "DynamicStudy.values")
    if len(optimum) < study.step:
        raise CausalError(
            f"optimum has {len(optimum)} values; give one for each of {study.step} steps."
        )
    has_policies = any(callable(level) for own in study.decisions for level in own.values())
    means = (_under_policies if has_policies else _under_constants)(study, scm, n, seed)
    sign = 1 if problem.direction == "minimize" else -1
    return [
        Estimate(sign * (found.mean - best), found.stderr, name="regret")
        for found, best in zip(means, optimum, strict=False)
    ]


def _under_constants(
    study: "DynamicStudy", scm: "SCM", n: int | None, seed: int | None
) -> list[Estimate]:
    from pyro_causal.study.translation import for_model, labels_of

    problem, decided, means = study.problem, dict[str, object](), []
    for number, decision in enumerate(study.decisions):
        labels = labels_of(whole_of(problem, number), scm)
        for name, level in ((timed(bare, number), level) for bare, level in decision.items()):
            decided[name] = for_model(labels, name, level)
        means.append(scm.expectation(timed(problem.target, number), decided, n=n, seed=seed))
    return means


def _under_policies(
    study: "DynamicStudy", scm: "SCM", n: int | None, seed: int | None
) -> list[Estimate]:
    """One run serves all steps, since no decision changes an earlier target."""
    import pandas as pd

    from pyro_causal.bench.playing import Columns, play
    from pyro_causal.dynamic.study import timeline_of

    problem, steps, timeline = study.problem, range(study.step), timeline_of(study)
    scope = timeline.scope_before(len(steps))
    decided = {name: level for step in steps for name, level in timeline.decision(step).items()}

    def decide(seen: Columns) -> Columns:
        return {
            name: level(pd.DataFrame(seen)).tolist() if seen else [level]
            for name, level in decided.items()
            if scope[name] == seen.keys()
        }

    actions = {name: problem.actions[split(name)[0]] for name in scope}
    whole = Problem(scm, timed(problem.target, steps[-1]), actions, problem.direction, [])
    units, seed = _UNITS_UNDER_POLICIES if n is None else as_count(n, "n", least=2), as_seed(seed)
    found = play(whole, scope, decide, units, secrets.randbits(63) if seed is None else seed)
    targets = [pd.Series(found[timed(problem.target, step)], dtype=float) for step in steps]
    return [Estimate(float(y.mean(skipna=False)), float(y.sem(skipna=False))) for y in targets]
