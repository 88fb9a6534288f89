"""True means of the problems over time, and the greedy best decision of a step.

Each function has its model's name. It takes a decision for every step so far, which may set any
subset of the actions, and gives the mean of the last step's target. `noise=False` sets all noise to
zero instead of averaging over it, as the paper does. None runs the Pyro model.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import minimum_filter
from scipy.optimize import minimize
from scipy.special import erf, ndtri
from scipy.stats import qmc

Decision = Mapping[str, float]
Decisions = Sequence[Decision]
FilePath = str | PathLike[str]
State = tuple[np.ndarray | float, ...]


def _density(points: np.ndarray) -> np.ndarray:
    weights = np.exp(-(points**2) / 2)
    return weights / weights.sum()


def _resolved(phase_steps: np.ndarray) -> np.ndarray:
    """Fades out a wave where it is too fast for a grid. There its true integral cancels."""
    return np.exp(-((phase_steps / 2) ** 4))


_SPACING = 0.1
_WALK = _SPACING * np.arange(-300, 301)
_STRIDE = _density(_SPACING * np.arange(-70, 71))
# Symmetric and without zero, so that a pole at zero gives its principal value.
_NODES = np.linspace(-7, 7, 2000)
_WEIGHTS = _density(_NODES)


def stationary(decisions: Decisions, noise: bool = True) -> float:
    if not noise:
        x = z = y = 0.0
        for decision in decisions:
            x = decision.get("X", x)
            z = decision.get("Z", z + np.exp(-x))
            y += np.cos(z) - np.exp(-z / 20)
        return float(y)
    # Each row spreads E[exp(rate * Z)] over the values of X. The first is the density of X.
    rates = np.array([[0], [1j], [-1 / 20]])
    x, moments, y = np.zeros(1), np.ones((3, 1), complex), 0.0
    for decision in decisions:
        if "X" in decision:
            x, moments = np.full(1, decision["X"], float), moments.sum(1, keepdims=True)
        elif len(x) == 1:
            x, moments = _WALK, moments * _density(_WALK - x)
        else:
            moments = np.array([np.convolve(row, _STRIDE, "same") for row in moments])
        if "Z" in decision:
            moments = moments[0] * np.exp(rates * decision["Z"])
        else:
            moments = moments * np.exp(rates * np.exp(-x) + rates**2 / 2)
            moments[1] *= _resolved(_SPACING * np.exp(-x)) if len(x) > 1 else 1
        y += (moments[1] - moments[2]).sum().real
    return float(y)


# These differ from `stationary` only in what was observed, and in the number of steps.
noisy_observations = missing_observations = stationary


def independent_causes(decisions: Decisions, noise: bool = True) -> float:
    x = z = (0.0, 0.0)
    y = 0.0
    for decision in decisions:
        x = (decision["X"], 0.0) if "X" in decision else (-x[0], x[1] + noise)
        z = (decision["Z"], 0.0) if "Z" in decision else (-z[0], z[1] + noise)
        y += _wells(*x, *z)
    return float(y)


def _wells(x: float, x_variance: float, z: float, z_variance: float) -> float:
    """The mean of the two wells, for independent normal X and Z."""
    x_width, z_width = 1 + 2 * x_variance, 1 + 2 * z_variance
    deep = np.exp(-((x - 1) ** 2) / x_width - (z - 1) ** 2 / z_width)
    shallow = np.exp(-((x + 1) ** 2) / x_width - z**2 / z_width)
    return -(2 * deep + shallow) / np.sqrt(x_width * z_width)


def nonstationary(decisions: Decisions, noise: bool = True) -> float:
    """If neither X_0 nor Z_1 is set, Z_1 has tails like a Cauchy variable and no mean exists.

    The result is then the principal value, which is infinite at the last step unless Z_2 is set.
    """
    first, *later = decisions
    is_x0_random = noise and "X" not in first
    spread = 0.0 if "Z" in first else np.sqrt(int(noise) + is_x0_random)
    z = first.get("Z", first.get("X", 0.0)) + spread * _NODES
    y = np.sqrt(np.abs(36 - (z - 1) ** 2)) @ _WEIGHTS + 1
    if not later:
        return float(y)

    # Given X_0, each X and Z is normal: a row for its mean, then a row for each noise's weight.
    x0, weights = (_NODES, _WEIGHTS) if is_x0_random else (np.full(1, first.get("X", 0.0)), [1.0])
    one, *noises = np.eye(6)[:, :, None] * np.ones(len(x0))

    def variable(step: int, name: str, natural: np.ndarray) -> np.ndarray:
        own = noises.pop()
        return decisions[step][name] * one if name in decisions[step] else natural + noise * own

    z0, x1 = variable(0, "Z", x0 * one), variable(1, "X", x0 * one)
    z1 = variable(1, "Z", z0 - x1 / np.where(np.abs(x0) < 1e-9, np.inf, x0))
    mean, variance = z1[0], (z1[1:] ** 2).sum(0)
    wave = mean * np.cos(np.pi * mean) - np.pi * variance * np.sin(np.pi * mean)
    if is_x0_random:
        wave *= _resolved(np.pi * np.gradient(mean))
    y = (np.exp(-(np.pi**2) * variance / 2) * wave) @ weights - y
    if len(later) == 1:
        return float(y)

    has_pole = is_x0_random and "Z" not in later[0] and later[0].get("X") != 0
    if has_pole and "Z" not in later[1]:
        return np.inf
    z2 = variable(2, "Z", variable(2, "X", x1) + z1)
    return float((_mean_size(z2[0], (z2[1:] ** 2).sum(0)) - mean) @ weights - y)


def _mean_size(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mean of the absolute value of a normal variable."""
    width = np.sqrt(2 * variance) + 1e-12
    return width / np.sqrt(np.pi) * np.exp(-((mean / width) ** 2)) + mean * erf(mean / width)


