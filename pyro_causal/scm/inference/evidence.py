"""Reading evidence, and what is shared by all ways of inferring from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import torch

from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import is_deterministic, typed_like
from pyro_causal.scm.units import Units, World

W = TypeVar("W", bound=torch.Tensor | None, covariant=True)


@dataclass(frozen=True)
class Weighted(Generic[W]):
    """Units that agree with the evidence. Without `log_weights` they count equally."""

    world: World
    log_weights: W


Sampler = Callable[[Units], Weighted[torch.Tensor | None]]


def as_evidence(name: str, value: object, like: torch.Tensor) -> torch.Tensor:
    """`value` as a tensor with the shape and type of `like`, a draw of the site."""
    try:
        tensor = (
            value.detach() if isinstance(value, torch.Tensor) else torch.from_numpy(np.array(value))
        )
    except (TypeError, ValueError):
        raise CausalError(
            f"The evidence on {name!r} is {value!r}. Give a number or a tensor; a model holds a "
            "category as its number."
        ) from None
    if not tensor.isfinite().all():
        raise CausalError(
            f"The evidence on {name!r} is {value!r}; leave out what was not measured."
        )
    if tensor.numel() != like.numel():
        raise CausalError(
            f"{name!r} has the shape {tuple(like.shape)}, but its evidence has the shape "
            f"{tuple(tensor.shape)}. Give one unit's value; for a table, use fit_parameters."
        )
    typed = typed_like(tensor, like).reshape(like.shape)
    if typed.dtype != like.dtype:
        raise impossible({name: typed}, "it takes only whole numbers")
    return typed


def impossible(evidence: Mapping[str, torch.Tensor], reason: str) -> CausalError:
    stated = ", ".join(
        f"{name!r} = {np.array2string(v.numpy(), threshold=6)}" for name, v in evidence.items()
    )
    return CausalError(
        f"The evidence {stated} is impossible: {reason}. Check it against the model."
    )


def sampled_sites(world: World) -> list[str]:
    """The variables that the model draws: neither computed nor fixed."""
    return [
        name
        for name, msg in world.messages.items()
        if not is_deterministic(msg) and not msg["is_observed"]
    ]


def is_discrete(world: World, name: str) -> bool:
    return bool(world.messages[name]["fn"].support.is_discrete)
