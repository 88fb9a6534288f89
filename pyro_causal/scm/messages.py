"""Reading and rewriting the messages that Pyro's handlers pass along."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine import Trace
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.runtime import get_plates
from pyro.poutine.util import site_is_subsample

# Pyro's own type for messages leaves out the keys that its handlers add.
Message: TypeAlias = Any
Values: TypeAlias = Mapping[str, torch.Tensor]

_NATURAL = " (natural)"


def is_variable(msg: Message) -> bool:
    """Whether the site is a variable, rather than a plate's indices or a factor."""
    return not site_is_subsample(msg) and not msg["infer"].get("is_auxiliary")


def is_deterministic(msg: Message) -> bool:
    return bool(msg["infer"].get("_deterministic"))


def is_data(msg: Message) -> bool:
    """Whether the model itself gives the site a value that has a likelihood."""
    return bool(msg["is_observed"]) and not is_deterministic(msg)


def natural_name(name: str) -> str:
    """The site of the value that an action would have taken, if a policy or evidence needs it."""
    return name + _NATURAL


def action_name(site: str) -> str:
    """The inverse of `natural_name`. Any other name stays."""
    return site.removesuffix(_NATURAL)


def is_randomised(msg: Message) -> bool:
    """Whether an intervention has replaced the site's mechanism by a distribution."""
    return "_natural" in msg["infer"]


def is_pinned(msg: Message) -> bool:
    """Whether a `pyro.do` inside the model has set the site, out of reach of outer handlers."""
    return bool(msg["infer"].get("_pinned"))


def is_echo(msg: Message) -> bool:
    """Whether this is the copy that a `pyro.do` around the model sends through every handler."""
    return "_intervener_id" in msg and not is_pinned(msg)


def variable_name(msg: Message) -> str:
    """The site's name, without the mark that `pyro.do` adds to the applied value."""
    return str(msg["name"]).removesuffix("__CF")


def make_deterministic(msg: Message, value: torch.Tensor, event_dim: int) -> None:
    """Turn the site into what `pyro.deterministic` would have sent."""
    msg["fn"] = dist.Delta(value, event_dim=event_dim).mask(False)
    msg.update(value=value, is_observed=True, args=(), kwargs={}, infer={"_deterministic": True})


def typed_like(value: torch.Tensor, natural: torch.Tensor) -> torch.Tensor:
    """`value` in the site's own dtype, unless that would round it."""
    cast = value.to(natural.dtype)
    if natural.is_floating_point() or torch.equal(cast.to(value.dtype), value):
        return cast
    return value.to(torch.get_default_dtype()) if value.is_floating_point() else value


def plate_shape() -> torch.Size:
    """The batch shape of all the plates that are open, outer ones included."""
    sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim and frame.size > 0}
    return torch.Size(sizes.get(dim, 1) for dim in range(min(sizes, default=0), 0))


def natural_value(msg: Message) -> torch.Tensor:
    """What the site would take untouched, drawn without the knowledge of outer handlers."""
    if msg["value"] is not None:
        return torch.as_tensor(msg["value"])
    fn = msg["fn"]
    if isinstance(fn, torch.distributions.Distribution) and (plates := plate_shape()):
        fn = fn.expand(torch.Size(np.broadcast_shapes(fn.batch_shape, plates)))
    # A stand-in must not look like randomness from outside Pyro.
    state = torch.get_rng_state()
    value = torch.as_tensor(fn(*msg["args"], **msg["kwargs"]))
    torch.set_rng_state(state)
    return value


def score_natural(msg: Message, value: torch.Tensor) -> None:
    """Keep evidence on a site that is set. As in Pyro, it bears on the natural value."""
    pyro.sample(natural_name(msg["name"]), msg["fn"], obs=value, infer={"is_auxiliary": True})


def conditions_on(name: str) -> Callable[[Messenger], bool]:
    """Picks the `pyro.condition` handlers that have a value for the site."""
    return lambda handler: isinstance(handler, ConditionMessenger) and name in handler.data


def conditioned_value(name: str) -> torch.Tensor | None:
    """What the outermost `pyro.condition` gives the site."""
    with block_messengers(conditions_on(name)) as found:
        data: Any = vars(found[0])["data"] if found else {name: None}
    value = data.nodes[name]["value"] if isinstance(data, Trace) else data[name]
    return None if value is None else torch.as_tensor(value)
