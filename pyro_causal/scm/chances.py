"""The very small chances of discrete sites."""

from typing import Any

import pyro.distributions as dist
import torch
import torch.distributions as td
from torch import Tensor

from pyro_causal.scm.transport import unwrapped

_LEAST_CHANCE = 0.01


def is_possible(fn: Any, value: Tensor) -> Tensor:
    """Whether `value` is in the support and has a chance above zero, for each batch element.

    torch scores a chance of exactly zero as a tiny one, so `log_prob` does not tell.
    """
    possible = torch.as_tensor(fn.support.check(value))
    base = unwrapped(fn)
    if not isinstance(base, td.Bernoulli | td.Binomial | td.Categorical) or not _has_chances(base):
        return possible
    if isinstance(base, td.Categorical):
        chosen = value[..., None] == torch.arange(base.probs.shape[-1])
        never = (chosen & (base.probs == 0)).any(-1)
    else:
        most = getattr(base, "total_count", 1)
        never = ((base.probs == 0) & (value > 0)) | ((base.probs == 1) & (value < most))
    return possible & ~(never.flatten(-fn.event_dim).any(-1) if fn.event_dim else never)


def with_rare_values(fn: Any) -> Any:
    """A distribution like `fn` in which no possible value is very rare, or None if none is."""
    if not isinstance(fn, td.Bernoulli | td.Categorical):
        return None
    is_binary = isinstance(fn, td.Bernoulli)
    was_given_chances = _has_chances(fn)
    chances = torch.stack([1 - fn.probs, fn.probs], -1) if is_binary else fn.probs
    rare = chances < _LEAST_CHANCE / chances.shape[-1]
    rare = rare & (chances > 0) if was_given_chances else rare
    if not rare.any():
        return None
    raised = torch.where(rare, _LEAST_CHANCE / chances.shape[-1], chances)
    return (
        dist.Bernoulli(raised[..., 1] / raised.sum(-1)) if is_binary else dist.Categorical(raised)
    )


def _has_chances(fn: Any) -> bool:
    """Whether `fn` was made from `probs`. Those derived from logits may round to 0 or 1."""
    return next(name for name in vars(fn) if name in ("probs", "logits")) == "probs"
