"""Optuna, which sets every action to a constant: its samplers do not condition on a context."""

import warnings

import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

import pyro_causal as pc
from benchmarks.libraries.one_scope import Actor


class Optuna:
    """`sampler` names a class in `optuna.samplers`. The recommendation is the best trial's."""

    def __init__(self, benchmark, seed, scope, sampler):
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
        self.problem, self.scope, self.pending = benchmark.problem, scope, None
        self.study = optuna.create_study(
            sampler=getattr(optuna.samplers, sampler)(seed=seed), direction=self.problem.direction
        )

    def ask(self):
        self.pending = self.study.ask({n: _space(d) for n, d in self.problem.actions.items()})
        return self._actor(self.pending.params)

    def tell(self, trial, outcome):
        self.study.tell(self.pending, outcome[self.problem.target])

    def recommend(self):
        return self._actor(self.study.best_params)

    def _actor(self, levels):
        return Actor(self.problem, self.scope, lambda stage, rows: [levels] * len(rows))


def _space(domain):
    if isinstance(domain, pc.Categorical):
        return CategoricalDistribution(domain.choices)
    if isinstance(domain, pc.Integer):
        return IntDistribution(domain.low, domain.high)
    return FloatDistribution(domain.low, domain.high, log=domain.log)
