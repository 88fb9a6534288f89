"""The user's own model as a prior, and what it expects of a problem's trials."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_causal.checks import as_names, listing, require_known
from pyro_causal.data.prior.grid import Grid
from pyro_causal.data.prior.likelihood import Likelihood
from pyro_causal.data.prior.tempering import Particles, gentle_power
from pyro_causal.data.prior.updated import UpdatedSCM
from pyro_causal.errors import CausalError, CausalWarning, warn
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.domains import text_choices
from pyro_causal.problem.formulas import sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.prior_model import Rows
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import Value, is_usable, plain
from pyro_causal.scm.inference.averages import resampled
from pyro_causal.scm.inference.population import draw_count
from pyro_causal.scm.labels import for_policy
from pyro_causal.scm.messages import Values, typed_like
from pyro_causal.scm.model import SCM, require_scalar
from pyro_causal.scm.posterior_draws import DRAW_SITE
from pyro_causal.scm.question import Question
from pyro_causal.scm.rules import Rule
from pyro_causal.scm.training import constants, shared_parameters
from pyro_causal.scm.units import World

_PARTICLES, _FEWEST_PARTICLES = 1024, 96
# Where the likelihood runs more units than this, particles are fewer, down to this share.
_MANY_UNITS, _LEAST_SHARE = 200, 0.25
# A fitted model's draws are never narrowed to fewer than this, which would hide all doubt.
_FEWEST_FITTED = 20
# Draws of the parameters and units of each: while searching, and for an answer.
_DRAWS, _FINE_DRAWS, _UNITS, _FINE_UNITS, _UNITS_TO_WEIGH = 64, 256, 8, 32, 64
_MOST_FINE_UNITS = 1024
# A computed context picks the units within about this share of its spread.
_BANDWIDTH = 0.1


class Prior:
    """What you believe of the real system, for `Study(problem, prior=...)`.

    Trials and observations update the posterior of the parameters, and that steers the search.
    If they contradict the model, the study warns, and goes by what it learns for itself.

    Args:
        scm: A model whose observed sites are variables of the problem. It may come from
            `fit_parameters` or `fit_scm`, or have a `posterior=`.
        parameters: The continuous sites that all units share, such as rate constants. A fitted
            model, and one with `units=`, knows its own.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> from pyro_causal import CausalGraph, Real, Study
        >>> def model():
        ...     best = pyro.sample("best", dist.Normal(5.0, 2.0))
        ...     dose = pyro.sample("Dose", dist.Uniform(0.0, 10.0))
        ...     pyro.sample("Y", dist.Normal(-((dose - best) ** 2), 0.1))
        >>> problem = Problem(CausalGraph([("Dose", "Y")]), "Y", {"Dose": Real(0, 10)}, "maximize")
        >>> study = Study(problem, seed=0, prior=Prior(SCM(model), ["best"]))
        >>> _ = study.add_trials({"Dose": [0, 10], "Y": [-9, -49]}, scope=["Dose"])
        >>> round(study.recommend().act()["Dose"], 1)
        3.0
    """

    def __init__(self, scm: SCM, parameters: Iterable[str] = ()) -> None:
        if not isinstance(scm, SCM):
            raise CausalError(f"Prior needs an SCM, not {scm!r}; pass SCM(model).")
        structure, named = scm._structure, as_names(parameters, "parameters")
        if structure.scores_evidence:
            raise CausalError(
                "The prior's model has obs= sites or factors. Give those rows to the study as "
                "observations; or pass SCM units= or posterior=, so that it is trained on them."
            )
        if scm._parameters is not None:
            for name in named:
                require_known(name, scm._parameters.draws, "parameter of the fitted model")
            named = tuple(scm._parameters.draws)
        else:
            drawn = (n for n, msg in structure.first_run.messages.items() if msg["value"] is None)
            outside = [name for name in drawn if name in structure.sites.shared]
            if structure.units is not None and (inside := {*named} - {*outside}):
                raise CausalError(
                    f"The parameter {min(inside)!r} must be a pyro.sample site outside the plate "
                    f"{structure.units!r}."
                )
            named = shared_parameters(structure, [*named, *outside])
        self.scm, self.parameters = scm, named

    def __repr__(self) -> str:
        return f"Prior({self.scm}, parameters={list(self.parameters)})"


class BoundPrior:
    """A `PriorModel`. A fitted model's one parameter is the position of its posterior draw."""

    def __init__(self, prior: Prior, problem: Problem) -> None:
        if not isinstance(prior, Prior):
            raise CausalError(f"prior must be a Prior, not {prior!r}; pass Prior(scm, parameters).")
        self._prior, self._problem, scm = prior, problem, prior.scm
        self._structure, self._is_fitted = scm._structure, scm._parameters is not None
        parameters = (DRAW_SITE,) if self._is_fitted else prior.parameters
        self.scm, self.formulas = scm, formulas_of(problem)
        self._variables = frozenset(problem.graph.nodes).intersection(scm._observed) - {
            *self.formulas
        }
        self._require_match(NOTHING if self._is_fitted else constants(self._structure, parameters))
        self.labels: dict[str, tuple[Value, ...]] = text_choices(problem.actions) | scm.labels
        self.grid = Grid(self._structure, parameters)
        self.effort, self.has_parameters = self.grid.effort, bool(parameters)

    def covers(self, scope: Scope) -> bool:
        if not self._variables >= NOTHING.union(*scope.values()):
            return False
        rules = {name: Rule(name, abs, tuple(sorted(seen))) for name, seen in scope.items()}
        targets = tuple(sorted(sources(self.formulas, self._problem.target)))
        # A model from `fit_scm` refuses what its data do not identify.
        with warnings.catch_warnings(), suppress(CausalError):
            warnings.simplefilter("ignore", CausalWarning)
            self._prior.scm._vet(Question(targets, (rules,)))
            return True
        return False

    def given(self, rows: Sequence[Record], seed: int) -> "_Draws":
        if not self.has_parameters:
            return _Draws(self, {})
        likelihood = Likelihood(self.grid, rows, self._measured, self._read)
        count = (
            _PARTICLES
            * self.effort
            * max(_LEAST_SHARE, _MANY_UNITS / max(_MANY_UNITS, likelihood.size))
        )
        count = max(_FEWEST_PARTICLES, 4 * int(count / 4))
        if not self._is_fitted:
            return _Draws(self, Particles(self.grid, count, seed).posterior(likelihood))
        total = draw_count(self._structure)
        positions = torch.linspace(0, total - 1, min(total, count)).round().long()
        rng = torch.Generator().manual_seed(seed % 2**63)
        fits = likelihood({DRAW_SITE: positions})
        power = gentle_power(fits, 1.0, min(_FEWEST_FITTED, len(fits) / 2))
        kept = positions[resampled(power * fits, _PARTICLES, rng)]
        return _Draws(self, {DRAW_SITE: kept}, is_too_wide=power < 0.5)

    def column(self, name: str, values: Sequence[Value]) -> Tensor:
        """As the model holds them."""
        like, labels = self._structure.example[name], self.labels.get(name)
        numbers = [labels.index(value) for value in values] if labels else values
        return typed_like(torch.tensor(numbers, dtype=torch.float64), like).reshape(-1, *like.shape)

    def takes(self, name: str, value: Value) -> bool:
        if name in self.labels or isinstance(value, str):
            return value in self.labels.get(name, ())
        return (
            is_usable(value) and np.size(np.array(value)) == self._structure.example[name].numel()
        )

    def _read(self, name: str, rows: Sequence[Record]) -> Tensor:
        return self.column(name, [row.values[name] for row in rows])

    def _measured(self, row: Record) -> Names:
        names = self._variables.intersection(row.values)
        # A mean of many units has only the commonest label.
        names -= NOTHING if row.samples == 1 else self.labels.keys() - row.scope.keys()
        return frozenset(name for name in names if self.takes(name, row.values[name]))

    def _require_match(self, shared: Names) -> None:
        problem, scm = self._problem, self._prior.scm
        if both := shared.intersection(problem.graph.nodes):
            raise CausalError(
                f"{min(both)!r} is a variable of the problem, so it cannot be a parameter of the "
                "prior, which all units share. Remove it from parameters."
            )
        outcomes = (sources(self.formulas, n) for n in (problem.target, *problem.constraints))
        for name in (*sorted(NOTHING.union(*outcomes)), *problem.actions):
            try:
                require_scalar(scm, name, "site")
            except CausalError as error:
                raise CausalError(
                    f"The prior's model needs {name!r} of the problem. {error}"
                ) from None
        messages = self._structure.first_run.messages
        strays = [n for n in scm._observed if n not in shared.union(problem.graph.nodes)]
        if strays := [name for name in strays if messages[name]["value"] is None]:
            raise CausalError(
                f"The prior's model samples {listing(strays)}, which the problem does not have; "
                f"its variables are {listing(problem.graph.nodes)}. Name each such site as the "
                "problem does, or list it among the Prior's parameters, or as hidden in the SCM."
            )
        for name, choices in text_choices(problem.actions).items():
            for choice in choices if name in scm.labels else ():
                require_known(choice, scm.labels[name], f"label of {name!r} in the prior's model:")


