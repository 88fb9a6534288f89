"""Drawing a system from a seed. A change here changes what every `random:SEED` means."""

from collections.abc import Sequence

import numpy as np
import torch

from pyro_causal.bench.random_scms.system import (
    SIGNAL,
    Coding,
    Continuum,
    Gain,
    Levels,
    Mechanism,
    System,
    Wave,
    origin_of,
)
from pyro_causal.problem.domains import Categorical, Integer, Real

_FEATURES = 6
# Quadrature costs a factor of about 20 for each.
_MOST_REAL_ACTIONS, _MOST_REAL_VARIABLES = 2, 3


def random_system(seed: int) -> System:
    rng = np.random.default_rng(seed)
    context_count = rng.choice(3, p=[0.15, 0.5, 0.35])
    contexts = {f"C{i + 1}": random_coding(rng, rng.random() < 0.7) for i in range(context_count)}
    mechanisms = _mechanisms(rng, contexts)
    terms = _terms(rng, list(contexts), mechanisms)
    noise, sign = 10 ** rng.uniform(-1.7, -0.1), int(rng.choice([-1, 1]))
    return System(contexts, mechanisms, terms, noise, sign)


def _mechanisms(rng: np.random.Generator, contexts: dict[str, Coding]) -> dict[str, Mechanism]:
    real_contexts = sum(isinstance(coding, Continuum) for coding in contexts.values())
    reals_left = min(_MOST_REAL_ACTIONS, _MOST_REAL_VARIABLES - real_contexts)
    names = [f"X{i + 1}" for i in range(rng.integers(2, 4))]
    if rng.random() < 0.3:
        names.insert(1, SIGNAL)
    mechanisms: dict[str, Mechanism] = {}
    for name in names:
        is_real = name != SIGNAL and reals_left > 0 and rng.random() < 0.7
        reals_left -= is_real
        earlier = names[:1] if name == SIGNAL else some_of(rng, list(mechanisms), 0.5)
        inputs = [*_revealed(rng, some_of(rng, list(contexts), 0.6)), *earlier]
        shares_cause = bool(mechanisms) and rng.random() < 0.2
        hidden = [*mechanisms.values()][-1].hidden if shares_cause else f"U{name}"
        wave = random_wave(rng, inputs, roughness=1.5, size=1.0 if name == SIGNAL else 0.6)
        mechanisms[name] = Mechanism(random_coding(rng, is_real), wave, hidden)
    return mechanisms


def _terms(
    rng: np.random.Generator, contexts: list[str], mechanisms: dict[str, Mechanism]
) -> list[Wave | Gain]:
    # Every variable reaches the target, but some only through others.
    read = {name for mechanism in mechanisms.values() for name in mechanism.inputs}
    direct = [name for name in mechanisms if name not in read or rng.random() < 0.5]
    terms: list[Wave | Gain] = []
    for name in direct:
        others = [other for other in mechanisms if other != name and other in (*direct, SIGNAL)]
        partners = [*_revealed(rng, some_of(rng, contexts, 0.75)), *some_of(rng, others, 0.5)]
        inputs = [name, *rng.permutation(partners)[:2].tolist()]
        terms.append(random_wave(rng, inputs, rng.uniform(1.5, 3.5), size=len(direct) ** -0.5))
        if rng.random() < 0.7:
            terms.append(Gain((mechanisms[name].hidden, name), rng.uniform(-0.5, 3.0)))
    return terms


def random_coding(rng: np.random.Generator, is_real: bool) -> Coding:
    if is_real:
        width = round(10 ** rng.uniform(-1, 2), 2)
        low = round(width * rng.uniform(-1, 1), 2)
        is_skewed = rng.random() < 0.2
        return Continuum(Real(width, 20 * width, log=True) if is_skewed else Real(low, low + width))
    if rng.random() < 0.5:
        top = int(rng.integers(3, 6))
        return Levels(Integer(0, top), torch.linspace(-1, 1, top + 1, dtype=torch.float64))
    count = int(rng.integers(2, 5))
    codes = rng.permutation(np.linspace(-1, 1, count))
    return Levels(Categorical(list("abcd"[:count])), torch.from_numpy(codes))


def random_wave(
    rng: np.random.Generator, inputs: Sequence[str], roughness: float, size: float
) -> Wave:
    """`size` is about its standard deviation."""
    spread = roughness / np.sqrt(max(1, len(inputs)))
    frequencies = spread * rng.normal(size=(len(inputs), _FEATURES)).clip(-2, 2)
    phases = rng.uniform(0, 2 * np.pi, _FEATURES)
    weights = size * rng.normal(size=_FEATURES) * np.sqrt(2 / _FEATURES)
    return Wave(tuple(inputs), *map(torch.from_numpy, (frequencies, phases, weights)))


def some_of(rng: np.random.Generator, names: Sequence[str], share: float) -> list[str]:
    return [name for name in names if rng.random() < share]


def _revealed(rng: np.random.Generator, contexts: Sequence[str]) -> list[str]:
    """Each context as a parent, or as a sign of a hidden parent."""
    return [origin_of(name) if rng.random() < 0.3 else name for name in contexts]
