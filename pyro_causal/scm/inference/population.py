"""The units of a model that agree with some evidence, and what can be said of them."""

import math
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache

import numpy as np
import torch
from torch import Tensor

from pyro_causal.checks import as_count, listing, require_known
from pyro_causal.errors import CausalError, CausalWarning, warn
from pyro_causal.estimate import Estimate, Posterior
from pyro_causal.graph.diagram import Diagram
from pyro_causal.scm.inference.averages import Average, resampled
from pyro_causal.scm.inference.evidence import Sampler, Weighted, is_discrete, sampled_sites
from pyro_causal.scm.inference.gradients import (
    CHAINS,
    Chains,
    ChainSampler,
    effective_size,
    require_suited,
    restricted,
)
from pyro_causal.scm.inference.importance import Importance
from pyro_causal.scm.inference.variational import Variational
from pyro_causal.scm.messages import Values, is_deterministic
from pyro_causal.scm.partial_runs import up_to
from pyro_causal.scm.posterior_draws import DRAW_SITE, DRAWS
from pyro_causal.scm.rules import Rule, parents_under
from pyro_causal.scm.runs import Model
from pyro_causal.scm.sites import Sites
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.training import flattened
from pyro_causal.scm.units import Units, World
from pyro_causal.scm.vectorising import TEST_SIZE

_UNITS_IN_A_PLATE, _UNITS_IN_A_LOOP, _UNITS_FROM_NUTS = 100_000, 5_000, 2_000
_FEWEST_FROM_NUTS = 40
# A plate of units is run this often by default, and at least, since its units share parameters.
_RUNS, _FEWEST_RUNS, _MOST_EXTRA_UNITS = 1_000, 20, 4_000_000
LOWEST_ESS = 100
_RESAMPLED = 4_000
_UNITS_A_DRAW, _UNITS_A_DRAW_IN_A_LOOP = 1_000, 10

Measure = Callable[[World], Sequence[Tensor]]


