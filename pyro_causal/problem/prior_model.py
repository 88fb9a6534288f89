"""What a search may ask of the user's own model of the system."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from pyro_causal.graph.diagram import Names
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import Value

Rows = Sequence[Mapping[str, Value]]


class Draws(Protocol):
    """The model under equally likely draws of its parameters.

    In each of the `rows`, the `actions` are set and the `seen` variables are known.
    """

    def moments(
        self, rows: Rows, actions: Names, seen: Names, names: Sequence[str], is_fine: bool = False
    ) -> np.ndarray:
        """The mean of each name, and its variance among units: (2, names, draws, rows).

        Unless it `is_fine`, few draws and units are run, and the variance is too low.
        """

    def as_scm(self) -> Any:
        """For the user. A search never looks inside it."""

    def units(self, rows: Rows, known: Names, names: Sequence[str]) -> list[dict[str, Value]]:
        """For each row, the `names` of one unit that has its `known` values."""


class PriorModel(Protocol):
    """It is bound to one problem, and speaks in that problem's names and labels."""

    @property
    def effort(self) -> float:
        """The share of the usual number of cases that it is fast enough for."""

    @property
    def has_parameters(self) -> bool: ...

    def takes(self, name: str, value: Value) -> bool:
        """Whether its variable `name` can have a value of this kind."""

    def covers(self, scope: Scope) -> bool:
        """Whether it can give the target's mean under the policies of `scope`."""

    def given(self, rows: Sequence[Record], seed: int) -> Draws:
        """The posterior after these observations and complete trials. Nothing else bears on it."""
