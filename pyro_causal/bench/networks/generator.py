"""Drawing a network from a seed. A change here changes what every `network:SEED` means."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from pyro_causal.bench.networks.means import mean_rewards, uniform_codes
from pyro_causal.bench.networks.system import SPREAD, Equation, Network
from pyro_causal.bench.random_scms.generator import random_coding, random_wave, some_of
from pyro_causal.bench.random_scms.system import (
    TARGET,
    Coding,
    Continuum,
    Gain,
    Levels,
    Mechanism,
    Wave,
)
from pyro_causal.problem.domains import Categorical, Integer, Real

_MOST_PARENTS = 3
_PILOT = 512
# Below this the actions' effect is lost in the rest, and scaling it up would scale up noise.
_LEAST_EFFECT = 0.4


def random_network(seed: int) -> Network:
    # A stream of its own, so that `network:7` owes nothing to `random:7`.
    rng = np.random.default_rng([seed, 1])
    while True:
        network = _draft(rng)
        if (effect := _effect(rng, network)) >= _LEAST_EFFECT:
            return _confounded(rng, _finished(rng, network, 1 / effect))


def _draft(rng: np.random.Generator) -> Network:
    """A network with additive noise and no confounders, whose target has no scale yet."""
    contexts = _names("C", rng.choice(3, p=[0.3, 0.45, 0.25]))
    late = _names("L", rng.choice(3, p=[0.35, 0.4, 0.25]))
    actions, mediators = _names("X", rng.integers(2, 5)), _names("M", rng.integers(2, 5))
    discrete = {str(rng.choice(names)) for names in (actions, mediators) if rng.random() < 0.3}
    codings = {name: random_coding(rng, name not in discrete) for name in actions}
    codings |= {name: _context_coding(rng) for name in contexts}
    codings |= {name: _reading(rng, rng.random() < 0.8, [2, 4]) for name in late}
    codings |= {name: _reading(rng, name not in discrete, [2, 3]) for name in mediators}
    parents, direct = _graph(rng, actions, contexts, late, mediators)

    codes = {n: _uniform(rng, codings[n], _PILOT) for n in (*contexts, *actions, *late)}
    equations = {}
    for name in mediators:
        wave = random_wave(rng, parents[name], rng.uniform(1, 2.5), size=1.0)
        noise = SPREAD * 10 ** rng.uniform(-1.7, -0.4)
        equations[name] = equation = _standard(wave, codes, SPREAD, noise)
        codes[name] = equation.centre(codes)
        if isinstance(levels := codings[name], Levels):
            codes[name] = levels.codes[equation.chances(codes, levels).argmax(-1)]
    groups = _groups(rng, direct, mediators)
    waves = [random_wave(rng, inputs, rng.uniform(1, 3), size=1.0) for inputs in groups]
    terms = [_standard(wave, codes, len(waves) ** -0.5, 0).terms[0] for wave in waves]
    reward = Equation(terms, noise=10 ** rng.uniform(-1.7, -0.1), offset=rng.normal(0, 5))
    sign = int(rng.choice([-1, 1]))
    return Network(codings, contexts, actions, late, [], {}, equations, reward, sign)


def _graph(
    rng: np.random.Generator,
    actions: list[str],
    contexts: list[str],
    late: list[str],
    mediators: list[str],
) -> tuple[dict[str, list[str]], list[str]]:
    """The parents of each mediator, and of the target. A late covariate may be left without use."""
    depth = rng.integers(1, min(3, len(mediators)) + 1)
    layers = sorted([*range(depth), *rng.integers(depth, size=len(mediators) - depth)])
    layer = dict(zip(mediators, layers, strict=True)) | dict.fromkeys(actions, -1)
    parents: dict[str, list[str]] = {}

    def is_read(name: str) -> bool:
        return any(name in names for names in parents.values())

    for name in mediators:
        before = [other for other in layer if layer[other] == layer[name] - 1]
        parents[name] = [str(rng.choice([n for n in before if not is_read(n)] or before))]
    direct = []
    for name in (*actions, *contexts, *late):
        roomy = [m for m in mediators if len(parents[m]) < _MOST_PARENTS]
        if is_read(name) or (name in late and rng.random() < 0.5):
            continue
        if roomy and rng.random() < 0.75:
            parents[str(rng.choice(roomy))].append(name)
        else:
            direct.append(name)
    for name in mediators:
        earlier = [other for other in layer if layer[other] < layer[name]]
        extras = some_of(rng, [n for n in (*earlier, *contexts) if n not in parents[name]], 0.15)
        parents[name] = [*parents[name], *rng.permutation(extras).tolist()][:_MOST_PARENTS]
    return parents, direct + [m for m in mediators if not is_read(m) or rng.random() < 0.3]


def _groups(rng: np.random.Generator, direct: list[str], mediators: list[str]) -> list[list[str]]:
    """The target's parents, in groups that interact."""
    groups: list[list[str]] = []
    # Mediators come last in `direct`. They go first here, so that a context has one to join.
    for name in reversed(direct):
        roomy = [group for group in groups if len(group) < _MOST_PARENTS]
        if roomy and (name not in mediators or rng.random() < 0.5):
            roomy[rng.integers(len(roomy))].append(name)
        else:
            groups.append([name])
    return groups


