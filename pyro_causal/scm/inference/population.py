"""The units of a model that agree with some evidence, and what can be said of them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_causal.checks import as_count, listing, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Estimate, Posterior
from pyro_causal.graph.diagram import Diagram
from pyro_causal.scm.inference.averages import Average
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
from pyro_causal.scm.posterior_draws import DRAW_SITE, DRAWS
from pyro_causal.scm.rules import Rule
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.units import Units, World
from pyro_causal.scm.vectorising import TEST_SIZE

_UNITS_IN_A_PLATE, _UNITS_IN_A_LOOP, _UNITS_FROM_NUTS = 100_000, 5_000, 2_000
_FEWEST_FROM_NUTS = 40
LOWEST_ESS = 100
_RESAMPLED = 4_000
_UNITS_A_DRAW, _UNITS_A_DRAW_IN_A_LOOP = 1_000, 10

Measure = Callable[[World], Sequence[Tensor]]


class Population:
    """`n` units of a model under `rules`, given `evidence`. Use it inside the model's sandbox."""

    def __init__(
        self,
        structure: Structure,
        rules: Mapping[str, Rule],
        evidence: Values,
        n: int | None,
        inference: str,
        vectorised: bool,
    ) -> None:
        require_known(inference, ("importance", "nuts", "svi"), "inference")
        self._structure, self._rules, self._evidence = structure, rules, evidence
        self._model, self._vectorised = structure.under(rules), vectorised
        self._is_conditioned = bool(evidence) or structure.scores_evidence
        default = _UNITS_IN_A_PLATE if vectorised else _UNITS_IN_A_LOOP
        self._n = as_count(default if n is None else n, "n", least=2)
        self._chains: Chains | None = None
        self._with_values: Callable[[Units, Values], Weighted[Tensor | None]] = (
            lambda units, values: Weighted(units.run(self._model, values), None)
        )
        self._sampler: Sampler = lambda units: self._with_values(units, {})
        if self._is_conditioned:
            self._infer(inference, _UNITS_FROM_NUTS if n is None else self._n)

    def estimates(self, names: Sequence[str], measure: Measure) -> list[Estimate]:
        """The means of what `measure` gives for each unit, one for each of `names`."""
        averages, series = [Average() for _ in names], []
        for batch in self._batches():
            measured = measure(batch.world)
            for average, values in zip(averages, measured, strict=True):
                average.add(values, batch.log_weights)
            if self._chains is not None:
                series.append(torch.stack([values.reshape(-1).double() for values in measured]))
        ess = self._diagnosed(averages[0])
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
            # Systematic resampling, shuffled so that copies of a unit are not neighbours.
            marks = (torch.randperm(len(chosen)) + torch.rand((), dtype=torch.float64)) / len(
                chosen
            )
            chosen = torch.searchsorted(torch.cat(log_weights).softmax(0).cumsum(0), marks).clamp(
                max=self._n - 1
            )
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
        size = _UNITS_A_DRAW if self._vectorised else _UNITS_A_DRAW_IN_A_LOOP
        units = Units(self._structure.sites, size, self._vectorised, validated=False)
        noise, means = torch.get_rng_state(), []
        for position in range(DRAWS):
            torch.set_rng_state(noise)
            batch = self._with_values(units, units.repeated({DRAW_SITE: torch.tensor(position)}))
            averages = []
            for values in measure(batch.world):
                averages.append(Average())
                averages[-1].add(values, batch.log_weights)
            means += [] if averages[0].is_empty else [[average.mean for average in averages]]
        if len(means) < 2:
            return [math.inf] * len(averages)
        return list(np.var(means, axis=0, ddof=1) * (1 + 1 / DRAWS))

    @property
    def _r_hat(self) -> float | None:
        return None if self._chains is None else self._chains.r_hat

    def _batches(self) -> Iterator[Weighted[Tensor | None]]:
        return map(self._sampler, Units.batches(self._structure.sites, self._n, self._vectorised))

    def _infer(self, inference: str, draws_from_nuts: int) -> None:
        pilot = Units(self._structure.sites, TEST_SIZE, self._vectorised)
        self._with_values = self._importance = Importance(self._model, self._evidence, pilot)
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

    def _sites_to_infer(self, world: World) -> list[str]:
        """The sampled ancestors of the evidence, which must all suit gradient-based inference."""
        if computed := [name for name in self._evidence if is_deterministic(world.messages[name])]:
            raise CausalError(
                f"NUTS and SVI cannot use evidence on the deterministic site {listing(computed)}. "
                "Use inference='importance'."
            )
        parents = self._structure.parents | {
            a: frozenset(r.contexts) for a, r in self._rules.items()
        }
        relevant = parents if world.scored else Diagram(parents).ancestors(self._evidence)
        latent = [n for n in sampled_sites(world) if n in relevant and n not in self._evidence]
        require_suited(latent, self._model, world.units, self._evidence)
        return latent

    def _diagnosed(self, average: Average) -> float | None:
        """The effective sample size, after raising or warning if it is too low."""
        if not self._is_conditioned:
            return None
        if average.is_empty:
            raise self._importance.impossibility()
        ess = average.ess if self._chains is None else self._chains.ess
        if ess < min(LOWEST_ESS, self._n / 2):
            remedy = ", or try inference='nuts'" if self._chains is None else ""
            warn(
                f"The effective sample size is only {ess:.3g} of {self._n:,} draws, given "
                f"{listing(self._evidence) if self._evidence else 'the observed sites'}, so the "
                f"result and its error are unreliable. Raise n{remedy}."
            )
        return ess