def multivariate(decisions: Decisions, noise: bool = True) -> float:
    return _simulated(_multivariate_step, decisions, 2**14 if noise else 0)


def _multivariate_step(before: State | None, decision: Decision, noises: np.ndarray) -> State:
    last_x, last_z, last_y = before[:3] if before else (0.0, 0.0, 0.0)
    x = decision.get("X", noises[0] - last_x)
    if (z := decision.get("Z")) is None:
        z = np.sin(decision.get("W", noises[1])) - last_z + noises[2]
    level = _wells(x, 0, z, 0) + np.cos(z * last_y if before else z) - last_y
    return x, z, level + noises[3], level


def predator_prey(decisions: Decisions, noise: bool = True) -> float:
    """Many rotifers early on give the third step heavy tails, and an error of up to about 0.05."""
    return _simulated(_predator_prey_step, decisions, 2**16 if noise else 0)


def _predator_prey_step(before: State | None, decision: Decision, noises: np.ndarray) -> State:
    """Eggs affect nothing else, and are left out."""
    n, p, j, a, d = before or (41.3, 2.71605, 1.230357, 6.151786, 0.0)
    inflow = 0.55 * (decision.get("M", 80.0) - (n if before else 0))
    n = np.maximum(inflow - 3.3 * (1 + noises[3]) * n / (4.3 + n) * p, 0)
    new_p = np.maximum(3.3 * (1 + noises[0]) * n / (4.3 + n) * p, 0)
    food = p if before else new_p
    food = food * np.sqrt(np.sqrt(food))
    births = np.exp(-0.55) * 2.25 * food / (15**1.25 + food) * a
    j = decision.get("J", np.maximum((1 + noises[2]) * births - 0.7 * j, 0))
    a = decision.get("A", np.maximum(5 * (1 + noises[1]) * births - 0.7 * a, 0))
    return n, new_p, j, a, 0.15 * (j + a) - 0.55 * d


Step = Callable[[State | None, Decision, np.ndarray], State]


def _simulated(advance: Step, decisions: Decisions, draws: int) -> float:
    """The mean of the last item of the state, over fixed quasi-random draws; or 0 for no noise."""
    frozen = tuple(tuple(decision.items()) for decision in decisions)
    return float(np.mean(_state(advance, frozen, draws)[-1]))


# A search varies only the last decision, so it reuses the state before it.
@lru_cache(maxsize=8)
def _state(advance: Step, decisions: tuple, draws: int) -> State:
    before = _state(advance, decisions[:-1], draws) if len(decisions) > 1 else None
    steps = len(decisions)
    noises = _normals(max(steps, 3), draws)[steps - 1] if draws else np.zeros(4)
    return advance(before, dict(decisions[-1]), noises)


@lru_cache(maxsize=4)
def _normals(steps: int, draws: int) -> np.ndarray:
    shares = qmc.Sobol(4 * steps, seed=0).random(draws) + 2.0**-31
    return ndtri(shares.T.copy()).reshape(steps, 4, draws)


def economy(decisions: Decisions, noise: bool = True, *, path: FilePath) -> float:
    """The simulator has no noise, so `noise` changes nothing. `path` is that of oecd_econ.csv."""
    mean = _economy_mechanisms(path)
    first, *later = decisions
    r = first.get("R", mean["R_0"](0))
    g = mean["G_0"](r, first.get("T", mean["T"](0)))
    u = mean["U_0"](r, g)
    for step, decision in enumerate(later, 1):
        r = decision.get("R", mean["R"](r))
        g = mean["G"](g, r, decision.get("T", mean["T"](step)))
        u = mean["U"](u, g, r)
    return float(u)


