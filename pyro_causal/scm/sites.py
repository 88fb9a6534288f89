"""The shapes of a model's sites, and which of their elements belong to one unit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import Message, action_name, is_deterministic
from pyro_causal.scm.runs import Run


@dataclass(frozen=True)
class Sites:
    """The shape of each variable in one run, in the order of sampling.

    A run is one unit, unless the model has a plate of them.

    Attributes:
        rows, dim: The size and the dimension of that plate.
        axes: For each site that has an element for each unit, the axis along which they lie.
        shared: The sites that are the same for all the units of a run.
    """

    shapes: Mapping[str, torch.Size]
    plate_depth: int
    rows: int = 1
    dim: int | None = None
    axes: Mapping[str, int] = field(default_factory=dict)
    shared: frozenset[str] = frozenset()

    @classmethod
    def of(cls, run: Run, units: str | None = None) -> "Sites":
        plates = plates_of(run)
        depth = max((-plate.dim for plate in plates.values()), default=0)
        shapes = {name: value.shape for name, value in run.values.items()}
        if units is None:
            return cls(shapes, depth)
        if not plates:
            raise CausalError(
                f"units={units!r} must name a plate, and the model has no `with pyro.plate(...)`. "
                "If it is written for one unit, leave units out."
            )
        require_known(units, plates, "plate in units")
        plate, axes, shared = plates[units], {}, set()
        for name, msg in run.messages.items():
            is_inside = any(frame.name == units for frame in msg["cond_indep_stack"])
            if (axis := _axis(msg, shapes[name], plate, is_inside)) is not None:
                axes[name] = axis
            elif not is_inside:
                shared.add(name)
        return cls(shapes, depth, plate.size, plate.dim, axes, frozenset(shared))

    @property
    def whole(self) -> "Sites":
        """With each run as one unit."""
        return replace(self, rows=1, dim=None, axes={}, shared=frozenset())

    def run_shape(self, name: str) -> torch.Size:
        return self.shapes[name if name in self.shapes else action_name(name)]

    def unit_shape(self, name: str) -> torch.Size:
        axis, shape = self.axes.get(action_name(name)), self.run_shape(name)
        return shape if axis is None else shape[:axis] + shape[axis + 1 :]

    def by_unit(self, name: str, runs: Tensor) -> Tensor:
        """From a value for each run to one for each unit."""
        if (axis := self.axes.get(action_name(name))) is None:
            return runs if self.rows == 1 else runs.repeat_interleave(self.rows, 0)
        return runs.movedim(axis + 1, 1).flatten(0, 1)

    def by_run(self, name: str, units: Tensor) -> Tensor:
        """The way back. What the units of a run share is taken from the first."""
        if (axis := self.axes.get(action_name(name))) is None:
            return units[:: self.rows]
        return units.reshape(-1, self.rows, *self.unit_shape(name)).movedim(1, axis + 1)

    def check_names(self, run: Run) -> None:
        found = {name if name in self.shapes else action_name(name) for name in run.values}
        if changed := self.shapes.keys() ^ found:
            raise changing_sites(listing(sorted(changed)))

    def check(self, run: Run) -> None:
        self.check_names(run)
        for name, shape in self.shapes.items():
            if run.values[name].shape != shape:
                raise CausalError(
                    f"The shape of the site {name!r} changes between runs, from {tuple(shape)} to "
                    f"{tuple(run.values[name].shape)}. The model, and any policy for the site, "
                    "must give it one fixed shape."
                )


def changing_sites(names: str) -> CausalError:
    return CausalError(
        f"The model's sites change between runs: only some runs have {names}. Sample every site "
        "in every run, and let branches choose between their values."
    )


def plates_of(run: Run) -> dict[str, Message]:
    frames = (frame for msg in run.messages.values() for frame in msg["cond_indep_stack"])
    return {frame.name: frame for frame in frames if frame.vectorized}


def _axis(msg: Message, shape: torch.Size, plate: Message, is_inside: bool) -> int | None:
    if is_deterministic(msg):
        # Its event dimensions are rarely stated, and covariates are often named before the plate.
        candidates = [len(shape) + plate.dim, *range(len(shape))] if is_inside else [0]
    else:
        candidates = [len(shape) + plate.dim - getattr(msg["fn"], "event_dim", 0)] * is_inside
    return next((a for a in candidates if 0 <= a < len(shape) and shape[a] == plate.size), None)
