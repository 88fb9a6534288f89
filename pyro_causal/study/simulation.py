"""Running a study's trials against the problem's own model."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial

import torch

from pyro_causal.errors import BudgetExhausted, CausalError, CausalWarning, StorageError, warn
from pyro_causal.estimate import at_most
from pyro_causal.gp.fitting import checkpoint
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.problem.domains import Categorical
from pyro_causal.problem.problem import formulas_of
from pyro_causal.problem.streams import Purpose, stream
from pyro_causal.problem.values import Value, is_usable, plain
from pyro_causal.scm.compiler import scope_rules
from pyro_causal.scm.labels import for_policy
from pyro_causal.scm.model import SCM, draw
from pyro_causal.study.loop import Trial
from pyro_causal.study.study import BaseStudy, loop_of
from pyro_causal.study.translation import for_model, for_study, labels_of

_GROWTH_BETWEEN_CHECKS = 1.12


def trials_to_run(study: BaseStudy, trials: int, tolerance: float | None = None) -> Iterator[Trial]:
    """Those that were interrupted, then new ones until there are `trials` or the budget is spent.

    A trial's noise depends only on the seed and its number, so a rerun gives the same outcome.
    """
    yield from (trial for trial in study.pending if trial.number < trials)
    try:
        while not _is_within(study, tolerance) and (trial := loop_of(study).ask_within(trials)):
            yield trial
    except BudgetExhausted:
        if not loop_of(study).ledger.history.records:
            raise


def _is_within(study: BaseStudy, tolerance: float | None) -> bool:
    """It is checked ever less often, since that costs more than a trial."""
    loop = loop_of(study)
    count = len(loop.latest.history.completed)
    if tolerance is None or not count or checkpoint(count, 1, _GROWTH_BETWEEN_CHECKS) != count:
        return False
    if loop.ledger.screen.has_open_payoff:
        return False
    # An answer that comes with a warning is no reason to stop.
    with warnings.catch_warnings(), suppress(CausalError, CausalWarning):
        warnings.simplefilter("error", CausalWarning)
        return at_most(loop.search.remaining(loop.search.best())) < tolerance
    return False


def require_scm(system: object, instead: str) -> SCM:
    if not isinstance(system, SCM):
        raise CausalError(
            f"This needs a problem with an SCM to simulate. With only a graph, use {instead}."
        )
    return system


class UnusableContext(CausalError):
    """The model gave a context that is NaN or infinite."""


class Simulator:
    """The only part of the optimiser that runs the model."""

    def __init__(self, study: BaseStudy, scm: SCM, samples: int) -> None:
        contextual = next(filter(contexts_of, study.scopes), None)
        if samples > 1 and contextual is not None:
            raise CausalError(
                f"samples={samples} needs constant interventions, but in the scope {contextual} "
                "each draw has its own context. Use samples=1, or give the Problem contexts=[]."
            )
        self.study, self.scm, self.samples = study, scm, samples
        self.labels = labels_of(study.problem, scm)

    def run_or_fail(self, trial: Trial) -> None:
        try:
            self._run(trial)
        except StorageError:
            # That is no fault of the trial, which stays pending and is run again on resuming.
            raise
        except CausalError as error:
            record = loop_of(self.study).latest.record(trial.number)
            if record.state != "pending":
                # Another worker took it for an interrupted trial, and has run it.
                return
            values = dict(record.values)
            self.study.fail(trial)
            raise CausalError(f"In trial {trial.number}, with {values}: {error}") from error

    def draw(
        self, scope: Scope, policy: Mapping[str, object], samples: int, seed: int
    ) -> dict[str, torch.Tensor]:
        return draw(self.scm, scope_rules(self.scm, scope, policy), samples, seed)

    def report(self, trial: Trial, outcome: dict[str, Value], samples: int) -> None:
        for name in self.study.problem.constraints:
            # From a model, that is no gap in the measurements: the run has gone wrong.
            if name in outcome and not is_usable(outcome[name]):
                self.study.fail(trial)
                warn(f"Trial {trial.number} failed, because {name!r} is {outcome[name]}.")
                return
        self.study.tell(trial, outcome, samples=samples)

    def _run(self, trial: Trial) -> None:
        # A method that asks for an observation wants one unit, not a mean.
        loop = loop_of(self.study)
        observes = not trial.scope and (
            loop.search.observes or loop.working.audits.is_due(trial.number)
        )
        # A repair may open a scope with contexts, of which each unit has its own.
        samples = 1 if observes or contexts_of(trial.scope) else self.samples
        if not contexts_of(trial.scope):
            policy: dict[str, object] = {
                name: for_model(self.labels, name, value) for name, value in trial.act().items()
            }
        else:
            chosen: dict[str, Value] = {}
            policy = {
                action: partial(self._decide, trial, chosen, action) for action in trial.scope
            }
        seed = int(stream(self.study.seed, Purpose.SIMULATION, trial.number).integers(2**63))
        try:
            draws = self.draw(trial.scope, policy, samples, seed)
        except UnusableContext as error:
            self.study.fail(trial)
            warn(f"Trial {trial.number} failed, because {error}.")
            return
        # The actions are left out: the study has them exactly, and the model may have rounded them.
        names = [name for name in self.study.problem.graph.nodes if name not in trial.scope]
        if samples > 1:
            # The formula of some means is not the mean of the formula.
            for name, formula in formulas_of(self.study.problem).items():
                read = {n: for_policy(n, draws[n], self.labels) for n in formula.names}
                draws.setdefault(name, formula(read, torch))
        outcome = {name: self._summary(name, draws[name]) for name in names if name in draws}
        self.report(trial, outcome, samples)

    def _decide(
        self, trial: Trial, chosen: dict[str, Value], action: str, /, **contexts: torch.Tensor
    ) -> Value:
        if action not in chosen:
            seen = {
                n: for_study(self.study.problem, self.labels, n, v) for n, v in contexts.items()
            }
            for name, value in seen.items():
                if not is_usable(value):
                    raise UnusableContext(f"the context {name!r} is {value}")
            chosen |= trial.act(seen)
        return for_model(self.labels, action, chosen[action])

    def _summary(self, name: str, draws: torch.Tensor) -> Value:
        problem = self.study.problem
        if len(draws) == 1:
            return for_study(problem, self.labels, name, draws[0])
        is_choice = isinstance(problem.actions.get(name), Categorical)
        if name in self.labels or (is_choice and name not in problem.constraints):
            return for_study(problem, self.labels, name, draws.mode(0).values)
        return plain(name, draws.double().mean(0))