def _effect(rng: np.random.Generator, network: Network) -> float:
    """The standard deviation of the mean reward over the actions, within a context."""
    known = {n: _uniform(rng, network.codings[n], _PILOT) for n in network.actions}
    for name in network.contexts:
        known[name] = _uniform(rng, network.codings[name], 32).repeat(_PILOT // 32)
    return float(mean_rewards(network, known, 32).reshape(-1, 32).var(0).mean().sqrt())


def _finished(rng: np.random.Generator, network: Network, scale: float) -> Network:
    """Scale the reward, give it the unused late covariates, and perhaps bend the noise."""
    terms = [replace(t, weights=scale * t.weights) for t in _waves(network.reward)]
    equations = {**network.mediators, TARGET: network.reward}
    read = {name for e in equations.values() for term in e.terms for name in term.inputs}
    for name in network.late:
        if name not in read:
            pilot = {name: _uniform(rng, network.codings[name], _PILOT)}
            wave = random_wave(rng, [name], roughness=1.0, size=1.0)
            terms += _waves(_standard(wave, pilot, rng.uniform(0.2, 1.2), 0))
    equations[TARGET] = replace(network.reward, terms=terms)
    hidden = []
    if rng.random() < 0.25:
        reals = [n for n in equations if not isinstance(network.codings.get(n), Levels)]
        for name in dict.fromkeys([str(rng.choice(reals)), *some_of(rng, reals, 0.5)]):
            equation = equations[name]
            inputs = equation.terms[0].inputs
            if rng.random() < 0.5:
                swell = random_wave(rng, inputs, roughness=1.5, size=0.7)
                # Too little noise would leave nothing to vary.
                equations[name] = replace(equation, noise=max(equation.noise, 0.08), swell=swell)
            else:
                hidden.append(f"E{name}")
                jitter = hidden[-1], inputs[0], rng.uniform(0.15, 0.5)
                equations[name] = replace(equation, jitter=jitter)
    reward = equations.pop(TARGET)
    return replace(network, hidden=hidden, mediators=equations, reward=reward)


def _confounded(rng: np.random.Generator, network: Network) -> Network:
    equations = {**network.mediators, TARGET: network.reward}
    hidden, habits, mediators = list(network.hidden), {}, list(network.mediators)
    pairs = [str(rng.choice(mediators)), TARGET], rng.choice(mediators, 2, replace=False).tolist()
    for pair in (pair for pair in pairs if rng.random() < 0.25):
        hidden.append(f"U{''.join(pair)}")
        for name in pair:
            size = rng.uniform(0.4, 1.5) if name == TARGET else rng.uniform(0.15, 0.5)
            loadings = {**equations[name].loadings, hidden[-1]: float(rng.choice([-size, size]))}
            equations[name] = replace(equations[name], loadings=loadings)
    reals = [name for name in network.actions if isinstance(network.codings[name], Continuum)]
    for name in rng.permutation(reals)[: rng.choice(3, p=[0.7, 0.22, 0.08])].tolist():
        hidden.append(f"U{name}")
        wave = random_wave(rng, some_of(rng, network.contexts, 0.6), roughness=1.5, size=0.6)
        habits[name] = Mechanism(network.codings[name], wave, hidden[-1])
        terms = [*equations[TARGET].terms, Gain((hidden[-1], name), rng.uniform(-0.5, 3.0))]
        equations[TARGET] = replace(equations[TARGET], terms=terms)
    reward = equations.pop(TARGET)
    return replace(network, hidden=hidden, habits=habits, mediators=equations, reward=reward)


def _standard(wave: Wave, pilot: Mapping[str, torch.Tensor], size: float, noise: float) -> Equation:
    """`wave`, moved to have mean 0 and standard deviation `size` over the pilot's units."""
    values = wave(pilot)
    # The floor is for a wave that is all but flat there.
    scale = size / max(float(values.std()), 0.1)
    scaled = replace(wave, weights=scale * wave.weights)
    return Equation([scaled], noise, -scale * float(values.mean()))


def _waves(equation: Equation) -> list[Wave]:
    return [term for term in equation.terms if isinstance(term, Wave)]


def _context_coding(rng: np.random.Generator) -> Coding:
    if rng.random() < 0.75:
        return random_coding(rng, is_real=True)
    count = int(rng.integers(2, 5))
    return Levels(Integer(0, count - 1), torch.linspace(-1, 1, count, dtype=torch.float64))


def _reading(rng: np.random.Generator, is_real: bool, counts: Sequence[int]) -> Coding:
    """The coding of a variable that is only measured: real, or else binary or labelled."""
    if is_real:
        width = 10 ** rng.uniform(-1, 3)
        low = width * rng.uniform(-1, 3)
        return Continuum(Real(low, low + width))
    count = int(rng.choice(counts))
    domain = Integer(0, 1) if count == 2 else Categorical(list("pqrs"[:count]))
    return Levels(domain, torch.from_numpy(rng.permutation(np.linspace(-1, 1, count))))


def _uniform(rng: np.random.Generator, coding: Coding, count: int) -> torch.Tensor:
    return uniform_codes(coding, torch.from_numpy(rng.random(count)))


def _names(letter: str, count: int | np.integer) -> list[str]:
    return [f"{letter}{i + 1}" for i in range(count)]
