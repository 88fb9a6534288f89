"""Mechanisms learned from a study's observations and trials, and the factorisation to use."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from pyro_causal.data.fitted.confounding import Actions
from pyro_causal.data.fitted.model import FittedModel, Site, learn
from pyro_causal.data.mechanisms.continuous import Continuous
from pyro_causal.data.mechanisms.variable import Variable, has_few_values
from pyro_causal.data.table import Column
from pyro_causal.errors import CausalError, NotIdentifiable
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.diagram import NOTHING, Names, closure, step
from pyro_causal.graph.layout import Layout
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.mechanisms.factors import Factor
from pyro_causal.mechanisms.mechanism import Dataset
from pyro_causal.mechanisms.model import LearnedModel
from pyro_causal.problem.background import Background
from pyro_causal.problem.domains import Categorical, Real
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import is_usable

FEWEST_ROWS = 5


class Regime(NamedTuple):
    """The graph of the variables `kept`, with the actions `cut` set, and the contexts `first`."""

    kept: Names
    cut: Names = NOTHING
    first: Names = NOTHING


class Trials(LearnedModel):
    """A learned model as of its last trial, which holds the target in its own units."""

    def __init__(
        self, problem: Problem, background: Background, trials: Sequence[Record], seed: int
    ) -> None:
        super().__init__(problem, background, RewardScale(problem.direction))
        self.update(
            [replace(r, values={n: v for n, v in r.values.items() if is_usable(v)}) for r in trials]
        )
        self._start_afresh(self.told)
        self._seed, self._scopes = seed, list(dict.fromkeys(trial.scope for trial in trials))
        self.layout, self._data, self._site = map(cache, (self._layout, self._rows_of, self._learn))
        tried = NOTHING.union(*self._scopes)
        names = self.reported | self.observed | self._usable(tried) | {self._target}
        found = {name: self._variable(name, name in tried) for name in names}
        self.variables = {name: variable for name, variable in found.items() if variable}
        if self._target not in self.variables:
            raise _too_few(self._target, len(self._rows))
        self.natural = Regime(frozenset(self.variables))

    def regime(
        self, targets: Names, evidence: Names, worlds: Sequence[Actions], crosses: bool, whole: bool
    ) -> Regime:
        """The factorisation that answers a question. It keeps all variables if it must be `whole`."""
        everything, wanted = self.natural.kept, targets | evidence
        named = wanted.union(*worlds, *(step(world, world) for world in worlds))
        seen = everything & NOTHING.union(*map(contexts_of, self._scopes))
        # Leaving out a variable lets in the rows that lack it.
        fewer = () if whole else (self.reported, self.observed, seen, NOTHING)
        options = {}
        for kept, first in product(
            [everything, *(named | (f & everything) for f in fewer)], [NOTHING, seen]
        ):
            siblings = self.layout(Regime(kept)).diagram.siblings
            confounded = frozenset(n for n in kept if siblings[n] and all(n in w for w in worlds))
            for cut in (NOTHING, confounded, *(confounded.intersection(s) for s in self._scopes)):
                regime = Regime(kept, cut, first & kept)
                if not any(self.layout(regime).misfits(wanted, world) for world in worlds):
                    options[regime] = self._scarcest(regime, targets, evidence, worlds, crosses)
        natural = self._scarcest(self.natural, targets, evidence, worlds, crosses)
        most, name = max(options.values(), key=lambda found: found[0], default=natural)
        if most >= FEWEST_ROWS:
            return next(r for r, (rows, _) in options.items() if rows >= max(most / 2, FEWEST_ROWS))
        if natural[0] >= FEWEST_ROWS and not (options and most):
            # It refuses or warns, as any model of observations does.
            return self.natural
        raise _too_few(name, int(most))

    def model(self, regime: Regime) -> FittedModel:
        layout, sites = self.layout(regime), {}
        factors = {name: self._factor(regime, name) for name in layout.factors}
        unlearned = frozenset(n for n, f in factors.items() if len(self._data(f)) < FEWEST_ROWS)
        pooled = self.pooled(regime)
        for name, factor in factors.items():
            sites[name] = site = self._site(factor)
            if name in pooled and isinstance(site, Continuous):
                sites[name] = replace(site, noise=site.noise / pooled[name] ** 0.5, shape=None)
        return FittedModel(layout, sites, unlearned)

    def pooled(self, regime: Regime) -> dict[str, float]:
        """The variables that are drawn as a mean of some units, as their effects were learned.

        A curve through such means has their units' noise in it already.
        """
        found: dict[str, float] = {}
        for factor in (self._factor(regime, name) for name in self.layout(regime).factors):
            if len(data := self._data(factor)) >= FEWEST_ROWS and data.is_blurred.all():
                varied = (n for n in factor.inputs if any(n not in s for s in self._scopes))
                found |= dict.fromkeys(varied, float(data.samples.min()))
        return found

    def _scarcest(
        self,
        regime: Regime,
        targets: Names,
        evidence: Names,
        worlds: Sequence[Actions],
        crosses: bool,
    ) -> tuple[float, str]:
        """The fewest rows that a mechanism behind the answer has, and its variable."""
        layout, needed = self.layout(regime), set[str]()
        inside = {name: f.inputs & f.district for name, f in layout.factors.items()}
        asked = [(targets if crosses else targets | evidence, world) for world in worlds]
        for wanted, world in [*asked, (evidence if crosses else NOTHING, {})]:
            used = layout.read_for(wanted, world) - world.keys()
            needed |= used | closure(
                NOTHING.union(*(layout.factors[n].witnesses for n in used)), inside
            )
        # Seeing a variable and all its inputs is the same as setting it.
        moved = NOTHING.union(*(layout.diagram.descendants(w) - w.keys() for w in worlds))
        needed -= {n for n in evidence - moved - regime.cut if layout.factors[n].inputs <= evidence}
        rows = (
            (len(self._data(self._factor(regime, n))), n) for n in layout.factors if n in needed
        )
        return min(rows, key=lambda found: found[0], default=(math.inf, ""))

    def _layout(self, regime: Regime) -> Layout:
        diagram = self.diagram.cut(regime.cut).project(regime.kept)
        return Layout(diagram, diagram.ancestors(regime.first))

    def _factor(self, regime: Regime, name: str) -> Factor:
        factor = Factor(name, tuple(sorted(self.layout(regime).factors[name].inputs)))
        is_natural = self.factorisation.informs(Scope(dict.fromkeys(regime.cut, ())), factor)
        return factor if is_natural else replace(factor, actions=regime.cut)

    def _rows_of(self, factor: Factor) -> Dataset:
        labels = self.encoder(factor.name).labels
        if factor.name in self._given and not labels:
            mean, deviation = self._given[factor.name]
            return _of_a_root(mean + deviation * ndtri(np.linspace(0.0005, 0.9995, 1000)))
        return self._dataset(factor, not labels, self._fitted_rows)

    def _learn(self, factor: Factor) -> Site:
        variable, data = self.variables[factor.name], self._data(factor)
        rng = np.random.default_rng([self._seed, zlib.crc32(factor.name.encode())])
        if len(data) < FEWEST_ROWS:
            return learn(variable, [], _of_a_root(variable.column.values), "linear", rng)
        return learn(variable, [self.variables[name] for name in factor.inputs], data, "gp", rng)

    def _variable(self, name: str, is_set: bool) -> Variable | None:
        encoder, domain = self.encoder(name), self._domains.get(name)
        values = self._dataset_of_all(name)
        if len(values) < (1 if is_set or name in self._given else FEWEST_ROWS):
            return None
        levels: Any = range(len(encoder.levels))
        if isinstance(domain, Categorical):
            # A choice counts as covered once it has been tried; the errors say how well.
            levels, values = levels or {*domain.choices, *values}, values.repeat(FEWEST_ROWS)
        elif not levels and name != self._target and not isinstance(domain, Real):
            levels = {*values} if has_few_values(values) and not (values % 1).any() else ()
        if domain and is_set and not isinstance(domain, Categorical):
            values = np.append(values, np.linspace(domain.low, domain.high, 100))
        column = Column(name, values, tuple(map(str, encoder.labels)) or None)
        is_discrete = levels and (encoder.labels or name not in self._given)
        return Variable(
            column,
            encoder,
            torch.tensor(sorted(levels), dtype=torch.float64) if is_discrete else None,
        )

    def _dataset_of_all(self, name: str) -> np.ndarray:
        labels = self.encoder(name).labels
        values = filter(self.encoder(name).accepts, self._values(name, self._fitted_rows))
        return np.array(
            [labels.index(v) if labels else v for v in values if not labels or v in labels], float
        )

    def _reward(self, outcome: Any) -> Any:
        return outcome


def _of_a_root(values: np.ndarray) -> Dataset:
    return Dataset.of_units(np.zeros((len(values), 1)), values)


def _too_few(name: str, rows: int) -> CausalError:
    return (CausalError if rows else NotIdentifiable)(
        f"Too few rows: this needs the mechanism of {name!r}, which {rows} of the trials and "
        f"observations show; at least {FEWEST_ROWS} must. Run trials that set what the query sets, "
        f"leave {name!r} alone and report it and its causes; or give observations. If {name!r} is "
        "an action, set it in the query."
    )
