"""True means under constant interventions, from closed forms and quadrature.

Each function has its model's name, takes the levels of any subset of the actions, and gives the
means of the target and of the constrained variables. None runs the Pyro model.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import torch
from scipy.special import expit

Actions = Mapping[str, float]
Means = dict[str, float]


def _normal_rule(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced nodes, which follow a cosine of an exponential better than Hermite's."""
    nodes = np.linspace(-8, 8, size)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


_FINE, _FINE_WEIGHTS = _normal_rule(4001)
_COARSE, _COARSE_WEIGHTS = _normal_rule(161)
_UNIFORM, _UNIFORM_WEIGHTS = np.polynomial.legendre.leggauss(6)
# Standard normal noise shrinks the mean of a sine or a cosine by this factor.
_DAMPING = np.exp(-0.5)


def toy(actions: Actions) -> Means:
    return {"Y": constrained_toy(actions)["Y"]}


def constrained_toy(actions: Actions) -> Means:
    x = actions.get("X", 0.0)
    if "Z" in actions:
        z = actions["Z"]
        return _floats(Y=np.cos(z) - np.exp(-z / 20), X=x, Z=z)
    z = np.exp(-np.full_like(_FINE, actions.get("X", _FINE)))
    y = _DAMPING * np.cos(z) - np.exp(-z / 20 + 1 / 800)
    return _floats(Y=y @ _FINE_WEIGHTS, X=x, Z=z @ _FINE_WEIGHTS)


def reactor(actions: Actions) -> Means:
    """An action that is left alone is uniform on its domain."""
    from pyro_causal.models import reactor as model

    nodes, weights = np.polynomial.legendre.leggauss(24)
    axes = [
        np.full(24, actions[name])
        if name in actions
        else d.low + (nodes + 1) * (d.high - d.low) / 2
        for name, d in model.ACTIONS.items()
    ]
    grid = map(torch.from_numpy, np.meshgrid(*axes, indexing="ij"))
    profits = model.mean_profit(model.true_constants(0), *grid).double().numpy()
    return _floats(Y=profits @ weights @ weights @ weights / 8)


def synthetic_a(actions: Actions) -> Means:
    (d, d_wave), (e, e_wave) = _synthetic_parents(actions)
    return _floats(Y=d_wave.real - d / 5 + e_wave.imag - e / 4 + np.exp(0.5))


def synthetic_b(actions: Actions) -> Means:
    (_, d_wave), (_, e_wave) = _synthetic_parents(actions)
    return _floats(Y=d_wave.real + e_wave.imag)


def constrained_synthetic(actions: Actions) -> Means:
    c = np.exp(-np.full_like(_FINE, actions.get("A", _FINE))) / 5
    d = _unless_set(actions, "D", _through_tenth(c, np.cos(_COARSE), _COARSE_WEIGHTS))
    e, e_wave = _unless_set(actions, "E", _through_exponential(c))
    y = d[1].real - d[0] / 5 + e_wave.imag - e / 4
    return _floats(Y=y, C=c @ _FINE_WEIGHTS, D=d[0], E=e)


# The means of V and of exp(iV), which are all that the synthetic targets need of a parent V.
Summary = tuple[float, complex]


def _synthetic_parents(actions: Actions) -> tuple[Summary, Summary]:
    c = np.exp(-np.full_like(_FINE, actions.get("B", np.sqrt(2) * _FINE)))
    a = _COARSE[:, None] ** 2 + np.sqrt(2) * _COARSE
    e = _through_tenth(c, np.cos(a).ravel(), np.outer(_COARSE_WEIGHTS, _COARSE_WEIGHTS).ravel())
    return _unless_set(actions, "D", _through_exponential(c)), _unless_set(actions, "E", e)


