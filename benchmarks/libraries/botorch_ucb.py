"""GP-UCB in BoTorch, with the contexts as inputs that are held fixed."""

import math
import warnings

import torch
from botorch.acquisition import PosteriorMean, UpperConfidenceBound
from botorch.fit import fit_gpytorch_mll
from botorch.generation import gen_candidates_scipy
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.utils.sampling import manual_seed
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.quasirandom import SobolEngine

import pyro_causal as pc
from benchmarks.libraries.one_scope import Actor

_BETA, _CANDIDATES, _RESTARTS = 4.0, 256, 10


class GPUCB:
    """Each stage of the scope has its own `SingleTaskGP` of the target, refitted at every trial.

    Discrete actions are chosen among random candidates, and real ones then follow the gradient.
    """

    def __init__(self, benchmark, seed, scope):
        self.problem, self.sign, self.seed = benchmark.problem, benchmark.sign, seed
        self.scope, self.rows = scope, []

    def ask(self):
        return Actor(self.problem, self.scope, self._explore)

    def tell(self, trial, outcome):
        # A setting that a table lacks gives no outcome.
        if not math.isnan(outcome[self.problem.target]):
            self.rows.append(trial.values | outcome)

    def recommend(self):
        return Actor(self.problem, self.scope, self._exploit)

    def _explore(self, stage, rows):
        # As many evenly spread trials as our own methods start with.
        if len(self.rows) < min(10, 2 + len(self.scope)):
            return [self._spread(stage, self.seed, len(self.rows) + 1)[-1]]
        return self._best(stage, rows, lambda model: UpperConfidenceBound(model, _BETA), _RESTARTS)

    def _exploit(self, stage, rows):
        return self._best(stage, rows, PosteriorMean, restarts=1)

    def _best(self, stage, rows, acquisition_of, restarts):
        seed = self.seed * 1_000_003 + len(self.rows)
        candidates = self._encoded(self._spread(stage, seed, _CANDIDATES), stage.actions)
        with manual_seed(seed), torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            acquisition = acquisition_of(self._fitted(stage))
            starts = []
            for context in self._encoded(rows, stage.inputs):
                points = torch.cat([context.expand(len(candidates), -1), candidates], 1)[:, None]
                with torch.no_grad():
                    starts.append(points[acquisition(points).topk(restarts).indices])
            points, scores = self._climbed(stage, torch.cat(starts), acquisition)
        winners = scores.reshape(len(rows), -1).argmax(1) + restarts * torch.arange(len(rows))
        return [self._decoded(stage, point) for point in points[winners, 0, -candidates.shape[1] :]]

    def _fitted(self, stage):
        inputs = self._encoded(self.rows, (*stage.inputs, *stage.actions))
        rewards = self.sign * self._encoded(self.rows, [self.problem.target])
        bounds = torch.stack([inputs.amin(0), inputs.amax(0)])
        actions = self._encoded([], stage.actions).shape[1]
        bounds[:, -actions:] = torch.tensor([[0.0], [1.0]])
        bounds[1] += bounds[0] == bounds[1]
        model = SingleTaskGP(
            inputs, rewards, input_transform=Normalize(len(bounds.T), bounds=bounds)
        )
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def _climbed(self, stage, starts, acquisition):
        free = [
            name in stage.actions and isinstance(self.problem.actions[name], pc.Real)
            for name in (*stage.inputs, *stage.actions)
            for _ in range(self._width(name))
        ]
        if not any(free):
            return starts, acquisition(starts).detach()
        fixed = {i: starts[:, 0, i] for i, is_free in enumerate(free) if not is_free}
        return gen_candidates_scipy(starts, acquisition, 0.0, 1.0, fixed_features=fixed or None)

    def _spread(self, stage, seed, count):
        shares = SobolEngine(len(stage.actions), True, seed).draw(count).tolist()
        domains = [self.problem.actions[name] for name in stage.actions]
        return [dict(zip(stage.actions, map(_level, domains, row), strict=True)) for row in shares]

    def _width(self, name):
        domain = self.problem.actions.get(name)
        return len(domain.choices) if isinstance(domain, pc.Categorical) else 1

    def _encoded(self, rows, names):
        domains = self.problem.actions
        table = [[x for n in names for x in _features(domains.get(n), row[n])] for row in rows]
        width = sum(map(self._width, names))
        return torch.tensor(table, dtype=torch.float64).reshape(len(rows), width)

    def _decoded(self, stage, point):
        levels = {}
        parts = point.split([self._width(name) for name in stage.actions])
        for name, part in zip(stage.actions, parts, strict=True):
            domain = self.problem.actions[name]
            is_choice = isinstance(domain, pc.Categorical)
            levels[name] = (
                domain.choices[part.argmax()] if is_choice else _level(domain, part.item())
            )
        return levels


def _level(domain, share):
    """The level that is this share of the way through the domain."""
    if isinstance(domain, pc.Real):
        low, high = domain.low, domain.high
        level = low * (high / low) ** share if domain.log else low + share * (high - low)
        return min(max(level, low), high)
    if isinstance(domain, pc.Integer):
        return min(domain.high, domain.low + int(share * (domain.high - domain.low + 1)))
    return domain.choices[int(share * len(domain.choices))]


def _features(domain, value):
    """An action in the unit cube, and any other variable as it is."""
    if domain is None:
        return [value]
    if isinstance(domain, pc.Categorical):
        return [float(value == choice) for choice in domain.choices]
    if isinstance(domain, pc.Integer):
        return [(value - domain.low + 0.5) / (domain.high - domain.low + 1)]
    scale = math.log if domain.log else float
    return [(scale(value) - scale(domain.low)) / (scale(domain.high) - scale(domain.low))]