class Population:
    """`n` units of a model under `rules`, given `evidence`. Use it inside the model's sandbox.

    If it `has_one_sequel`, a unit serves only to lend its noise to one other world.
    """

    def __init__(
        self,
        structure: Structure,
        rules: Mapping[str, Rule],
        evidence: Values,
        n: int | None,
        inference: str,
        vectorised: bool,
        has_one_sequel: bool = False,
    ) -> None:
        require_known(inference, ("importance", "nuts", "svi"), "inference")
        if structure.units is not None and evidence and inference != "importance":
            raise CausalError(
                "With units=, evidence is used by importance sampling alone. Leave inference out, "
                "and raise n if need be."
            )
        self._is_conditioned, self._stated = bool(evidence) or structure.scores_evidence, evidence
        # The model's own data come from the untouched world, whatever is asked.
        self._then = structure.under(rules) if structure.moves_data(rules) else None
        rules, evidence = ({}, {}) if self._then else (rules, evidence)
        self._structure, self._rules, self._evidence = structure, rules, evidence
        self._model, self._vectorised = structure.under(rules), vectorised
        has_rows = structure.sites.rows > 1
        default = _UNITS_IN_A_PLATE if vectorised or has_rows else _UNITS_IN_A_LOOP
        if has_rows and not vectorised:
            default = min(default, _RUNS * structure.sites.rows)
        wanted = as_count(default if n is None else n, "n", least=2)
        self._n = units_for(structure.sites, wanted, _RUNS if n is None else _FEWEST_RUNS)
        self._has_one_sequel = has_one_sequel
        self._chains: Chains | None = None
        self._with_values: Callable[[Units, Values], Weighted[Tensor | None]] = (
            lambda units, values: Weighted(units.run(self._model, values), None)
        )
        self._sampler: Sampler = lambda units: self._with_values(units, {})
        if self._is_conditioned:
            self._infer(inference, _UNITS_FROM_NUTS if n is None else self._n)

    def estimates(self, names: Sequence[str], measure: Measure) -> list[Estimate]:
        """The means of what `measure` gives for each unit, one for each of `names`."""
        averages, series, tally = [Average() for _ in names], [], Average()
        rows = self._structure.sites.rows
        for batch in self._batches():
            measured = measure(batch.world)
            for average, values in zip(averages, measured, strict=True):
                average.add(*_by_run(values, batch.log_weights, rows))
            if rows > 1:
                tally.add(measured[0], batch.log_weights)
            if self._chains is not None:
                series.append(torch.stack([values.reshape(-1).double() for values in measured]))
        ess = self._diagnosed(tally if rows > 1 else averages[0])
        is_fitted = DRAW_SITE in self._structure.sites.shapes
        doubts = self._posterior_variances(measure) if is_fitted else [0.0] * len(names)
        estimates = []
        for index, (name, average) in enumerate(zip(names, averages, strict=True)):
            if not math.isfinite(average.mean):
                raise CausalError(
                    f"Some draws of {name!r} are NaN or infinite, so it has no mean. Check the "
                    "model's equations for these inputs."
                )
            variance = average.variance
            if series:
                variance *= self._n / effective_size(
                    torch.cat(series, 1)[index].reshape(CHAINS, -1)
                )
            stderr = math.sqrt(variance + doubts[index])
            estimates.append(Estimate(average.mean, stderr, name=name, ess=ess, r_hat=self._r_hat))
        return estimates

    def posterior(self, names: Sequence[str]) -> Posterior:
        tally, parts, log_weights = Average(), [], []
        for batch in self._batches():
            tally.add(torch.zeros(batch.world.units.size), batch.log_weights)
            parts.append({name: batch.world[name] for name in names})
            log_weights += [] if batch.log_weights is None else [batch.log_weights]
        ess = self._diagnosed(tally)
        chosen = torch.arange(self._n if self._chains else min(self._n, _RESAMPLED))
        if log_weights:
            chosen = resampled(torch.cat(log_weights), len(chosen))
        chains = CHAINS if len(chosen) % CHAINS == 0 else 1
        draws = {name: torch.cat([part[name] for part in parts])[chosen] for name in names}
        return Posterior(
            {name: v.unflatten(0, (chains, -1)).numpy() for name, v in draws.items()},
            ess,
            self._r_hat,
        )

    def _posterior_variances(self, measure: Measure) -> list[float]:
        """How much each mean varies between the posterior draws of a fitted model.

        Every draw meets the same noise; otherwise chance would swamp the differences.
        """
        sites, count = self._structure.sites, draw_count(self._structure)
        size = _UNITS_A_DRAW if self._vectorised else _UNITS_A_DRAW_IN_A_LOOP
        units = Units(sites, size, self._vectorised, validated=False)
        noise, means = torch.get_rng_state(), []
        if count == 1:
            return [0.0] * len(measure(self._with_values(units, {}).world))
        for position in np.linspace(0, count - 1, min(count, DRAWS)).round().astype(int).tolist():
            torch.set_rng_state(noise)
            batch = self._with_values(units, units.repeated({DRAW_SITE: torch.tensor(position)}))
            averages = []
            for values in measure(batch.world):
                averages.append(Average())
                averages[-1].add(values, batch.log_weights)
            means += [] if averages[0].is_empty else [[average.mean for average in averages]]
        if len(means) < 2:
            return [math.inf] * len(averages)
        return list(np.var(means, axis=0, ddof=1) * (1 + 1 / count))

    @property
    def _r_hat(self) -> float | None:
        return None if self._chains is None else self._chains.r_hat

    def _batches(self) -> Iterator[Weighted[Tensor | None]]:
        batches = Units.batches(self._structure.sites, self._n, self._vectorised)
        return (self._moved(self._sampler(units)) for units in batches)

    def _moved(self, batch: Weighted[Tensor | None]) -> Weighted[Tensor | None]:
        """From the world of the model's own data to the one that was asked about."""
        if self._then is None:
            return batch
        units, log_weights = batch.world.units, batch.log_weights
        world = _renewed(batch.world, self._then, units.repeated(self._stated))
        for name in self._stated:
            if is_deterministic(world.messages[name]):
                raise CausalError(
                    f"Evidence on the deterministic site {name!r} cannot be used beside data of "
                    "the model's own that the intervention would change. Train the model in Pyro, "
                    "and pass SCM(..., posterior=...)."
                )
            log_weights = world.log_prob(name) + (0.0 if log_weights is None else log_weights)
        return Weighted(world, log_weights)

    def _infer(self, inference: str, draws_from_nuts: int) -> None:
        pilot = Units(self._structure.sites, TEST_SIZE, self._vectorised)
        self._with_values = self._importance = Importance(self._model, self._evidence, pilot)
        if not self._rules and not self._structure.unruly and self._importance.weighs_alike(pilot):
            self._with_values, self._facts = self._given_causes, cache(self._run_to_the_evidence)
            return
        if inference == "importance":
            return
        world = pilot.run(self._model, pilot.repeated(self._evidence))
        latent = self._sites_to_infer(world)
        discrete = [name for name in latent if is_discrete(world, name)]
        continuous = [name for name in latent if name not in discrete]
        if not continuous:
            # Neither method has anything to move, so importance sampling stays.
            return
        if not self._importance(pilot).log_weights.isfinite().any():
            raise self._importance.impossibility()
        model, depth = restricted(self._model, self._evidence, latent), pilot.sites.plate_depth
        if inference == "svi":
            self._with_values = Variational(model, continuous, world, self._importance)
            return
        self._n = CHAINS * math.ceil(as_count(draws_from_nuts, "n", _FEWEST_FROM_NUTS) / CHAINS)
        self._chains = Chains(model, depth, self._n, watched=continuous)
        self._sampler = ChainSampler(
            self._model, self._evidence, self._chains.draws, latent, discrete
        )

    def _given_causes(self, units: Units, values: Values) -> Weighted[None]:
        """The evidence is at the start of the model, and so is the same for every unit."""
        if self._has_one_sequel and units.plated:
            # The other world draws all further noise for itself.
            return Weighted(World(units, self._facts(units.size).runs), None)
        return Weighted(units.run(self._model, {**values, **units.repeated(self._evidence)}), None)

    def _run_to_the_evidence(self, size: int) -> World:
        model, sites = up_to(self._model, self._structure.sites, self._evidence)
        units = Units(sites, size, plated=True, validated=False)
        return units.run(model, units.repeated(self._evidence))

    def _sites_to_infer(self, world: World) -> list[str]:
        """The sampled ancestors of the evidence, which must all suit gradient-based inference."""
        if computed := [name for name in self._evidence if is_deterministic(world.messages[name])]:
            raise CausalError(
                f"NUTS and SVI cannot use evidence on the deterministic site {listing(computed)}. "
                "Use inference='importance'."
            )
        parents, scored = parents_under(self._structure.parents, self._rules), {*world.scored}
        has_factor = not scored <= parents.keys()
        relevant = parents if has_factor else Diagram(parents).ancestors({*self._evidence, *scored})
        latent = [n for n in sampled_sites(world) if n in relevant and n not in self._evidence]
        require_suited(latent, self._model, world.units, self._evidence)
        return latent

    def _diagnosed(self, average: Average) -> float | None:
        """The effective sample size, after raising or warning if it is too low."""
        if not self._is_conditioned:
            return None
        if average.is_empty:
            raise self._importance.impossibility()
        ess = average.ess if self._chains is None else min(average.ess, self._chains.ess)
        if ess < min(LOWEST_ESS, self._n / 2):
            may_use_nuts = self._chains is None and self._structure.units is None
            remedy = ", or try inference='nuts'" if may_use_nuts else ""
            warn(
                f"The effective sample size is only {ess:.3g} of {self._n:,} draws, given "
                f"{listing(self._evidence) if self._evidence else 'the observed sites'}, so the "
                f"result and its error are unreliable. Raise n{remedy}."
            )
        return ess


