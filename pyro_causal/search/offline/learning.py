"""The best constant and the best policy for some actions, each valued out of fold."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import logit

from pyro_causal.data.estimation.influence import Influence
from pyro_causal.data.estimation.propensity import Choice, Dose, Propensity
from pyro_causal.data.estimation.selection import FREE, Selection
from pyro_causal.data.table import Column
from pyro_causal.estimate import ONE_SIDED
from pyro_causal.graph.diagram import Names
from pyro_causal.policies.rules import Rule
from pyro_causal.problem.problem import Problem
from pyro_causal.search.offline.evidence import Evidence
from pyro_causal.search.offline.forms import Basis, Block, Form, FormPolicy, constant_rule
from pyro_causal.search.offline.menu import Codes, Menu, Responses

# The share of units for which a constant may lack overlap.
TOLERATED = 0.1

_MOST_FEATURES, _ROWS_AT_ONCE = 700, 4096
# In log likelihood. Weak slopes add up, and are shrunk; of the many curves, some fit by chance.
_GAIN_OF_A_SLOPE, _GAIN_OF_A_CURVE = 0.3, 3.0
_ROWS_TO_JUDGE_BY, _PAIRS_TO_JUDGE_BY = 4000, 100_000
# A policy keeps a dose from the furthest share of a unit's likely ones, at each end.
_DOSE_TAIL = _LEAST_CHANCE = 0.01
# Barriers that change fewer of the rows than this are left out, with the contexts that they read.
_BINDING = 0.002
_SWEEPS, _HALVINGS, _LOG_PRICES = 3, 20, (-4.0, 4.0)


@dataclass(frozen=True, eq=False)
class Candidate:
    """A rule from all the rows, with figures from rules that were learned without each fold.

    Attributes:
        means: Of the target and the constrained variables, over all rows of the table.
        usual: The target's mean as things are.
        lacking: Which of the cohort's rows lack overlap under the rule.
        withheld: The share of rows in which it does not do what seems best, for lack of overlap.
    """

    rule: Rule
    means: Mapping[str, Influence]
    usual: Influence
    lacking: np.ndarray
    withheld: float
    cost: float
    evidence: Evidence
    menu: Menu


# A block of the contexts' features, or none, times some of the actions' codes.
Product = tuple[Block | None, np.ndarray]


class Effects:
    """How an outcome responds to the actions in each context, by stepwise regression."""

    def __init__(self, evidence: Evidence, outcome: str, basis: Basis, shapes: Responses) -> None:
        self._basis, self._shapes, self._folds = basis, shapes, evidence.folds
        self._codes, outcomes = evidence.contrasts(outcome, shapes)
        self.spread = float(outcomes.std()) or 1.0
        self._outcomes, self._trust = outcomes / self.spread, np.sqrt(evidence.cohort.split.weights)
        self._free = np.concatenate(shapes.blocks[0])
        self._by_degree = [(d, own) for d, blocks in enumerate(shapes.blocks[:3]) for own in blocks]
        self._terms, room = [], _MOST_FEATURES
        for term in self._simplest_first():
            # Hundreds of labels are one term, which must not crowd out the rest.
            if (
                _width(term) <= _MOST_FEATURES
                and (charge := min(_width(term), _MOST_FEATURES // 4)) <= room
            ):
                self._terms.append(term)
                room -= charge
        parts = [np.flatnonzero(self._folds == fold) for fold in range(self._folds.max() + 1)]
        self._products = np.stack([self._inner_products(self._terms, rows) for rows in parts])

    def form(self, without: int | None) -> Form:
        """From the rows outside that fold, as a function of the contexts alone."""
        basis, codes = self._basis, self._shapes.codes
        products = self._products.sum(0) - (0 if without is None else self._products[without])
        rows = basis.order[self._folds[basis.order] != without]
        form, chosen = self._select(self._terms, products, len(rows))
        lines = {
            b: own for b, own in form.weights.items() if not b.rank and b.names <= basis.contexts
        }
        if len(lines) > 1:
            # Effects often bend along one score, such as a risk, that many contexts add up to.
            settings = codes.of_settings() - codes.of_settings().mean(0)
            bells = basis.along({block: own @ settings.T for block, own in lines.items()})
            terms = [*chosen, *((bells, own) for _, own in self._by_degree)]
            form, _ = self._select(terms, self._inner_products(terms, rows), len(rows))
        unseen = {b: own for b, own in form.weights.items() if not b.names <= basis.contexts}
        if not unseen:
            return form
        nothing = 0 * form.constant
        others = Form(basis, codes, nothing, unseen).slopes(rows[:_ROWS_TO_JUDGE_BY])
        seen = replace(form, weights={b: own for b, own in form.weights.items() if b not in unseen})
        return seen.plus(replace(basis.projection(others, codes, rows), constant=nothing))

    def _simplest_first(self) -> Iterator[Product]:
        yield from ((None, own) for blocks in self._shapes.blocks[1:] for own in blocks)
        pairs = product(self._basis.blocks, self._by_degree)
        yield from ((b, own) for b, (_, own) in sorted(pairs, key=lambda p: p[0].rank + p[1][0]))

    def _select(
        self, terms: Sequence[Product], products: np.ndarray, count: int
    ) -> tuple[Form, list[Product]]:
        free, widths = len(self._free), [*map(_width, terms)]
        is_slope = [b is not None and not b.rank and own[0] in self._free for b, own in terms]
        least_gains = np.where(is_slope, _GAIN_OF_A_SLOPE, _GAIN_OF_A_CURVE).tolist()
        penalties = Selection(products, count, free, widths, least_gains).penalties()
        starts = free + np.cumsum([0, *widths])
        places = [np.arange(free), *(np.arange(starts[i], starts[i + 1]) for i in penalties)]
        active, sizes = np.concatenate(places), [len(each) for each in places]
        ridge = np.diag(np.repeat([FREE, *penalties.values()], sizes))
        solved = np.linalg.solve(products[np.ix_(active, active)] + ridge, products[active, -1])
        constant, chosen = np.zeros(self._codes.shape[1]), [terms[i] for i in penalties]
        weights: dict[Block, np.ndarray] = {}
        parts = np.split(solved, np.cumsum(sizes)[:-1])
        for (block, own), part in zip([(None, self._free), *chosen], parts, strict=True):
            if block is None:
                constant[own] = part
            else:
                table = weights.setdefault(block, np.zeros((block.width, len(constant))))
                table[:, own] = part.reshape(block.width, -1)
        return Form(self._basis, self._shapes.codes, constant, weights), chosen

    def _inner_products(self, terms: Sequence[Product], rows: np.ndarray) -> np.ndarray:
        """Of the free codes, the features of `terms`, and the outcome."""
        products = np.zeros((len(self._free) + sum(map(_width, terms)) + 1,) * 2)
        for part in np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
            codes, blocks = self._codes[part] * self._trust[part, None], {b for b, _ in terms}
            features = {
                b: self._basis.at(b, part) if b else np.ones((len(part), 1)) for b in blocks
            }
            columns = [
                (features[block][:, :, None] * codes[:, None, own]).reshape(len(part), -1)
                for block, own in terms
            ]
            outcomes = self._outcomes[part] * self._trust[part]
            table = np.column_stack([codes[:, self._free], *columns, outcomes])
            products += table.T @ table
        return products


def _width(term: Product) -> int:
    block, own = term
    return len(own) * (block.width if block else 1)


class Learner:
    """`columns` are the whole table's, with their gaps."""

    def __init__(
        self,
        problem: Problem,
        evidence: Evidence,
        menu: Menu,
        columns: Mapping[str, Column],
        outcomes: Names,
        contexts: Names,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._evidence, self._menu, cohort = problem, evidence, menu, evidence.cohort
        own = [
            columns[c.name][cohort.rows] if c.name in contexts else c for c in evidence.covariates
        ]
        self._basis = Basis(own, contexts, cohort.split.weights, rng)
        self._rows = np.arange(len(evidence.folds))
        self._sample = self._basis.order[
            : min(_ROWS_TO_JUDGE_BY, 10 * _PAIRS_TO_JUDGE_BY // len(menu))
        ]
        self._shares = self._lacking_shares()
        if len(menu.columns) > 1 and (self._shares < 0.99).any():
            # A combination can be unknown to the data although each of its levels is common.
            menu.keep(is_seen := self._shares < 0.99)
            self._shares = self._shares[is_seen]
        self._shapes = Responses(menu)
        self._bounded = [name for name in problem.constraints if name in outcomes | {*menu.levels}]
        self._forms: dict[str, dict[int | None, Form]] = {}
        self._spreads: dict[str, float] = {}
        for name in (problem.target, *self._bounded):
            effects = Effects(evidence, name, self._basis, self._shapes)
            folds = [None, *range(evidence.folds.max() + 1)]
            self._forms[name] = {fold: effects.form(fold) for fold in folds}
            self._spreads[name] = effects.spread

    def constant(self) -> Candidate:
        is_allowed = self._shares <= max(TOLERATED, self._shares.min() + 0.02)
        settings = self._shapes.codes.of_settings()

        def pick(fold: int | None, limits: "_Limits", is_allowed: np.ndarray = is_allowed) -> int:
            means = {n: settings @ forms[fold].constant for n, forms in self._forms.items()}
            excess = (
                sum(limits.excess(n, means[n]).clip(0) for n in limits.sides) + 0 * self._shares
            )
            rewards = self._sign * means[self._problem.target]
            return int(np.lexsort([-rewards, excess, ~is_allowed])[0])

        limits = self._calibrated(lambda limits: np.full(len(self._rows), pick(None, limits)))
        best, folds = pick(None, limits), self._evidence.folds
        picks = np.array([pick(fold, limits) for fold in range(folds.max() + 1)])[folds]
        free = pick(None, limits, np.ones_like(is_allowed))
        withheld = float(self._shares[free]) if free != best else 0.0
        return self._candidate(
            constant_rule(self._menu, best), np.full_like(picks, best), picks, withheld
        )

    def policy(self) -> Candidate | None:
        """None if the contexts make no difference to it."""
        if not self._basis.contexts:
            return None
        limits = self._calibrated(lambda limits: self._policy(None, limits).picks(self._rows))
        best, picks = self._policy(None, limits), np.empty_like(self._rows)
        if len(np.unique(own := best.picks(self._rows))) == 1:
            return None
        for fold in range(self._evidence.folds.max() + 1):
            rows = np.flatnonzero(self._evidence.folds == fold)
            picks[rows] = self._policy(fold, limits).picks(rows)
        withheld = float(np.mean(own != FormPolicy(best.reward).picks(self._rows)))
        return self._candidate(best.rule(), own, picks, withheld)

    @property
    def is_determined(self) -> bool:
        """Whether the covariates leave some action next to no variation of its own."""
        return any(part.is_determined for part in self._evidence.propensity.parts)

    @property
    def _sign(self) -> float:
        return 1.0 if self._problem.direction == "maximize" else -1.0

    def _policy(self, fold: int | None, limits: "_Limits") -> FormPolicy:
        """A constraint has a price, which is raised until the policy meets it."""
        forms = {name: own[fold] for name, own in self._forms.items()}
        target = forms[self._problem.target]
        reward = Form(self._basis, target.codes, 0 * target.constant).plus(target, self._sign)
        tables = {name: forms[name].table(self._sample) for name in limits.sides}
        merits = reward.table(self._sample) - FormPolicy(reward, self._barriers).penalties(
            self._sample
        )
        prices = dict.fromkeys(limits.sides, 0.0)

        def mean_at(name: str, price: float) -> float:
            charged = sum(own * tables[n] for n, own in (prices | {name: price}).items())
            picks = (merits - charged).argmax(1)[:, None]
            return float(np.take_along_axis(tables[name], picks, 1).mean())

        for name in [*prices] * (_SWEEPS if len(prices) > 1 else 1):
            prices[name] = limits.price(name, lambda price: mean_at(name, price))  # noqa: B023
        for name, price in prices.items():
            reward = reward.plus(forms[name], -price)
        free, kept = FormPolicy(reward), FormPolicy(reward, self._barriers)
        is_binding = np.mean(free.picks(self._sample) != kept.picks(self._sample)) > _BINDING
        return kept if is_binding else free

    def _calibrated(self, choose: Callable[["_Limits"], np.ndarray]) -> "_Limits":
        """The forms lack a level. It comes from the estimate for what they would choose."""
        limits = _Limits({})
        for _ in range(3 if self._bounded else 0):
            picks, sides = choose(limits), {}
            for name in self._bounded:
                found, spread = self._mean(name, picks).estimate(name), self._spreads[name]
                table = self._forms[name][None].table(self._sample)
                own = np.take_along_axis(table, picks[self._sample, None], 1).mean()
                low, high = self._problem.constraints[name].ends
                # A margin makes it likely that the true mean is within the bounds too.
                margin = min(ONE_SIDED * found.stderr, (high - low) / 4)
                ends = np.array([low + margin, high - margin])
                sides[name] = own + (ends - found.mean) / spread
            limits = _Limits(sides)
        return limits

    def _mean(self, name: str, picks: np.ndarray) -> Influence:
        cohort = self._evidence.cohort
        if name in self._menu.levels:
            levels = np.array([self._menu.setting(k)[name] for k in range(len(self._menu))], float)
            return self._plain_mean(levels[picks])
        return cohort.for_all_rows(self._evidence.influence(name, self._menu.numbers_at(picks)))

    def _plain_mean(self, values: np.ndarray) -> Influence:
        cohort = self._evidence.cohort
        everyone = np.ones(len(values))
        return cohort.for_all_rows(Influence.of_mean(values, cohort.split.weights, everyone))

    def _candidate(
        self, rule: Rule, own: np.ndarray, held_out: np.ndarray, withheld: float
    ) -> Candidate:
        evidence, target = self._evidence, self._problem.target
        means = {target: self._mean(target, held_out)}
        # The margin was set for the rule itself, and a fold's rule can be on its other side.
        means |= {name: self._mean(name, own) for name in self._bounded}
        picks, counts = np.unique(own, return_counts=True)
        costs = [self._problem.cost(self._menu.setting(pick)) for pick in picks]
        return Candidate(
            rule,
            means,
            usual=self._plain_mean(evidence.cohort.columns[target].values),
            lacking=evidence.propensity.lacks(self._menu.numbers_at(own)),
            withheld=withheld,
            cost=float(np.average(costs, weights=counts)),
            evidence=evidence,
            menu=self._menu,
        )

    def _lacking_shares(self) -> np.ndarray:
        """For each setting, the share of the rows that hardly ever get it."""
        rows = self._basis.order[: _PAIRS_TO_JUDGE_BY // len(self._menu)]
        levels = self._menu.numbers_at(np.arange(len(self._menu)).repeat(len(rows)))
        lacking = self._evidence.propensity.lacks(levels, np.tile(rows, len(self._menu)))
        return np.asarray(lacking.reshape(len(self._menu), -1).mean(1))

    @cached_property
    def _barriers(self) -> tuple[Form, ...]:
        """Forms that are above zero where the context makes an action's level a rare one."""
        evidence, found = self._evidence, []
        for column in evidence.actions:
            part = evidence.propensity.parts[0]
            if part.column is not column:
                (part,) = Propensity([column], evidence.covariates, evidence.cohort.split).parts
            found += self._of_dose(part) if isinstance(part, Dose) else self._of_choice(part)
        return tuple(found)

    def _of_choice(self, part: Choice) -> list[Form]:
        name, rows = part.column.name, self._basis.order
        places = part.position(self._menu.numbers[name])
        # A rare level may be asked about at a lower chance than it may be recommended at.
        least = np.minimum(_LEAST_CHANCE, part.natural.mean(0) / 2).clip(part.least)
        excess = (logit(least) - logit(part.natural[rows]))[:, places].clip(-5, 5)
        is_rare = (excess > 0).mean(0) > _BINDING
        codes = Codes.of_action(self._menu, name, np.eye(len(places))[:, is_rare])
        return [self._basis.projection(excess[:, is_rare], codes, rows)] if is_rare.any() else []

    def _of_dose(self, part: Dose) -> list[Form]:
        name, rows = part.column.name, self._basis.order
        centre, spread = part.column.values.mean(), part.column.values.std()
        doses = (self._menu.numbers[name] - centre) / spread
        codes = Codes.of_action(self._menu, name, np.column_stack([np.ones_like(doses), doses]))
        slopes = np.column_stack([(centre - part.natural[rows]) / spread, np.ones(len(rows))])
        offset = self._basis.projection(slopes, codes, rows)
        low, high = np.quantile(part.residuals / spread, [_DOSE_TAIL, 1 - _DOSE_TAIL])
        return [
            Form(self._basis, codes, np.array([-high, 0.0])).plus(offset),
            Form(self._basis, codes, np.array([low, 0.0])).plus(offset, -1.0),
        ]


@dataclass(frozen=True)
class _Limits:
    """For each constrained variable, the least and the greatest mean of its form."""

    sides: Mapping[str, np.ndarray]

    def excess(self, name: str, means: np.ndarray) -> np.ndarray:
        low, high = self.sides[name]
        return np.asarray(np.maximum(means - high, low - means))

    def price(self, name: str, mean_at: Callable[[float], float]) -> float:
        """The least price at which the mean comes back within the side that it breaks."""
        (low, high), free = self.sides[name], mean_at(0.0)
        if low <= free <= high:
            return 0.0
        sign, bound = (1.0, high) if free > high else (-1.0, low)
        cheap, dear = _LOG_PRICES
        for _ in range(_HALVINGS):
            middle = (cheap + dear) / 2
            is_met = sign * (mean_at(sign * 10**middle) - bound) <= 0
            cheap, dear = (cheap, middle) if is_met else (middle, dear)
        return float(sign * 10**dear)
