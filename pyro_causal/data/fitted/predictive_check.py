"""A posterior predictive check: do the mechanisms, run in a chain, predict a scope's trials?"""

from collections.abc import Collection
from typing import Any

import numpy as np
import pyro
import torch
from scipy.special import ndtri

from pyro_causal.data.fitted.model import FittedModel, natural_site
from pyro_causal.data.mechanisms.variable import coordinates
from pyro_causal.gp.numerics import isolated
from pyro_causal.mechanisms.mechanism import Dataset, Mechanism
from pyro_causal.scm.isolation import Sandbox
from pyro_causal.scm.messages import Values

_UNITS, _CLEAR_NATS = 100, 3.0
# As a share of the outcomes' spread. It breaks ties, and hides errors too small to matter.
_JITTER = 0.05


def mispredicts(model: FittedModel, name: str, trials: Values, seen: Collection[str]) -> bool:
    """Whether the actions and contexts of `trials` clearly predict the errors made for `name`.

    `trials` has a column for each of those, and the contexts are `seen`. An error is the rank of
    the outcome among simulated units, so that heavy tails do not hide a trend.
    """
    fixed = {other: column for other, column in trials.items() if other != name}
    do: Any = fixed | {natural_site(context): trials[context] for context in seen}
    with Sandbox()(0), pyro.plate("_trials", len(trials[name])), pyro.plate("_units", _UNITS):
        outcomes = torch.vstack([trials[name], pyro.poutine.do(model, do)()[name]])
        outcomes += _JITTER * (outcomes[0].std() or 1.0) * torch.randn_like(outcomes)
    scores = ndtri(((outcomes[1:] < outcomes[0]).sum(0).numpy() + 0.5) / (_UNITS + 1))
    x = coordinates([model.mechanisms[other].variable for other in fixed], fixed)
    with isolated():
        data = Dataset.of_units(x.expand(len(scores), -1).contiguous().numpy(), scores)
        (curve,) = Mechanism.of_number(data).curves
    left = np.mean((curve.spread * curve.gp.held_out()[:, 0]) ** 2)
    return bool(np.mean(scores**2) > left * np.exp(2 * _CLEAR_NATS / len(scores)))
