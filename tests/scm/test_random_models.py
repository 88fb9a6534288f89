"""Random linear Gaussian models, written in random styles, against matrix algebra."""

from contextlib import nullcontext

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import LocScaleReparam

import pyro_causal as pc

NAMES = ["V0", "V1", "V2", "V3"]
STYLES = ["plain", "plain", "delta", "reparam", "bare sum", "numpy", "scaled"]


def site(name, style, terms, obs):
    mean = sum(terms, torch.tensor(0.0))
    if style == "bare sum":
        mean = torch.stack(torch.broadcast_tensors(*terms, 0 * mean)).sum()
    elif style == "numpy":
        mean = torch.as_tensor(mean.numpy() + 0)
    elif style == "delta":
        return pyro.sample(name, dist.Delta(mean + pyro.sample(f"e{name}", dist.Normal(0.0, 1.0))))
    handlers = {
        "reparam": lambda: poutine.reparam(config={name: LocScaleReparam(0.0)}),
        "scaled": lambda: poutine.scale(scale=0.2),
    }
    with handlers.get(style, nullcontext)():
        return pyro.sample(name, dist.Normal(mean, 1.0), obs=obs)


def effects(slopes, cut=None):
    """The variables are this matrix times their noises."""
    kept = slopes.copy()
    if cut is not None:
        kept[cut] = 0.0
    return np.linalg.inv(np.eye(len(slopes)) - kept)


@pytest.mark.filterwarnings("ignore:The effective sample size")
@pytest.mark.parametrize("seed", range(10))
def test_queries_agree_with_the_closed_form(seed):
    rng = np.random.default_rng(seed)
    slopes = np.tril(rng.choice([-0.8, 0.0, 0.6, 1.0], (4, 4)), -1)
    styles, action, seen = [*rng.choice(STYLES, 4)], rng.integers(3), rng.integers(4)
    has_plate, is_own = rng.random() < 0.35, rng.random() < 0.4
    is_own &= not has_plate
    styles = ["plain" if has_plate and s == "bare sum" else s for s in styles]
    if is_own:
        styles = ["plain" if s == "scaled" or i == seen else s for i, s in enumerate(styles)]

    def model(data):
        values = []
        with pyro.plate("people", 40) if has_plate else nullcontext():
            for row, name in enumerate(NAMES):
                terms = [float(slopes[row, i]) * v for i, v in enumerate(values) if slopes[row, i]]
                values.append(site(name, styles[row], terms, data.get(name)))

    data = {NAMES[seen]: torch.tensor(1.0)} if is_own else {}
    scm = pc.SCM(model, args=(data,), units="people" if has_plate else None)
    facts, size = {} if is_own else {NAMES[seen]: 1.0}, {"n": 400, "seed": seed}
    natural, cut = effects(slopes), effects(slopes, action)
    noises = natural[seen] / (natural[seen] @ natural[seen])
    set_to_two, shifted = noises.copy(), noises.copy()
    set_to_two[action], shifted[action] = 2.0, noises[action] + 1
    name = NAMES[action]
    cases = [
        (scm.expectation("V3", given=facts, **size) if seen < 3 else None, natural[3] @ noises),
        (scm.counterfactual("V3", facts, {name: 2.0}, **size), cut[3] @ set_to_two),
        (
            scm.counterfactual("V3", facts, {name: eval(f"lambda {name}: {name} + 1")}, **size),
            natural[3] @ shifted,
        ),
        (scm.treatment_effect("V3", {name: 1.0}, {name: 0.0}, **size), cut[3, action]),
    ]
    for found, truth in cases:
        assert found is None or abs(found.mean - truth) < 4 * found.stderr + 1e-3 < 1.0
