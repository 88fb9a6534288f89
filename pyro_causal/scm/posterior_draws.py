"""The hidden site through which a fitted model follows its posterior, one draw for each unit."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch.distributions import constraints

from pyro_causal.scm.messages import Message, Values, make_deterministic
from pyro_causal.scm.runs import Model

DRAW_SITE = "_posterior_draw"
# Enough to tell the posterior's spread to 5%.
DRAWS = 200


def choose_draw(count: int = DRAWS) -> torch.Tensor:
    """The position, below `count`, of the posterior draw that this unit follows."""
    return any_position(DRAW_SITE, count)


def any_position(site: str, count: int) -> torch.Tensor:
    return pyro.sample(site, _AnyDraw(count))


def following_draws(model: Model, draws: Values) -> Model:
    """`model`, with some sites taken from equally many `draws`."""
    count = len(next(iter(draws.values())))

    def fitted() -> object:
        with _Drawn(draws, choose_draw(count)):
            return model()

    return fitted


def at_positions(model: Model, positions: torch.Tensor) -> Model:
    """A fitted `model` that follows only these of its draws."""

    def fitted() -> object:
        with _Picked(positions[choose_draw(len(positions))]):
            return model()

    return fitted


class _Picked(Messenger):
    def __init__(self, position: torch.Tensor) -> None:
        super().__init__()
        self._position = position

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] == DRAW_SITE:
            msg.update(value=self._position, stop=True)


class _Drawn(Messenger):
    """Gives each parameter its value in the posterior draw at `position`."""

    def __init__(self, draws: Mapping[str, torch.Tensor], position: torch.Tensor) -> None:
        super().__init__()
        self._draws, self._position = draws, position

    def _pyro_sample(self, msg: Message) -> None:
        if msg["name"] in self._draws:
            fn, rows = msg["fn"], self._draws[msg["name"]]
            own_plates = rows.dim() - 1 - fn.event_dim
            batch = self._position.shape[: max(0, self._position.dim() - own_plates)]
            make_deterministic(
                msg, rows[self._position].reshape(batch + rows.shape[1:]), fn.event_dim
            )


class _AnyDraw(dist.TorchDistribution):
    """A uniform `Categorical`, without its table of chances for every unit of a plate."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_enumerate_support = True

    def __init__(self, count: int, batch_shape: Any = ()) -> None:
        super().__init__(torch.Size(batch_shape))
        self.count = count

    @property
    def support(self) -> Any:
        return constraints.integer_interval(0, self.count - 1)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_AnyDraw":
        return _AnyDraw(self.count, batch_shape)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        return torch.randint(self.count, self.shape(torch.Size(sample_shape)))

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return torch.full(np.broadcast_shapes(value.shape, self.batch_shape), -math.log(self.count))

    def enumerate_support(self, expand: bool = True) -> torch.Tensor:
        values = torch.arange(self.count).reshape(-1, *[1] * len(self.batch_shape))
        return values.expand(-1, *self.batch_shape) if expand else values