@dataclass(frozen=True)
class _Draws:
    """As `prior_model.Draws`."""

    model: BoundPrior
    parameters: Values
    is_too_wide: bool = False

    def as_scm(self) -> SCM:
        if self.is_too_wide:
            warn(
                "The trials say more than the draws of the fitted prior can follow, so this "
                "posterior is wider than it need be, and may be off centre. Give Prior the model "
                "before it was fitted, and the study its rows as observations."
            )
        return UpdatedSCM(self.model.scm, self.parameters, self.model.formulas, self.model.labels)

    def moments(
        self, rows: Rows, actions: Names, seen: Names, names: Sequence[str], is_fine: bool = False
    ) -> np.ndarray:
        model, grid = self.model, self.model.grid
        seen = frozenset(n for n in seen if all(model.takes(n, row[n]) for row in rows))
        known, read = actions | seen, NOTHING.union(*(sources(model.formulas, n) for n in names))
        is_open = any(grid.open_causes(name, known) for name in read - known)
        is_open |= not read <= {*names} and any(map(grid.is_random, read - known))
        weighed = sorted(name for name in seen if is_open and grid.open_causes(name, known))
        units = _UNITS_TO_WEIGH if weighed else _FINE_UNITS if is_fine else _UNITS if is_open else 1
        if is_fine and is_open:
            units = max(units, int(_MOST_FINE_UNITS * model.effort) // len(rows))
        count = max(8, int((_FINE_DRAWS if is_fine else _DRAWS) * model.effort))

        def measure(world: World) -> list[Tensor]:
            values = {n: for_policy(n, world[n].flatten(), model.labels) for n in read}
            for name, formula in model.formulas.items():
                if values.keys() >= {*formula.names}:
                    values[name] = formula(values, torch)
            is_drawn = [name in read and name not in known for name in names]
            means = [
                world.expected(n) if own else values[n]
                for n, own in zip(names, is_drawn, strict=True)
            ]
            signs = [(world.log_prob if grid.is_random(n) else world.computed)(n) for n in weighed]
            return [
                *(v.flatten().double() for v in (*means, *map(values.__getitem__, names))),
                *signs,
            ]

        cases = {name: model.column(name, [row[name] for row in rows]) for name in known}
        draws = {name: values[:count] for name, values in self.parameters.items()}
        found = grid.run(draws, cases, len(rows), units, measure)
        log_weights = torch.zeros(found[0].shape, dtype=torch.float64)
        for name, sign in zip(weighed, found[2 * len(names) :], strict=True):
            log_weights += sign if grid.is_random(name) else _nearness(sign, cases[name])
        # A context that the model rules out says nothing of the unit.
        weights = log_weights.nan_to_num(-1e30, 1e30, -1e30).softmax(2)
        expected, values = torch.stack(found[: 2 * len(names)]).chunk(2)
        means = (weights * expected).sum(3)
        return torch.stack([means, (weights * (values - means[..., None]) ** 2).sum(3)]).numpy()

    def units(self, rows: Rows, known: Names, names: Sequence[str]) -> list[dict[str, Value]]:
        model, count = self.model, len(rows)
        cases = {name: model.column(name, [row[name] for row in rows]) for name in known}
        draws = {name: values[:8] for name, values in self.parameters.items()}
        found = model.grid.run(draws, cases, count, 1, lambda w: [w[n] for n in names], seed=2)

        def value(name: str, values: Tensor, row: int) -> Any:
            own = plain(name, values[row % len(values), row, 0])
            return model.labels[name][int(own)] if name in model.labels else own  # type: ignore[arg-type]

        columns = list(zip(names, found, strict=True))
        return [
            {name: value(name, values, row) for name, values in columns} for row in range(count)
        ]


def _nearness(computed: Tensor, seen: Tensor) -> Tensor:
    """Log weights, (draws, cases, units), for units whose computed value is near the seen one."""
    computed = computed.double().reshape(*computed.shape[:3], -1)
    widths = (_BANDWIDTH * computed.std(2, keepdim=True)).clamp(min=1e-12)
    return -0.5 * ((computed - seen.reshape(len(seen), 1, -1)) / widths).square().sum(3)