def _through_exponential(c_means: np.ndarray) -> Summary:
    """Of exp(-C) / 10 + noise, given the mean of C at each fine node."""
    # This does not oscillate in the mean of C, so the coarse nodes among the fine ones will do.
    level = np.exp(-(c_means[:: (len(_FINE) - 1) // (len(_COARSE) - 1), None] + _COARSE)) / 10
    weights = np.outer(_COARSE_WEIGHTS, _COARSE_WEIGHTS)
    return (level * weights).sum(), _DAMPING * (np.exp(1j * level) * weights).sum()


def _through_tenth(c_means: np.ndarray, term: np.ndarray, weights: np.ndarray) -> Summary:
    """Of term + C / 10 + noise, where the term is independent of C."""
    c_wave = (np.exp(0.1j * c_means) * _FINE_WEIGHTS).sum() * np.exp(-1 / 200)
    wave = _DAMPING * c_wave * (np.exp(1j * term) * weights).sum()
    return term @ weights + c_means @ _FINE_WEIGHTS / 10, wave


def _unless_set(actions: Actions, name: str, natural: Summary) -> Summary:
    return (actions[name], np.exp(1j * actions[name])) if name in actions else natural


def psa(actions: Actions) -> Means:
    age = 65 + 10 * _UNIFORM[:, None]
    bmi = 27 - 0.01 * age + 0.7 * _COARSE
    statin = actions.get("Statin", expit(-13 + 0.1 * age + 0.2 * bmi))
    return _floats(PSA=_UNIFORM_WEIGHTS / 2 @ _antigen(actions, age, bmi, statin) @ _COARSE_WEIGHTS)


def constrained_health(actions: Actions) -> Means:
    age, bmr, calories, height, statin = np.meshgrid(*[_UNIFORM] * 5, indexing="ij")
    bmr, height = 0.5 + 1.5 * bmr, 0.5 * height
    weights = np.prod(np.meshgrid(*[_UNIFORM_WEIGHTS] * 5, indexing="ij"), axis=0)
    weights *= np.exp(-(bmr**2 + height**2) / 2)
    age, bmr, height = 65 + 10 * age, 1500 + 10 * bmr, 175 + 10 * height
    eaten = actions.get("Calories", 100 * calories)
    bmi = ((bmr + 6.8 * age - 5 * height) / 13.7 + 150 / 7716 * eaten) / (height / 100) ** 2
    level = _antigen(actions, age, bmi, actions.get("Statin", (statin + 1) / 2))
    return _floats(PSA=np.average(level, weights=weights), BMI=np.average(bmi, weights=weights))


def _antigen(
    actions: Actions, age: np.ndarray, bmi: np.ndarray, statin: np.ndarray | float
) -> np.ndarray:
    aspirin = actions.get("Aspirin", expit(-8 + 0.1 * age + 0.03 * bmi))
    cancer = expit(2.2 - 0.05 * age + 0.01 * bmi - 0.04 * statin + 0.02 * aspirin)
    return 6.8 + 0.04 * age - 0.15 * bmi - 0.6 * statin + 0.55 * aspirin + cancer


def coral(actions: Actions) -> Means:
    light, nut = 306.06 + 1.6507 * 1431, actions.get("Nut", 0.492065)
    tem = 23.90867336 + 1.032378836e-4 * light
    sal = 37.123114 - 0.02197681188 * tem
    chl = 0.4468906644 + 4.132313898e-4 * nut - 6.317217577e-6 * light - 0.002398242448 * tem
    ta = actions.get("TA", -894.93042 + 88.89531996 * sal)
    dic = actions.get("DIC", 25.18480892 + 55.19515353 * sal)
    ph, omega, pco2 = np.dot(
        [
            [8.74269079, -0.01225532011, 0.001477027703, -0.001647785459, -0.01516472895],
            [0.2545124629, -0.04690039707, 0.01063835265, -0.01008552677, 0.0196466183],
            [-399.4898977, 5.728931097, -1.615370002, 1.964071634, 15.84974729],
        ],
        [1, sal, ta, dic, tem],
    )
    omega, chl = actions.get("Omega", omega), actions.get("Chl", chl)
    nec = -491.9603587 + 3.394676513e-5 * light + 0.1203577616 * nut + 68.74635537 * ph
    nec += -27.96436329 * omega + 5.206541387 * chl - 0.08205171009 * pco2 + 2.892649886 * tem
    return _floats(NEC=nec)


def linear_chain(actions: Actions) -> Means:
    return _floats(Y=-1.3 * actions.get("Z", 0.8 * actions.get("X", 0.0)))


def funnel_linear(actions: Actions) -> Means:
    return _floats(Y=-1.2 * _mediator(actions)[0])


def funnel_nonlinear(actions: Actions) -> Means:
    mean, variance = _mediator(actions)
    wave = 3 * np.exp(-variance / 2) * np.cos(mean)
    return _floats(Y=wave + 0.1 * (mean**2 + variance) - 0.4 * mean)


def _mediator(actions: Actions) -> tuple[float, float]:
    """The mean and the variance of the funnels' M, which is normal."""
    names = "X1", "X2", "X3", "X4"
    slopes, loadings = np.array([1, -0.8, 0.6, 0.4]), np.array([0.8, -0.6, 0.5, 0.7])
    free = slopes * [name not in actions for name in names]
    mean = slopes @ [actions.get(name, 0.0) for name in names]
    return mean, (free @ loadings) ** 2 + free @ free + 0.25


def ecoli_yaem(actions: Actions) -> Means:
    return _floats(yaeM=_ecoli(actions)[0])


def ecoli_b1583(actions: Actions) -> Means:
    return _floats(b1583=_ecoli(actions)[1])


def _ecoli(actions: Actions) -> tuple[float, float]:
    """The means of yaeM and b1583."""
    level = actions.get
    b1191, cspg, eutg = level("b1191", 1.273), level("cspG", 2.0261), level("eutG", 1.2654)
    fixc = level("fixC", 0.3165 + 0.9406 * b1191)
    suca = level("sucA", 0.0243 - 1.0894 * eutg)
    ygce = level("ygcE", 0.524 + 1.8815 * b1191 + 0.6327 * suca)
    asna = level("asnA", 0.3494 + 0.7975 * ygce)
    laca = level("lacA", 0.4469 + 0.2724 * asna + 0.2539 * cspg)
    lacy = level("lacY", -0.1149 - 0.204 * asna - 0.2241 * cspg + 0.3537 * eutg + 1.0462 * laca)
    lacz = level("lacZ", 0.2 - 0.0161 * asna + 1.3684 * laca - 0.4376 * lacy)
    ycep = -0.128 + 1.1409 * eutg - 0.3267 * fixc
    yaem = 0.3665 + 1.4722 * cspg - 0.7173 * laca + 0.7204 * lacz
    return yaem, 1.382 - 0.2457 * laca + 0.3422 * lacz + 0.2407 * ycep


def dropwave(actions: Actions) -> Means:
    # The ripples need many nodes; these are the midpoints of 1,000 equal steps.
    natural = np.linspace(-3.9, 6.34, 2001)[1::2]
    r = np.hypot.outer(*(actions.get(name, natural) for name in ("A0", "A1")))
    return _floats(Y=np.mean((1 + np.cos(12 * r)) / (2 + r**2 / 2)))


def rosenbrock(actions: Actions) -> Means:
    # Each action's first, second and fourth moments.
    moments = [
        actions[name] ** np.array([1.0, 2, 4]) if name in actions else (0, 4 / 3, 16 / 5)
        for name in ("A0", "A1", "A2", "A3", "A4")
    ]
    losses = (
        100 * (b2 - 2 * b * a2 + a4) + 1 - 2 * a + a2
        for (a, a2, a4), (b, b2, _) in pairwise(moments)
    )
    return _floats(Y=-sum(losses))


def _floats(**means: float) -> Means:
    return {name: float(mean) for name, mean in means.items()}
