"""Mechanisms learned from a study's observations and trials, and the factorisation to use."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from pyro_causal.data.fitted.confounding import Actions, rests_on_confounder
from pyro_causal.data.fitted.model import Computed, FittedModel, Site, learn
from pyro_causal.data.fitted.predictive_check import mispredicts
from pyro_causal.data.mechanisms.continuous import Continuous
from pyro_causal.data.mechanisms.variable import Variable, by_input, has_few_values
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
from pyro_causal.problem.formulas import sources
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem

# With fewer rows than the first a mechanism is refused, and with fewer than the second it warns.
_FEWEST_ROWS, _ENOUGH_ROWS = 5, 10
_MOST_TO_CHECK = 300


class Query(NamedTuple):
    """A `Question` by its names alone. If it `is_whole`, no variable may be left out."""

    targets: Names
    evidence: Names
    worlds: tuple[Actions, ...]
    crosses_worlds: bool
    is_whole: bool


class Regime(NamedTuple):
    """The graph of the variables `kept`, with the actions `cut` set, and the contexts `first`.

    In a regime `of_means`, the mean of a trial's units stands for one unit.
    """

    kept: Names
    cut: Names = NOTHING
    first: Names = NOTHING
    of_means: bool = False


class Trials(LearnedModel):
    """A learned model as of its last trial, which holds the target in its own units."""

    def __init__(
        self, problem: Problem, background: Background, trials: Sequence[Record], seed: int
    ) -> None:
        super().__init__(problem, background, RewardScale(problem.direction))
        self.update(trials)
        self._start_afresh(self.told)
        self._arguments = problem, background, list(trials), seed
        self._seed, self._scopes = seed, list(dict.fromkeys(trial.scope for trial in trials))
        self._layout, self._data = cache(self._layout_of), cache(self._rows_of)
        self._site, self.regime = cache(self._learn), cache(self._regime_for)
        self.model, self._mispredicts = cache(self._model_of), cache(self._fails_on)
        self.warnings = cache(lambda query: list(self._warnings_for(query)))
        tried = NOTHING.union(*self._scopes)
        names = self.reported | self.observed | self._usable(tried) | {self._target}
        self._variables = {n: found for n in names if (found := self._variable(n, n in tried))}
        if self._target not in self._variables:
            raise _too_few(self._target, len(self.rows_with([self._target])))
        self.natural = Regime(frozenset(self._variables))

    def __reduce__(self) -> tuple[Any, ...]:
        return Trials, self._arguments

    def _model_of(self, regime: Regime) -> FittedModel:
        layout = self._layout(regime)
        keys = {name: self._key(regime, name) for name in layout.factors}
        unlearned = frozenset(n for n in keys if len(self._data(*keys[n])) < _FEWEST_ROWS)
        children = {n: sorted(layout.diagram.children[n] - unlearned) for n in keys}
        covered = {n: self._covered(n, [keys[child] for child in children[n]]) for n in keys}
        return FittedModel(layout, {n: self._site(*keys[n]) for n in keys}, unlearned, covered)

    def _covered(self, name: str, children: Sequence[tuple[Factor, bool]]) -> Column:
        """Its values in the rows of the child that has seen the least of them."""
        variable, domain, found = self._variables[name], self._domains.get(name), []
        for key in children:
            inputs = [self._variables[other] for other in key[0].inputs]
            found.append(by_input(inputs, torch.from_numpy(self._data(*key).inputs))[variable])
        if not found or name in self._given:
            return variable.column
        x = min(found, key=lambda x: float((x.amax(0) - x.amin(0)).sum())).numpy()
        values = variable.decode(x)
        if domain and not isinstance(domain, Categorical):
            # A design stops short of the domain's ends, by about the gap between its levels.
            gap = 2 * np.ptp(x) / max(len(np.unique(x)), _FEWEST_ROWS)
            near = variable.decode(np.linspace([x.min() - gap], [x.max() + gap], 100))
            values = np.append(values, near.clip(domain.low, domain.high))
        elif domain:
            # A choice counts as covered once it has been tried; the errors say how well.
            values = values.repeat(_FEWEST_ROWS)
        return replace(variable.column, values=values[np.isfinite(values)])

    def _warnings_for(self, query: Query) -> Iterator[str]:
        regime = self.regime(query)
        if regime.of_means:
            yield (
                "Only means of several units show how these variables depend on each other, so "
                "each draw is such a mean. It varies less than a unit, and holds only for actions "
                "that the trials set. Give observations, or tell single units."
            )
        if query.crosses_worlds and regime.cut & query.evidence:
            yield rests_on_confounder(regime.cut & query.evidence)
        for name in sorted(self._needed(regime, query)):
            key = self._key(regime, name)
            site, rows = self._site(*key), len(self._data(*key))
            if rows < _ENOUGH_ROWS and not isinstance(site, Computed):
                yield (
                    f"The mechanism of {name!r} rests on {rows} rows, too few to tell its curve "
                    "from its noise, so errors can be much too small. Run more trials."
                )
            elif self.observed and isinstance(site, Continuous) and site.rows < rows:
                yield (
                    f"The trials contradict the observations of {name!r}, so its mechanism follows "
                    "the trials alone and may be wrong for units that are left alone. Check the "
                    "graph for a missing confounder, and whether the system has changed."
                )
        asked = min(query.targets) if len(query.targets) == 1 else self._target
        # A formula is as right as what it reads.
        for name, scope in product(sorted(sources(self._formulas, asked)), self._scopes):
            if self._mispredicts(name, scope):
                yield (
                    f"The learned mechanisms mispredict {name!r} in the trials of {scope}, so this "
                    "answer can be further off than its error says. An edge may be missing, a "
                    "mediator badly measured or selectively reported, or noise not additive. For "
                    "the target's mean, use study.predict."
                )

    def _fails_on(self, name: str, scope: Scope) -> bool:
        """False too if the trials of `scope` cannot be simulated, or are too few to tell."""
        seen, names = contexts_of(scope).difference(scope), {name, *scope, *contexts_of(scope)}
        if name in scope or name in seen or not names <= self.natural.kept:
            return False
        rows = [
            r.values for r in self._rows if r.scope == scope and r.samples == 1 and r.number >= 0
        ]
        encoded = self.encode(rows[-_MOST_TO_CHECK:], sorted(names))
        table = {n: self._variables[n].decode(x) for n, x in encoded.items()}
        is_whole = np.isfinite([*table.values()]).all(0)
        try:
            regime = self.regime(Query(frozenset([name]), seen, (scope,), False, False))
        except CausalError:
            return False
        layout = self._layout(regime)
        # Fixing a context is the same as seeing it only if its own inputs are fixed too.
        is_fixed = all(layout.factors[context].inputs <= names for context in seen)
        if is_whole.sum() < _ENOUGH_ROWS or not is_fixed or layout.misfits(seen | {name}, scope):
            return False
        trials = {n: torch.from_numpy(values[is_whole]) for n, values in table.items()}
        return mispredicts(self.model(regime), name, trials, seen)

    def _regime_for(self, query: Query) -> Regime:
        """The first sound factorisation that has at least half as many units as any other."""
        options = {regime: self._scarcest(regime, query) for regime in self._sound_regimes(query)}
        natural = self._scarcest(self.natural, query)
        most, name = max(options.values(), key=lambda found: found[0], default=(0, natural[1]))
        if most >= _FEWEST_ROWS:
            return next(r for r in options if options[r][0] >= max(most / 2, _FEWEST_ROWS))
        if natural[0] >= _FEWEST_ROWS and not most:
            # It refuses or warns, as any model of observations does.
            return self.natural
        if query.targets == self.natural.kept and not query.evidence:
            for regime in (regime._replace(of_means=True) for regime in options):
                if self._scarcest(regime, query)[0] >= _FEWEST_ROWS:
                    return regime
        raise _too_few(name, int(most))

    def _sound_regimes(self, query: Query) -> Iterator[Regime]:
        everything, wanted, worlds = self.natural.kept, query.targets | query.evidence, query.worlds
        named = wanted.union(*worlds, *(step(world, world) for world in worlds))
        seen = everything & NOTHING.union(*map(contexts_of, self._scopes))
        # Leaving out a variable lets in the rows that lack it.
        fewer = () if query.is_whole else (self.reported, self.observed, seen, NOTHING)
        subsets = [everything, *(named | (names & everything) for names in fewer)]
        for kept, first in product(subsets, [NOTHING, seen]):
            siblings = self._layout(Regime(kept)).diagram.siblings
            confounded = frozenset(n for n in kept if siblings[n] and all(n in w for w in worlds))
            for cut in (NOTHING, confounded, *(confounded.intersection(s) for s in self._scopes)):
                regime = Regime(kept, cut, first & kept)
                if not any(self._layout(regime).misfits(wanted, world) for world in worlds):
                    yield regime

    def _scarcest(self, regime: Regime, query: Query) -> tuple[float, str]:
        """The fewest units that a mechanism behind the answer has, and its variable."""
        rows = {n: self._data(*self._key(regime, n)) for n in self._needed(regime, query)}
        units = {n: d.samples.sum() if len(d) >= _FEWEST_ROWS else len(d) for n, d in rows.items()}
        return min(((count, name) for name, count in units.items()), default=(math.inf, ""))

    def _needed(self, regime: Regime, query: Query) -> set[str]:
        (targets, evidence, worlds, crosses, _), layout = query, self._layout(regime)
        inside = {name: f.inputs & f.district for name, f in layout.factors.items()}
        asked = [(targets if crosses else targets | evidence, world) for world in worlds]
        needed = set[str]()
        for wanted, world in [*asked, (evidence if crosses else NOTHING, {})]:
            used = layout.read_for(wanted, world) - world.keys()
            natural_inputs = NOTHING.union(*(layout.factors[name].natural_inputs for name in used))
            needed |= used | closure(natural_inputs, inside)
        # Seeing a variable and all its inputs is the same as setting it. A confounded action also
        # tells of its confounder, unless the unit is known so fully that its noise shows that.
        moved = NOTHING.union(*(layout.diagram.descendants(w) - w.keys() for w in worlds))
        is_known = crosses and layout.diagram.ancestors(targets) <= evidence
        settled = evidence - moved - (NOTHING if is_known else regime.cut)
        return needed - {name for name in settled if layout.factors[name].inputs <= evidence}

    def _layout_of(self, regime: Regime) -> Layout:
        diagram = self.diagram.cut(regime.cut).project(regime.kept)
        return Layout(diagram, diagram.ancestors(regime.first))

    def _key(self, regime: Regime, name: str) -> tuple[Factor, bool]:
        factor = Factor(name, tuple(sorted(self._layout(regime).factors[name].inputs)))
        is_natural = self.factorisation.informs(Scope(dict.fromkeys(regime.cut, ())), factor)
        return factor if is_natural else replace(factor, actions=regime.cut), regime.of_means

    def _rows_of(self, factor: Factor, of_means: bool) -> Dataset:
        name, labels, inputs = factor.name, self.encoder(factor.name).labels, {*factor.inputs}
        if name in self._given and not labels:
            mean, deviation = self._given[name]
            return _of_a_root(mean + deviation * ndtri(np.linspace(0.0005, 0.9995, 1000)))
        data = self._dataset(factor, not labels, self._fitted_rows)
        if name in self.diagram.connected(self._past - inputs, inputs):
            # Older rows average over a past that decisions have since moved.
            data = data[data.told >= 0]
        # A trial's units share its contexts, so it holds one draw of each.
        scopes = [row.scope for row in self._rows[self._first_trial :]]
        is_shared = [told >= 0 and name in contexts_of(scopes[int(told)]) for told in data.told]
        data = replace(data, samples=np.where(is_shared, 1.0, data.samples))
        if not of_means:
            # A curve through means is not the curve that a unit follows.
            return data[~data.is_blurred]
        data = data[(data.samples > 1) | np.array(is_shared, dtype=bool)]
        return Dataset.of_units(data.inputs, data.outputs)

    def _learn(self, factor: Factor, of_means: bool) -> Site:
        variable, data = self._variables[factor.name], self._data(factor, of_means)
        rng = np.random.default_rng([self._seed, zlib.crc32(factor.name.encode())])
        formula = self._formulas.get(factor.name)
        if formula and {*formula.names} <= {*factor.inputs} and not of_means:
            return Computed(variable, [self._variables[n] for n in factor.inputs], formula)
        if len(data) < _FEWEST_ROWS:
            return learn(variable, [], _of_a_root(variable.column.values), "linear", rng)
        return learn(variable, [self._variables[name] for name in factor.inputs], data, "gp", rng)

    def _variable(self, name: str, is_set: bool) -> Variable | None:
        encoder, domain = self.encoder(name), self._domains.get(name)
        found = [v for v in self._values(name, self._fitted_rows) if encoder.accepts(v)]
        if labels := encoder.labels:
            if not all(isinstance(label, str) for label in labels):
                raise CausalError(
                    f"The choices of {name!r} mix text and numbers, and an SCM would take such a "
                    "number for the position of a label. Write every choice as text, or use "
                    "study.predict."
                )
            found = [labels.index(label) for label in found if label in labels]
        values = np.array(found, dtype=float)
        if len(values) < (1 if is_set or name in self._given else _FEWEST_ROWS):
            return None
        levels: Any = range(len(encoder.levels))
        if isinstance(domain, Categorical):
            levels = levels or [*domain.choices, *values]
        elif not levels and name != self._target and not isinstance(domain, Real):
            levels = [*values] if has_few_values(values) and not (values % 1).any() else ()
        column = Column(name, values, tuple(map(str, labels)) or None)
        is_discrete = levels and (labels or name not in self._given)
        levels = torch.tensor(sorted({*levels}), dtype=torch.float64)
        return Variable(column, encoder, levels if is_discrete else None)

    def _reward(self, outcome: Any) -> Any:
        return outcome


def _of_a_root(values: np.ndarray) -> Dataset:
    return Dataset.of_units(np.zeros((len(values), 1)), values)


def _too_few(name: str, rows: int) -> CausalError:
    return (CausalError if rows else NotIdentifiable)(
        f"Too few rows: this needs the mechanism of {name!r}, which {rows} of the trials and "
        f"observations show; at least {_FEWEST_ROWS} must. Run trials of single units that set "
        f"what the query sets, leave {name!r} alone and report it and its causes; or give "
        f"observations. If {name!r} is an action, set it in the query."
    )
