"""How well and how fast each step of a dynamic study was solved."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Estimate
from pyro_causal.problem.dynamic import timed, whole_of

if TYPE_CHECKING:
    from pyro_causal.api.studies import DynamicStudy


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

    The means are simulated from the problem's SCM under the decisions, with `n` units.
    """
    from pyro_causal.study.simulation import require_scm
    from pyro_causal.study.translation import for_model, labels_of

    problem, decided, regrets = study.problem, dict[str, object](), []
    scm = require_scm(problem.system, "DynamicStudy.values")
    if len(optimum) < study.step:
        raise CausalError(
            f"optimum has {len(optimum)} values; give one for each of {study.step} steps."
        )
    for number, decision in enumerate(study.decisions):
        labels = labels_of(whole_of(problem, number), scm)
        for name, level in ((timed(bare, number), level) for bare, level in decision.items()):
            decided[name] = for_model(labels, name, level)
        found = scm.expectation(timed(problem.target, number), decided, n=n, seed=seed)
        sign = 1 if problem.direction == "minimize" else -1
        regrets.append(Estimate(sign * (found.mean - optimum[number]), found.stderr, name="regret"))
    return regrets
