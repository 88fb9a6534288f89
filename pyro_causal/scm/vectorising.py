"""Telling whether a model is still the same model inside a plate."""

import sys
import warnings
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from pyro_causal.errors import CausalError
from pyro_causal.scm.isolation import draws_noise
from pyro_causal.scm.messages import is_deterministic
from pyro_causal.scm.provenance import TO_ARRAYS, TracedRun, only_reads_shape, tensors_in
from pyro_causal.scm.runs import Model, Run
from pyro_causal.scm.sites import Sites
from pyro_causal.scm.units import Units, World

# A prime, so that a plate is unlikely to line up with a dimension of the model by chance.
TEST_SIZE = 251
_ROWS_COMPARED = 3
_TRUSTED = ("pyro.", "pyro_causal.scm", "pyro_causal.data", "pyro_causal.gp")


def vectorises(model: Model, sites: Sites, outside: Collection[str] = ()) -> bool:
    """Whether each row of a run in a plate is what the model gives for that row alone.

    Some sites may stay `outside` the plate.
    """
    single, sites = TracedRun().of(model), sites.whole
    sites.check(single)
    if single.provenance.left_as_numbers or draws_noise(
        lambda: Run().of(model), torch_counts=False
    ):
        # Even if this runs in a plate, one row's branch or noise may be used for all.
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _rows_agree(model, sites, outside)
    except (CausalError, RuntimeError, ValueError, IndexError, AttributeError):
        return False


class Mixing(TorchFunctionMode):
    """Notes any operation of the user's that lets one of `size` rows bear on another.

    It tries each operation with the other rows changed. So the verdict does not rest on the values
    of this run, in which a factor of zero or a rare event may hide the mixing.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self._size, self.is_found = size, False

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        is_own = any(self._size in tensor.shape for tensor in tensors_in([args, kwargs]))
        if is_own and not self.is_found and not only_reads_shape(name) and _is_users_call():
            # What NumPy does with the rows cannot be seen.
            self.is_found = name in TO_ARRAYS or _mixes(func, args, kwargs, self._size)
        return func(*args, **kwargs)


def _is_users_call() -> bool:
    frame: Any = sys._getframe(2)
    while (module := frame.f_globals.get("__name__", "")).startswith("torch") and frame.f_back:
        if module.startswith("torch.distributions"):
            return False
        frame = frame.f_back
    return not module.startswith(_TRUSTED)


def _mixes(func: Callable[..., Any], args: Any, kwargs: Any, size: int) -> bool:
    results = []
    for shift in (0.0, 1.0, -1.0):
        own_args, own_kwargs = _with_other_rows_moved([args, kwargs], shift, size)
        try:
            result = func(*own_args, **own_kwargs)
        except RuntimeError:
            # It takes only some values, as a factorisation does.
            continue
        results.append(list(tensors_in(own_args[0] if result is None else result)))
    if not results:
        return True
    for first, *others in zip(*results, strict=True):
        if first.shape.count(size) != 1 or any(o.shape != first.shape for o in others):
            return True
        rows = [t.select(first.shape.index(size), size // 2).double() for t in (first, *others)]
        if not all(torch.allclose(row, rows[0], 1e-6, 0.0, equal_nan=True) for row in rows):
            return True
    return False


def _with_other_rows_moved(item: Any, shift: float, size: int) -> Any:
    """Tensors are copied, since the operation may write to them."""
    if isinstance(item, dict):
        return {key: _with_other_rows_moved(part, shift, size) for key, part in item.items()}
    if type(item) in (list, tuple):
        return type(item)(_with_other_rows_moved(part, shift, size) for part in item)
    if not isinstance(item, torch.Tensor):
        return item
    if not shift or size not in item.shape:
        return item.clone()
    axis = item.shape.index(size)
    if item.is_floating_point():
        moved = item + shift * (1 + item.abs().nan_to_num(0, 0, 0).max())
    else:
        # Whole numbers may be positions, and truth values masks, so they only change places.
        moved = item.roll(int(shift), axis)
    moved.select(axis, size // 2).copy_(item.select(axis, size // 2))
    return moved


def _rows_agree(model: Model, sites: Sites, outside: Collection[str]) -> bool:
    with Mixing(TEST_SIZE) as mixing:
        together = Units(sites, TEST_SIZE, plated=True, outside=outside).run(model)
    if mixing.is_found:
        return False
    last_rows = {name: together[name][-_ROWS_COMPARED:] for name in together.messages}
    alone = Units(sites, _ROWS_COMPARED, plated=False).run(model, last_rows)
    for name in {*together.messages, *together.scored}.difference(outside):
        column, expected = imprint_of(together, name), imprint_of(alone, name)
        # Relative to the column, so that the test is as sharp in any units.
        slack = 1e-4 * float(column.nan_to_num(0, 0, 0).std())
        if not torch.allclose(column[-_ROWS_COMPARED:], expected, 1e-5, slack, equal_nan=True):
            return False
    return True


def imprint_of(world: World, name: str) -> torch.Tensor:
    """Something that differs if the site's mechanism got other inputs."""
    if name in world.messages and is_deterministic(world.messages[name]):
        return world.computed(name).double()
    return world.log_prob(name)
