"""Following each site's value through torch operations to the sites that use it."""

import itertools
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, Self

import pyro
import torch
from torch.overrides import TorchFunctionMode

from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.scm.fingerprint import fingerprint
from pyro_causal.scm.messages import Message, Values, is_variable
from pyro_causal.scm.runs import FingerprintedRun, Model

_TO_NUMBERS = {"item", "__float__", "__int__", "__index__", "__contains__", "equal", "allclose"}
TO_ARRAYS = {"numpy", "__array__", "tolist"}
# A larger number, used as a count, could make a run very slow.
_LARGEST_LANDMARK, _MOST_ITEMS = 1e6, 20
_LIBRARIES = ("torch.distributions", "pyro.", "pyro_causal.scm")


class Provenance(TorchFunctionMode):
    """Labels tensors with the sites that they come from, and notes where the labels are lost.

    Attributes:
        escaped: Sites whose values went where labels cannot follow.
        left_as_numbers: Whether some value became a Python number or decided a branch.
        branches: For each `if` on a tensor, in order, its sites.
        landmarks: Each escaped site with each number that the code which read it mentions.
    """

    def __init__(self, flipped_branch: int | None = None) -> None:
        super().__init__()
        self.escaped = NOTHING
        self.left_as_numbers = False
        self.branches: list[Names] = []
        self.landmarks: set[tuple[str, float]] = set()
        self._flipped_branch = flipped_branch
        # Holding each tensor keeps its id from being reused.
        self._labels: dict[int, tuple[torch.Tensor, Names]] = {}

    def label(self, tensor: torch.Tensor, sites: Names) -> None:
        self._labels[id(tensor)] = tensor, sites

    def sources(self, item: object) -> Names:
        found = (self._labels.get(id(tensor)) for tensor in tensors_in(item))
        return NOTHING.union(*(entry[1] for entry in found if entry))

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = getattr(func, "__name__", "")
        sites = self.sources([args[1:] if only_reads_shape(name) else args, kwargs])
        # A branch on a coin from outside Pyro has no sites, but may hide the use of some.
        if not sites and name != "__bool__":
            return result
        if name == "__bool__" or name in _TO_NUMBERS or name in TO_ARRAYS:
            caller = sys._getframe(1)
            if caller.f_globals.get("__name__", "").startswith(_LIBRARIES):
                return result
            self.landmarks.update(itertools.product(sites, _numbers_near(caller)))
            return self._escape(name, sites, result)
        if name == "__setitem__" or (name.endswith("_") and not name.endswith("__")):
            # Other views of the changed tensor do not get the label.
            self.label(args[0], sites)
            self.escaped |= sites
        inputs = {id(tensor) for tensor in tensors_in(args)}
        for tensor in tensors_in(result):
            if id(tensor) not in inputs:
                self.label(tensor, sites)
        return result

    def _escape(self, how: str, sites: Names, result: object) -> object:
        self.escaped |= sites
        self.left_as_numbers |= bool(sites) and how not in TO_ARRAYS
        if how != "__bool__":
            return result
        self.branches.append(sites)
        return not result if len(self.branches) - 1 == self._flipped_branch else result


class TracedRun(FingerprintedRun):
    """A run that also finds each variable's parents, as far as provenance shows them."""

    def __init__(self, forced: Values | None = None, flipped_branch: int | None = None) -> None:
        super().__init__(forced)
        self.provenance = Provenance(flipped_branch)
        self.parents: dict[str, Names] = {}
        self.escaped_before: dict[str, Names] = {}

    def of(self, model: Model) -> Self:
        with pyro.validation_enabled(False), self.provenance:
            super().of(model)
        return self

    def _pyro_sample(self, msg: Message) -> None:
        if is_variable(msg):
            self.parents[msg["name"]] = self.provenance.sources(fingerprint(msg))
            self.escaped_before[msg["name"]] = self.provenance.escaped
        super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        super()._pyro_post_sample(msg)
        if is_variable(msg) and isinstance(msg["value"], torch.Tensor):
            msg["value"] = msg["value"].clone()
            self.provenance.label(msg["value"], frozenset([msg["name"]]))


def only_reads_shape(function: str) -> bool:
    return function.endswith("_like") or function.startswith("new_")


def _numbers_near(frame: FrameType) -> list[float]:
    code = frame.f_code
    mentioned = [
        *code.co_consts,
        *map(frame.f_globals.get, code.co_names),
        *map(frame.f_locals.get, code.co_freevars),
    ]
    for item in list(mentioned):
        if isinstance(item, tuple | frozenset | set | list | dict):
            mentioned += itertools.islice(item, _MOST_ITEMS)
    return [
        float(x) for x in mentioned if isinstance(x, int | float) and abs(x) <= _LARGEST_LANDMARK
    ]


def tensors_in(item: object) -> Iterator[torch.Tensor]:
    if isinstance(item, torch.Tensor):
        yield item
    elif isinstance(item, list | tuple | dict):
        for part in item.values() if isinstance(item, dict) else item:
            yield from tensors_in(part)
