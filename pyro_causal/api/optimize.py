"""Running a study against the problem's own model."""

import inspect
from typing import Any

from tqdm import tqdm

from pyro_causal.api.studies import DynamicStudy, Study
from pyro_causal.checks import as_count, is_finite_number, require_known
from pyro_causal.dynamic.simulation import StepSimulator, require_single_units
from pyro_causal.dynamic.study import timeline_of
from pyro_causal.errors import CausalError, StorageError
from pyro_causal.problem.dynamic import DynamicProblem
from pyro_causal.problem.problem import Problem
from pyro_causal.study.loop import AnyMethod, Storage
from pyro_causal.study.simulation import Simulator, require_scm, trials_to_run
from pyro_causal.study.study import loop_of
from pyro_causal.study.view import view_of
from pyro_causal.tables import TableSource


class Stopped(CausalError):
    """The model raised. `study` holds the trials so far."""

    def __init__(self, message: str, study: Any = None) -> None:
        super().__init__(message)
        self.study = study


def optimize(
    problem: Problem,
    trials: int,
    samples: int = 1,
    progress: bool = True,
    *,
    tolerance: float | None = None,
    **study_options: Any,
) -> Study:
    """Run ask, act and tell against the problem's SCM, and return the study.

    Args:
        problem: A problem whose system is an `SCM`.
        trials: The number of trials, with any that `storage` already holds. There are fewer if a
            `budget` runs out or the `tolerance` is reached first.
        samples: Each trial reports the mean of this many draws. Above 1, the problem must have
            only constant interventions.
        progress: Show a progress bar on standard error.
        tolerance: Stop once a better policy could gain less than this in the target's mean, with
            95% probability.
        **study_options: Passed to `Study`, such as `method`, `seed`, `storage` and `budget`.

    Raises:
        CausalError: If the model raises. The error's `study` holds the trials so far.

    Example:
        >>> from pyro_causal.models import cosine
        >>> optimize(cosine.problem, trials=60, progress=False, seed=0).recommend().scope
        <X2 | C>
    """
    trials, samples = as_count(trials, "trials", least=0), as_count(samples, "samples")
    if tolerance is not None and (
        isinstance(tolerance, bool) or not is_finite_number(tolerance) or tolerance <= 0
    ):
        raise CausalError(
            f"tolerance must be a positive number in the target's units, not {tolerance!r}."
        )
    for option in study_options:
        require_known(option, list(inspect.signature(Study).parameters)[1:], "study option")
    storage = study_options.pop("storage", None)
    study = Study(problem, **study_options)
    simulator = Simulator(study, require_scm(problem.system, "Study.ask and Study.tell"), samples)
    # Only now, so that a call that is refused stores nothing.
    if storage is not None:
        loop_of(study).move_to(storage, adopts_seed=study_options.get("seed") is None)
    done = min(trials, len(view_of(study).records) - len(study.pending))
    remaining = trials_to_run(study, trials, tolerance)
    for trial in tqdm(
        remaining, "Trials", trials, initial=done, unit="trial", disable=not progress
    ):
        try:
            simulator.run_or_fail(trial)
        except StorageError:
            raise
        except CausalError as error:
            raise Stopped(str(error), study) from error.__cause__
    return study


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
        samples: Each trial reports the mean of this many draws. Above 1, and with
            `noise=False`, the method must set only constants.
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
    require_single_units(problem, method, samples, noise)
    if storage is not None:
        timeline_of(study).move_to(storage, adopts_seed=seed is None)
    while study.step < problem.steps:
        try:
            simulator = StepSimulator(study, scm, samples, noise)
            for trial in trials_to_run(simulator.study, trials):
                simulator.run_or_fail(trial)
            study.commit()
        except StorageError:
            raise
        except CausalError as error:
            kept = "The decisions so far are in this error's study.decisions."
            raise Stopped(f"At step {study.step}: {error} {kept}", study) from error
    return study
