"""Running a model for many units, in a plate or in a loop, with one row for each unit."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from pyro_causal.scm.chances import is_possible, with_rare_values
from pyro_causal.scm.coupling import NoiseReplay
from pyro_causal.scm.messages import Message, Values, is_deterministic
from pyro_causal.scm.runs import Model, Run
from pyro_causal.scm.sites import Sites
from pyro_causal.scm.transport import at_quantiles

FEWEST_FOR_A_PLATE = 8
_NUMBERS_A_BATCH = 2**19
_RUNS_A_BATCH = 256
# Pyro's checks of parameters cost a quarter of the time, and few faults hide in this many units.
_UNITS_VALIDATED = 100_000


@dataclass(frozen=True)
class Units:
    """`size` independent units of a model with these `sites`, rounded up to whole runs.

    Attributes:
        outside: Sites that stay out of the plate, and so have one value for all the units.
    """

    sites: Sites
    size: int
    plated: bool
    validated: bool = True
    outside: Collection[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.size + -self.size % self.sites.rows)

    @property
    def runs(self) -> int:
        return self.size // self.sites.rows

    @classmethod
    def batches(cls, sites: Sites, n: int, vectorised: bool) -> Iterator["Units"]:
        """`n` units, a bounded number at a time."""
        fitting = _NUMBERS_A_BATCH // sum(shape.numel() for shape in sites.shapes.values())
        fewest = _RUNS_A_BATCH if sites.rows == 1 else FEWEST_FOR_A_PLATE
        most = sites.rows * max(fewest, fitting if vectorised else min(fitting, _RUNS_A_BATCH))
        for start in range(0, n, most):
            size = min(most, n - start)
            plated = vectorised and size >= FEWEST_FOR_A_PLATE * sites.rows
            yield cls(sites, size, plated, validated=start < _UNITS_VALIDATED)

    def run(
        self,
        model: Model,
        forced: Values | None = None,
        noise_of: "World | None" = None,
        free: Collection[str] = (),
        unbounded: Collection[str] = (),
        widened: Collection[str] = (),
        quantiles: Values | None = None,
        renews_data: bool = False,
    ) -> "World":
        """Run `model` for every unit.

        Args:
            model: The model, under any interventions.
            forced: Values, (size, ...), that some variables take whatever their mechanisms give.
            noise_of: A world of these same units, whose noise is used again.
            free: As for `NoiseReplay`.
            unbounded: Forced variables that keep their values even outside their support.
            widened: Variables whose very rare values are drawn more often; see `World.correction`.
            quantiles: Those, (size,), of the noise of some scalar variables.
            renews_data: Observed sites that differ from those of `noise_of` get new noise.
        """
        runs = []
        by_run = [
            {name: self.sites.by_run(name, v) for name, v in (given or {}).items()}
            for given in (forced, quantiles)
        ]
        for index in range(1 if self.plated else self.runs):
            values, ranks = (
                {
                    n: v if self.plated and n not in self.outside else v[index]
                    for n, v in own.items()
                }
                for own in by_run
            )
            whole = self._in_plate(model) if self.plated else model
            if noise_of is not None:
                factual, uniforms = noise_of.runs[index], noise_of.uniforms.setdefault(index, {})
                data: Any = "anew" if renews_data else "noise"
                whole = NoiseReplay(factual.finished(), uniforms, free, data)(whole)
            # Copying every value would take a fifth of the time, and few models change one.
            for copies in (not self.plated, True):
                run = _RowsRun(values, self, unbounded, widened, ranks, copies).of(whole)
                if copies or run.is_intact:
                    break
            runs.append(run)
            (self.sites.check_names if self.plated else self.sites.check)(runs[-1])
        return World(self, runs)

    def repeated(self, values: Values) -> dict[str, Tensor]:
        """The same values for every unit."""
        return {name: value.expand(self.size, *value.shape) for name, value in values.items()}

    def _in_plate(self, model: Model) -> Model:
        def plated() -> None:
            checks = nullcontext() if self.validated else pyro.validation_enabled(False)
            with checks, UnitPlate(self.runs, self.sites, self.outside):
                model()

        return plated


class UnitPlate(pyro.plate):
    """A plate round a whole model, which some sites stay `outside` of."""

    def __init__(self, size: int, sites: Sites, outside: Collection[str]) -> None:
        super().__init__("_units", size, dim=-1 - sites.plate_depth)
        self._outside = outside

    def _process_message(self, msg: Message) -> None:
        if msg["name"] not in self._outside:
            super()._process_message(msg)


@dataclass
class World:
    """What the units did under one model. Every result has the units as its first dimension."""

    units: Units
    runs: list["_RowsRun"]
    uniforms: dict[int, dict[str, Tensor]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Tensor:
        return self._rows(lambda run: run.values[name], name)

    @property
    def messages(self) -> Mapping[str, Message]:
        """Each variable's message in the first run, as its mechanism sent it."""
        return self.runs[0].messages

    @property
    def scored(self) -> list[str]:
        """The model's own observed sites and factors."""
        return list(self.runs[0].scored)

    def computed(self, name: str) -> Tensor:
        """What a deterministic site's equation gave, even if the site was forced."""
        return self._rows(lambda run: run.messages[name]["value"], name)

    def expected(self, name: str) -> Tensor:
        """A scalar site's mean given its parents where that is known, and else its value."""
        return self._rows(lambda run: run.mean(name), name)

    def log_prob(self, name: str) -> Tensor:
        """The log density of a sampled site's or factor's value; -inf outside its support."""
        return self._totals([run.log_prob(name) for run in self.runs])

    def correction(self) -> Tensor:
        """The log weights that make up for drawing rare values too often."""
        nothing = torch.zeros((), dtype=torch.float64)
        return self._totals([sum(run.corrections, nothing) for run in self.runs])

    def _totals(self, scores: list[Tensor]) -> Tensor:
        units, sites = self.units, self.units.sites
        if not units.plated and sites.dim is None:
            return torch.stack([score.sum() for score in scores])
        plates = [1] * sites.plate_depth
        if units.plated:
            table = scores[0] + torch.zeros(units.runs, *plates, dtype=torch.float64)
        else:
            table = torch.stack(
                [score + torch.zeros(plates, dtype=torch.float64) for score in scores]
            )
        if sites.dim is None:
            return table.reshape(units.runs, -1).sum(1)
        table = table.movedim(sites.dim, 1)
        return table.reshape(*table.shape[:2], -1).sum(2).expand(-1, sites.rows).flatten()

    def _rows(self, pick: Callable[["_RowsRun"], Tensor], name: str) -> Tensor:
        sites, count = self.units.sites, self.units.runs
        if not self.units.plated:
            return sites.by_unit(name, torch.stack([pick(run) for run in self.runs]))
        value, shape = pick(self.runs[0]), sites.run_shape(name)
        if value.numel() == shape.numel():
            # The plate leaves a constant site alone.
            return sites.by_unit(name, value.reshape(shape).expand(count, *shape))
        return sites.by_unit(name, value.reshape(count, *shape))


