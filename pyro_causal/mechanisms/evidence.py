"""How well each of several graphs explains the same rows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import softmax

from pyro_causal.gp.fitting import regression_for
from pyro_causal.gp.numerics import isolated
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of
from pyro_causal.graph.diagram import NOTHING, Diagram
from pyro_causal.mechanisms.encoding import Encoder
from pyro_causal.mechanisms.factors import Factor, Factorisation
from pyro_causal.mechanisms.mechanism import FEWEST_ROWS, Dataset, Mechanism
from pyro_causal.problem.history import Record
from pyro_causal.problem.values import is_usable

_MOST_OBSERVATIONS, _MOST_TRIALS = 150, 200
# Observations favour whichever direction of an edge makes its noise look more normal, and so
# count as no more than this many rows. Trials can then overrule them.
_WORTH_OF_OBSERVATIONS = 40
# In the variable's standard deviations: the spread of a factor that has too few rows to fit, and
# the least noise, below which no fit counts as better.
_WIDE, _LEAST_NOISE, _LEAST_NOISE_OF_LEVELS = 2.0, 0.02, 0.15
_MOST_LEVELS = 4


def graph_weights(
    graphs: Sequence[CausalGraph], observations: Sequence[Record], trials: Sequence[Record]
) -> list[float]:
    """Their posterior probabilities, from the marginal likelihoods of their mechanisms."""
    observed = observations[:: -(-len(observations) // _MOST_OBSERVATIONS) or 1]
    diagrams = [*map(diagram_of, graphs)]
    evidence = _Evidence([*observed, *trials[-_MOST_TRIALS:]], len(observed), diagrams[0])
    with isolated():
        return list(softmax([evidence.of(Factorisation(diagram)) for diagram in diagrams]).tolist())


class _Evidence:
    """Every graph scores each reading once. Graphs that share a factor share its fit."""

    def __init__(self, rows: Sequence[Record], observed: int, diagram: Diagram) -> None:
        self._rows, self._codes, self._is_discrete = rows, {}, {}
        self._worth = np.ones(len(rows))
        self._worth[:observed] = min(1.0, _WORTH_OF_OBSERVATIONS / max(1, observed))
        for name in diagram.parents:
            values = [row.values.get(name) for row in rows]
            usable = [v for v in values if is_usable(v) and not isinstance(v, tuple)]
            if alike := [v for v in usable if isinstance(v, str) == isinstance(usable[0], str)]:
                encoder = Encoder.of(alike)
                is_read = [is_usable(value) and encoder.accepts(value) for value in values]
                self._codes[name] = np.full((len(rows), encoder.width), np.nan)
                self._codes[name][is_read] = encoder.encode(alike)
                self._is_discrete[name] = bool(encoder.levels)
        self._of_factor = cache(self._log_likelihood)

    def of(self, factorisation: Factorisation) -> float:
        groups: dict[Factor, list[int]] = defaultdict(list)
        for index, row in enumerate(self._rows):
            known = frozenset(n for n, codes in self._codes.items() if np.isfinite(codes[index, 0]))
            if known >= (actions := frozenset(row.scope)):
                plan = factorisation.intervened(known - actions, actions, NOTHING, known) or {}
                for use in plan.values():
                    groups[use.factor].append(index)
        return sum(self._of_factor(f.name, f.inputs, tuple(rows)) for f, rows in groups.items())

    def _log_likelihood(self, name: str, inputs: tuple[str, ...], chosen: tuple[int, ...]) -> float:
        rows, codes = list(chosen), self._codes[name]
        x = np.hstack([self._codes[n][rows] for n in inputs] or [np.zeros((len(rows), 1))])
        samples = np.array([self._rows[row].samples for row in rows], dtype=float)
        least = _LEAST_NOISE_OF_LEVELS if self._is_discrete[name] else _LEAST_NOISE
        total = 0.0
        # The last level follows from the others.
        for y in codes[rows].T[: min(_MOST_LEVELS, max(1, codes.shape[1] - 1))]:
            densities = -0.5 * (y / _WIDE) ** 2 - math.log(_WIDE * math.sqrt(2 * math.pi))
            if len(rows) > FEWEST_ROWS:
                data = Dataset(x, y, samples, samples < 0, -np.ones(len(y)), np.zeros(len(y)))
                (curve,) = Mechanism.of_number(data, least_noise=least**2).curves
                tuned = curve.gp.covariance, curve.gp.noise_variance, curve.gp.multipliers
                exact = regression_for(x, (y - curve.centre) / curve.spread, *tuned)
                # The first rows pay for the centre and the scale, which were fitted to all.
                densities[2:] = exact.log_densities()[2:] - math.log(curve.spread)
                total -= curve.fitted.penalty * self._worth[rows].mean()
            total += float(self._worth[rows] @ densities)
        return total