@cache
def _economy_mechanisms(path: FilePath) -> dict[str, Callable[..., float]]:
    table = pd.read_csv(path).pivot(index="country", columns="year")
    gdp = table["gdp"].to_numpy()
    g, t = (100 * np.diff(v) / v[:, :-1] for v in (gdp, gdp * table["tax_share"].to_numpy()))
    r, u = (table[name].to_numpy()[:, 1:] for name in ("inflation", "unemployment"))
    time = np.broadcast_to(np.arange(g.shape[1]), g.shape)
    return {
        "T": _process_mean([time], t, 31.99, 28.93, 14.51),
        "R_0": _process_mean([time], r, 5.966, 22030, 6.737),
        "G_0": _process_mean([r, t], g, 47.98, 7.088, 2.886),
        "U_0": _process_mean([r[:, 0], g[:, 0]], u[:, 0], 45.77, 4.737, 1.422),
        "R": _process_mean([r[:, :-1]], r[:, 1:], 60.00, 1.945, 0.9051),
        "G": _process_mean([g[:, :-1], r[:, 1:], t[:, 1:]], g[:, 1:], 44.13, 9.250, 2.757),
        "U": _process_mean([u[:, :-1], g[:, 1:], r[:, 1:]], u[:, 1:], 55.22, 8.979, 0.1384),
    }


def _process_mean(
    inputs: list[np.ndarray], output: np.ndarray, variance: float, length: float, noise: float
) -> Callable[..., float]:
    known = np.column_stack([column.ravel() for column in inputs])

    def covariances(point: Sequence[float]) -> np.ndarray:
        return variance * np.exp(-((known - point) ** 2).sum(1) / (2 * length**2))

    gram = np.array([covariances(point) for point in known]) + noise * np.eye(len(known))
    weights = np.linalg.solve(gram, output.ravel())
    return lambda *point: covariances(point) @ weights


class _Search(NamedTuple):
    domains: dict[str, tuple[float, float]]
    # Smallest first, without sets that hold an action which cannot reach the step's target.
    sets: tuple[str, ...]
    # Grid points an axis, for sets of one action and of two.
    points: tuple[int, int]


_CHAIN = {"X": (-4.0, 1.0), "Z": (-3.0, 3.0)}
_SEARCHES = {
    stationary: _Search(_CHAIN, ("X", "Z"), (151, 0)),
    independent_causes: _Search(_CHAIN, ("X", "Z", "XZ"), (41, 21)),
    nonstationary: _Search(_CHAIN, ("X", "Z"), (301, 0)),
    multivariate: _Search(dict.fromkeys("WXZ", (-3.0, 3.0)), ("W", "X", "Z", "WX", "XZ"), (25, 13)),
    economy: _Search({"T": (-0.3, 10.0), "R": (-2.0, 6.0)}, ("T", "R", "TR"), (41, 21)),
    predator_prey: _Search(
        {"M": (40.0, 160.0), "J": (0.0, 20.0), "A": (0.0, 100.0)},
        ("M", "J", "A", "MJ", "MA", "JA"),
        (3, 2),
    ),
}
_STARTS, _TIE = 2, 1e-9


def best_next(
    name_or_function: str | Callable[..., float],
    earlier_decisions: Decisions,
    noise: bool = True,
    **options: FilePath,
) -> tuple[dict[str, float], float]:
    """The decision that gives the next step's target its least mean, and that mean.

    Setting nothing is allowed, and a tie goes to the smaller set. For `economy`, pass `path=`, or
    a `functools.partial` that holds it.
    """
    mean = globals()[name_or_function] if isinstance(name_or_function, str) else name_or_function
    search = _SEARCHES[mean.func if isinstance(mean, partial) else mean]

    def value_at(names: str, levels: Sequence[float]) -> float:
        return mean([*earlier_decisions, dict(zip(names, levels, strict=True))], noise, **options)

    best, least = {}, value_at("", [])
    for names in search.sets:
        box = [search.domains[name] for name in names]
        levels, value = _minimum(partial(value_at, names), box, search.points[len(names) - 1])
        if value < least - _TIE:
            best, least = dict(zip(names, map(float, levels), strict=True)), value
    return best, least


def _minimum(
    function: Callable[[Sequence[float]], float], box: list[tuple[float, float]], points: int
) -> tuple[Sequence[float], float]:
    grid = np.array([*itertools.product(*(np.linspace(*ends, points) for ends in box))])
    values = np.array([function(point) for point in grid])
    table = values.reshape([points] * len(box))
    dips = np.flatnonzero((table == minimum_filter(table, 3, mode="nearest")) & np.isfinite(table))
    found = [(grid[values.argmin()], values.min())]
    for index in dips[values[dips].argsort()][:_STARTS]:
        with np.errstate(invalid="ignore"):
            result = minimize(function, grid[index], bounds=box, tol=1e-10, options={"maxfun": 60})
        found.append((result.x, function(result.x)))
    levels, value = min(found, key=lambda pair: pair[1])
    return levels, float(value)