class _RowsRun(Run):
    """A run whose forced values come as rows, and may lie outside their site's support."""

    def __init__(
        self,
        forced: Values,
        units: Units,
        unbounded: Collection[str],
        widened: Collection[str],
        quantiles: Values,
        copies: bool,
    ) -> None:
        super().__init__(forced)
        self._units, self._unbounded, self._widened = units, unbounded, widened
        self._quantiles, self._copies = quantiles, copies
        self._versions: list[tuple[Tensor, int]] = []
        self.corrections: list[Tensor] = []
        self._possible: dict[str, Tensor] = {}

    @property
    def is_intact(self) -> bool:
        """Whether the model has changed no value in place."""
        return all(value._version == version for value, version in self._versions)

    def finished(self) -> dict[str, Message]:
        return {name: msg | {"value": self.values[name]} for name, msg in self.messages.items()}

    def log_prob(self, name: str) -> Tensor:
        msg = self.scored.get(name) or self.messages[name]
        with pyro.validation_enabled(False):
            score = msg["fn"].log_prob(self.values.get(name, msg["value"])).double()
        if name in self._possible:
            score = torch.where(self._possible[name], score, -torch.inf)
        return torch.as_tensor(scale_and_mask(score, msg["scale"], msg["mask"]))

    def mean(self, name: str) -> Tensor:
        msg, value = self.messages[name], self.values[name]
        if is_deterministic(msg):
            return torch.as_tensor(msg["value"]).double()
        with suppress(NotImplementedError, AttributeError):
            if (mean := msg["fn"].mean).isfinite().any():
                return torch.as_tensor(mean).double().expand(value.shape)
        return value.double()

    def _pyro_sample(self, msg: Message) -> None:
        super()._pyro_sample(msg)
        if msg["name"] in self._quantiles and msg["value"] is None:
            msg["value"] = at_quantiles(msg["fn"], self._quantiles[msg["name"]])
        if msg["name"] in self._widened and msg["value"] is None:
            wider = with_rare_values(msg["fn"])
            if wider is not None:
                msg["value"] = value = wider.sample()
                self.corrections.append(msg["fn"].log_prob(value) - wider.log_prob(value))

    def _kept(self, value: Tensor) -> Tensor:
        self._versions.append((value, value._version))
        return value.clone() if self._copies else value

    def _forced_value(self, msg: Message) -> Tensor:
        rows, fn = self.forced[msg["name"]], msg["fn"]
        shape = msg["value"].shape if is_deterministic(msg) else fn.batch_shape + fn.event_shape
        if shape.numel() != rows.numel():
            padding = [1] * max(0, self._units.sites.plate_depth + 1 - rows.dim())
            shape = (len(rows), *padding, *rows.shape[1:])
        value = rows.reshape(shape).clone()
        if is_deterministic(msg) or fn.support is None:
            return value
        possible = is_possible(fn, value)
        if bool(possible.all()):
            return value
        self._possible[msg["name"]] = possible
        if msg["name"] in self._unbounded:
            return value
        # Those units will get no weight; meanwhile their children need a value that they accept.
        return torch.where(possible.reshape((*possible.shape, *[1] * fn.event_dim)), value, fn())
