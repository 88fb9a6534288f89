"""The one forward pass: pushing units and draws of the mechanisms through the graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtri

from pyro_causal.mechanisms.encoding import FURTHEST
from pyro_causal.mechanisms.mechanism import Curve, Mechanism

# The encoded values, (n, width), of what is set or seen in n cases. NaN leaves a variable alone.
Given = Mapping[str, np.ndarray]
# Gives a curve's values at inputs of the shape (n, draws, units, features).
_Evaluate = Callable[[Curve, np.ndarray, int], np.ndarray]

_UNITS, _MOST_NOISES_FOR_FEW = 8, 3
_DRAWS, _DRAWS_WITHOUT_NOISE, _FINE = 6, 24, 4
_UNITS_IN_AN_AVERAGE, _POINTS_AT_ONCE = 128, 2**15
_NUDGE, _ANCHORS, _ROUNDING = 1e-3, 24, 1e-9


@dataclass(frozen=True)
class Node:
    """`variable` fills `slot` from the slots that it `reads`."""

    slot: str
    variable: str
    mechanism: Mechanism
    reads: tuple[str, ...]

    @property
    def has_mean(self) -> bool:
        return bool(self.mechanism.curves or self.mechanism.formula)

    def at(self, inputs: np.ndarray, evaluate: "_Evaluate", position: int) -> list[np.ndarray]:
        """Its curves' values, the first being evaluated at `position`; or else its formula's."""
        if formula := self.mechanism.formula:
            return [formula.at(inputs.reshape(-1, inputs.shape[-1])).reshape(inputs.shape[:3])]
        return [evaluate(c, inputs, position + i) for i, c in enumerate(self.mechanism.curves)]


@dataclass(frozen=True)
class Network:
    """Mechanisms in causal order. The last is the outcome's, whose mean is wanted.

    Each case is run for a few units, whose noises form a Latin hypercube. For its uncertainty it
    is run under a few draws, each of which moves every curve by some of its standard deviations.

    Attributes:
        is_fine: Use more units and draws, and count the errors that all cases share.
    """

    nodes: tuple[Node, ...]
    is_fine: bool = False

    def changed(self, change: Callable[[Mechanism], Mechanism | None]) -> "Network | None":
        """With each mechanism changed; None if one of them is lost."""
        new = {old: change(old) for old in dict.fromkeys(node.mechanism for node in self.nodes)}
        nodes = [replace(node, mechanism=m) for node in self.nodes if (m := new[node.mechanism])]
        return replace(self, nodes=tuple(nodes)) if len(nodes) == len(self.nodes) else None

    def frozen(self) -> "Network":
        """A copy that further trials do not change."""
        return self.changed(lambda mechanism: mechanism.frozen()) or self

    def reads(self, slot: str) -> bool:
        return any(slot in node.reads for node in self.nodes)

    def has_spare_rows(self, spare: int) -> bool:
        """Whether each mechanism has this many more rows than features."""
        sizes = [c.gp.inputs.shape for node in self.nodes for c in node.mechanism.curves[:1]]
        return all(rows >= features + spare for rows, features in sizes)

    def alternatives(self) -> Iterator["Network"]:
        """The same under draws of the hyperparameters."""
        mechanisms = list(dict.fromkeys(n.mechanism for n in self.nodes if n.mechanism.curves))
        for draw in zip(*(mechanism.alternatives() for mechanism in mechanisms), strict=True):
            new = dict(zip(mechanisms, draw, strict=True))
            nodes = (replace(n, mechanism=new.get(n.mechanism, n.mechanism)) for n in self.nodes)
            yield replace(self, nodes=tuple(nodes))

    @cached_property
    def ranks(self) -> dict[str, np.ndarray]:
        """The quantile of each variable's noise in each unit."""
        noisy = [node.variable for node in self.nodes[:-1] if node.mechanism.is_noisy]
        units = _UNITS * (1 + (len(noisy) > _MOST_NOISES_FOR_FEW)) * (_FINE if self.is_fine else 1)
        return self._ranks_for(units if noisy else 1)

    def mean(self, given: Given, count: int) -> np.ndarray:
        """The outcome's mean in each case, if every curve is at its posterior mean."""
        parts = []
        for part, size in self._parts(given, count, 1):
            inputs = self._run(part, _at_the_mean, self.ranks)[1][-1]
            outcomes = self.nodes[-1].at(inputs, _at_the_mean, 0)[0]
            parts.append(np.broadcast_to(outcomes.mean((1, 2)), size))
        return np.concatenate(parts)

    def predict(self, given: Given, count: int, pending: Given | None = None) -> np.ndarray:
        """The posterior mean and standard deviation of the outcome's mean, (n, 2).

        The deviation is what will remain once the `pending` cases have been measured too.
        """
        awaited: dict[Curve, np.ndarray] = {}
        if pending:
            inputs = self._run(pending, _at_the_mean, self.ranks)[1]
            for node, points in zip(self.nodes, inputs, strict=True):
                is_measured = np.isnan(pending[node.slot][:, 0]) if node.slot in pending else [True]
                if node.reads and len(
                    kept := points.mean(2)[:, 0][np.resize(is_measured, len(points))]
                ):
                    awaited |= dict.fromkeys(node.mechanism.curves, kept)
        parts = self._parts(given, count, self._draws)
        moments = ((self._moments(part, awaited, self.ranks), size) for part, size in parts)
        return np.concatenate([np.broadcast_to(found, (size, 2)) for found, size in moments])

    def average(self, given: Given, count: int) -> np.ndarray:
        """As `predict`, for the average over the cases. They are run as the units of one case."""
        cases = np.linspace(0, count, _UNITS_IN_AN_AVERAGE, endpoint=False).astype(int)
        units = {name: values[cases][None, None] for name, values in given.items()}
        return np.asarray(self._moments(units, {}, self._ranks_for(len(cases)))[0])

    def units(self, given: Given) -> dict[str, np.ndarray]:
        """Every slot's values, (n or 1, units or 1, width). The outcome has its noise too."""
        ranks = self._ranks_for(_UNITS * _FINE)
        values, inputs = self._run(given, _at_the_mean, ranks)
        last = self.nodes[-1]
        curves = last.at(inputs[-1], _at_the_mean, 0)
        values[last.slot] = _lifted(last.mechanism.values(curves, ranks[last.variable]))
        return {slot: value[:, 0] for slot, value in values.items()}

    def spread(self, given: Given) -> float:
        """The standard deviation of the outcome among the units of a typical case."""
        return float(np.sqrt(self.units(given)[self.nodes[-1].slot].var(1).mean()))

    def overconfidence(self) -> float:
        """How many times further the trials lie from the outcome's curve than it expects, or 1.

        Only observations, which may be much less noisy, can make a curve so sure.
        """
        ratios = [1.0]
        for curve in self.outcome_curves:
            if (is_trial := curve.told >= 0).any() and not is_trial.all():
                errors, deviations = curve.gp.held_out()[is_trial].T
                ratios.append(float(np.sqrt(np.mean(np.square(errors / deviations)))))
        return max(ratios)

    def jacobian(self, given: Given, count: int, slopes_only: bool = False) -> np.ndarray:
        """J Σ^½, a row for each case: their inner products are the linearised covariances.

        With `slopes_only`, each curve is pinned at the centre of its data.
        """
        curves = list(self._features)

        def nudged(curve: Curve, inputs: np.ndarray, position: int) -> np.ndarray:
            nudges = _NUDGE * (np.arange(len(self._uses) + 1) == position + 1)[:, None]
            return np.asarray(_at_the_mean(curve, inputs, 0) + nudges * curve.spread)

        parts = []
        for part, size in self._parts(given, count, len(self._uses) + 1):
            inputs = self._run(part, nudged, self.ranks)[1]
            outcomes = self.nodes[-1].at(inputs[-1], nudged, len(self._uses) - 1)[0]
            pulls = (outcomes[:, 1:] - outcomes[:, :1]) / (_NUDGE * outcomes.shape[2])
            blocks = dict.fromkeys(curves, np.zeros((size, 1)))
            for position, (index, curve) in enumerate(self._uses):
                points, pull = inputs[index][:, 0], pulls[:, position]
                pull = np.broadcast_to(pull, (size, pull.shape[1]))
                pull = pull.sum(1, keepdims=True) if points.shape[1] == 1 else pull
                points = np.broadcast_to(points, (*pull.shape, points.shape[-1]))
                blocks[curve] = blocks[curve] + self._features[curve](points, pull)
                if slopes_only:
                    centre = np.broadcast_to(curve.gp.inputs.mean(0), points.shape)
                    blocks[curve] = blocks[curve] - self._features[curve](centre, pull)
            parts.append(np.hstack(list(blocks.values()) or [np.zeros((size, 1))]))
        return np.concatenate(parts)

    @property
    def outcome_curves(self) -> list[Curve]:
        """The outcome's own curve; or, if it has a formula, those of what that reads."""
        wanted, found = {self.nodes[-1].slot}, list[Curve]()
        for node in (node for node in reversed(self.nodes) if node.slot in wanted):
            wanted.update(node.reads if node.mechanism.formula else ())
            found += node.mechanism.curves[:1]
        return found

    @cached_property
    def _uses(self) -> list[tuple[int, Curve]]:
        """Each curve that is evaluated, in that order, with the position of its node."""
        return [(i, curve) for i, node in enumerate(self.nodes) for curve in node.mechanism.curves]

    @cached_property
    def _features(self) -> dict[Curve, Callable[[np.ndarray, np.ndarray], np.ndarray]]:
        found = {}
        for _, curve in self._uses:
            data = curve.gp.inputs
            # Actions span 1.7 either way. Other inputs can be driven beyond their data too.
            low, high = np.minimum(data.min(0), -2.0), np.maximum(data.max(0), 2.0)
            spread = low + (high - low) * _ranks(_ANCHORS + 4 * len(low), len(low)).T
            near = data[:: -(-len(data) // _ANCHORS)]
            found[curve] = curve.gp.features(np.vstack([near, spread]) if data.any() else data[:1])
        return found

    @property
    def _draws(self) -> int:
        is_noisy = len(self.ranks[self.nodes[-1].variable]) > 1
        # A formula hides none of the doubt about what it reads in a curve of its own.
        is_noisy &= not self.nodes[-1].mechanism.formula
        return (_DRAWS if is_noisy else _DRAWS_WITHOUT_NOISE) * (_FINE if self.is_fine else 1)

    def _ranks_for(self, units: int) -> dict[str, np.ndarray]:
        # The first rows are the least correlated, so the noisy variables get them.
        nodes = sorted(self.nodes, key=lambda node: not node.mechanism.is_noisy)
        names = list(dict.fromkeys(node.variable for node in nodes))
        return dict(zip(names, _ranks(units, len(names)), strict=True))

    def _parts(self, given: Given, count: int, draws: int) -> Iterator[tuple[Given, int]]:
        size = max(1, _POINTS_AT_ONCE // (draws * len(self.ranks[self.nodes[-1].variable])))
        for start in range(0, max(1, count), size):
            yield {n: v[start : start + size] for n, v in given.items()}, min(size, count - start)

    def _moments(
        self, given: Given, awaited: Mapping[Curve, np.ndarray], ranks: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        scores = ndtri(_ranks(self._draws, len(self._uses)))
        scores /= scores.std(1, keepdims=True)

        def at(curve: Curve, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            groups = inputs.reshape(-1, *inputs.shape[2:])
            means, deviations = curve.gp.predict_groups(groups, awaited.get(curve))
            means = curve.centre + curve.spread * means.reshape(inputs.shape[:3])
            return means, curve.spread * deviations.reshape(*inputs.shape[:2], 1)

        def drawn(curve: Curve, inputs: np.ndarray, position: int) -> np.ndarray:
            # An error in a root's mean is much the same in all cases, so it cannot rank them.
            if not self.is_fine and not self.nodes[self._uses[position][0]].reads:
                return _at_the_mean(curve, inputs, position)
            means, deviations = at(curve, inputs)
            return np.asarray(means + deviations * scores[position, :, None])

        last, inputs = self.nodes[-1], self._run(given, drawn, ranks)[1][-1]
        if last.mechanism.formula:
            means, deviations = last.at(inputs, drawn, 0)[0], np.full((1, 1, 1), _ROUNDING)
        else:
            means, deviations = at(last.mechanism.curves[0], inputs)
        means = means.mean(2)
        variances = means.var(1) + np.square(deviations).mean((1, 2))
        return np.column_stack([means.mean(1), np.sqrt(variances)])

    def _run(
        self, given: Given, evaluate: _Evaluate, ranks: Mapping[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], list[np.ndarray]]:
        """The values of all slots but the outcome's, and the inputs of every node.

        All have the axes (n, draws, units, width), of which an unused one has the length 1.
        """
        levels = {name: v if v.ndim == 4 else v[:, None, None] for name, v in given.items()}
        values = {name: np.where(np.isnan(v), 0.0, v) for name, v in levels.items()}
        inputs, position = [], 0
        for node in self.nodes:
            inputs.append(_side_by_side([values[slot] for slot in node.reads]))
            if node is self.nodes[-1]:
                break
            mechanism = node.mechanism
            curves = node.at(inputs[-1], evaluate, position)
            position += len(mechanism.curves)
            own = ranks[node.variable] if mechanism.is_noisy else np.array([0.5])
            value = _lifted(mechanism.values(curves, own)).clip(-FURTHEST, FURTHEST)
            level = levels.get(node.slot)
            values[node.slot] = value if level is None else np.where(np.isnan(level), value, level)
        return values, inputs


def _at_the_mean(curve: Curve, inputs: np.ndarray, position: int) -> np.ndarray:
    return curve.mean(inputs.reshape(-1, inputs.shape[-1])).reshape(inputs.shape[:3])


def _lifted(value: np.ndarray) -> np.ndarray:
    return value.reshape((1,) * (4 - value.ndim) + value.shape)


def _side_by_side(values: Sequence[np.ndarray]) -> np.ndarray:
    """A mechanism without inputs reads a zero."""
    shape = np.broadcast_shapes((1, 1, 1), *(value.shape[:3] for value in values))
    columns = [np.broadcast_to(value, (*shape, value.shape[3])) for value in values]
    return np.concatenate(columns, axis=-1) if columns else np.zeros((1, 1, 1, 1))


@cache
def _ranks(count: int, variables: int) -> np.ndarray:
    """A Latin hypercube, (variables, count), whose rows are nearly uncorrelated."""
    rng = np.random.default_rng(0)
    even = (np.arange(count) + 0.5) / count - 0.5
    rows = [rng.permutation(even)]
    while len(rows) < variables:
        candidates, chosen = rng.permuted(np.tile(even, (400, 1)), axis=1), np.array(rows)
        rows.append(candidates[np.square(candidates @ chosen.T).sum(1).argmin()])
    return np.array(rows) + 0.5