def units_for(sites: Sites, wanted: int, fewest_runs: int) -> int:
    """At least `wanted`, in whole runs."""
    if sites.rows == 1:
        return wanted
    extra = min(fewest_runs, _RUNS, max(_FEWEST_RUNS, _MOST_EXTRA_UNITS // sites.rows))
    return sites.rows * max(math.ceil(wanted / sites.rows), extra)


def draw_count(structure: Structure) -> int:
    """The number of posterior draws that a fitted model follows."""
    return int(structure.first_run.messages[DRAW_SITE]["fn"].support.upper_bound) + 1


def infer_causes(structure: Structure) -> Values:
    """Posterior draws of the causes of a model's own data. NUTS takes over if weights fail."""
    names, vectorised = structure.causes_of_data(), structure.vectorises({})

    def by(inference: str) -> Values:
        with structure.sandbox(0):
            population = Population(structure, {}, {}, None, inference, vectorised)
            return flattened(population.posterior(names))

    with warnings.catch_warnings(), suppress(CausalWarning):
        warnings.simplefilter("error", CausalWarning)
        return by("importance")
    with suppress(CausalError):
        return by("nuts")
    return by("importance")


def after_data(structure: Structure, units: Units, model: Model, causes: Values) -> World:
    """`units` under `model`, with the `causes` that the untouched model's data suggest."""
    chosen = torch.randint(len(next(iter(causes.values()), [0])), (units.size,))
    forced = {name: draws[chosen] for name, draws in causes.items()}
    factual = Units(structure.sites, units.size, units.plated).run(structure.model, forced)
    return _renewed(World(units, factual.runs), model, {}, factual.messages.keys() - causes.keys())


def _renewed(factual: World, model: Model, forced: Values, free: Collection[str] = ()) -> World:
    """What was observed is measured anew where `model` changes it, as by `Predictive`."""
    order = list(factual.messages)
    last = max((order.index(n) if n in order else len(order) for n in factual.scored), default=-1)
    return factual.units.run(model, forced, factual, {*free, *order[last + 1 :]}, renews_data=True)


def _by_run(values: Tensor, log_weights: Tensor | None, rows: int) -> tuple[Tensor, Tensor | None]:
    """The units of a run share their parameters, so it is runs that are independent."""
    if rows == 1:
        return values, log_weights
    table = values.double().reshape(-1, rows)
    if log_weights is None:
        return table.mean(1), None
    shares = log_weights.reshape(table.shape).softmax(1)
    means = torch.where(shares > 0, shares * table, 0.0).sum(1)
    return means, log_weights.reshape(table.shape).logsumexp(1)
