"""Running a user's model without touching the caller's global state."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.params.param_store import StateDict
from pyro.poutine.messenger import Messenger
from torch.distributions import Distribution

_REPLAYS = 10


class Sandbox:
    """Hides runs from outer handlers, and restores random generators and the parameter store.

    The model sees the caller's parameters. Those that it creates itself are kept here, so
    that a randomly initialised parameter has one value in all runs.
    """

    def __init__(self) -> None:
        self._created: StateDict = {"params": {}, "constraints": {}}

    @contextmanager
    def __call__(self, seed: int | None) -> Iterator[None]:
        with (
            _seeded(seed),
            _same_settings(),
            self._own_parameters(),
            poutine.block(),
            torch.no_grad(),
        ):
            yield

    @property
    def has_created(self) -> bool:
        return bool(self._created["params"])

    def lending(self) -> Messenger:
        """For runs outside the sandbox, whose parameters then start as they are here."""
        return _FirstValues(self._created)

    @contextmanager
    def _own_parameters(self) -> Iterator[None]:
        store = pyro.get_param_store()
        callers = store.get_state()
        merged: StateDict = {
            "params": self._created["params"] | callers["params"],
            "constraints": self._created["constraints"] | callers["constraints"],
        }
        try:
            with store.scope(merged):
                yield
                used = store.get_state()
        finally:
            # Reading the state cuts each parameter's link to its unconstrained value, and reading
            # the parameter restores it.
            list(store.values())
        for name in used["params"].keys() - callers["params"].keys():
            self._created["params"][name] = used["params"][name]
            self._created["constraints"][name] = used["constraints"][name]


class _FirstValues(Messenger):
    def __init__(self, created: StateDict) -> None:
        super().__init__()
        self._created = created

    def _pyro_param(self, msg: Any) -> None:
        name, (_, *rest) = msg["name"], msg["args"]
        is_new = name in self._created["params"] and name not in pyro.get_param_store()
        # A module holds its own parameters, which must stay the same objects.
        if is_new and rest and not isinstance(rest[0], torch.nn.Parameter):
            constrain = torch.distributions.transform_to(self._created["constraints"][name])
            msg["args"] = name, constrain(self._created["params"][name]).detach().clone(), *rest[1:]


@contextmanager
def _same_settings() -> Iterator[None]:
    """Pyro's switch for validation sets torch's too, and a model may change the default dtype."""
    validates, dtype = Distribution._validate_args, torch.get_default_dtype()
    try:
        yield
    finally:
        Distribution.set_default_validate_args(validates)
        torch.set_default_dtype(dtype)


def draws_noise(run: Callable[[], object], *, torch_counts: bool) -> bool:
    """Whether `run` uses NumPy's or Python's global generator or, if it counts, torch's.

    Other threads share these: Dask's event loop draws now and then. So `run` is blamed only if
    they move in every replay of it.
    """
    start = torch.get_rng_state()
    for _ in range(_REPLAYS):
        torch.set_rng_state(start)
        untouched = _outside_random_state()
        run()
        torch_drew = torch_counts and not torch.equal(torch.get_rng_state(), start)
        if not torch_drew and _outside_random_state() == untouched:
            return False
    return True


def _outside_random_state() -> object:
    numpy_state: Any = np.random.get_state()
    return numpy_state[1].tobytes(), numpy_state[2:], random.getstate()


@contextmanager
def _seeded(seed: int | None) -> Iterator[None]:
    # Models that wrap other simulators draw from NumPy's or Python's generator too.
    saved = torch.get_rng_state(), np.random.get_state(), random.getstate()
    for_torch, for_numpy, for_python = np.random.SeedSequence(seed).generate_state(3).tolist()
    torch.default_generator.manual_seed(for_torch)
    np.random.seed(for_numpy)
    random.seed(for_python)
    try:
        yield
    finally:
        torch.set_rng_state(saved[0])
        np.random.set_state(saved[1])
        random.setstate(saved[2])
