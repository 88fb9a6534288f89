"""The best policy that observations alone support, and what they leave to trials."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from pyro_causal.checks import listing
from pyro_causal.data.estimation.crossfit import FOLDS
from pyro_causal.data.estimation.gaps import Cohort
from pyro_causal.data.estimation.influence import Influence
from pyro_causal.data.estimation.propensity import Choice
from pyro_causal.data.estimation.regression import one_thread
from pyro_causal.data.support import WORTH_A_WARNING, share_words
from pyro_causal.data.table import Column
from pyro_causal.errors import CausalError, Infeasible, NotIdentifiable
from pyro_causal.estimate import Estimate
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.graph.policy_scopes import TooManyScopes
from pyro_causal.graph.scope import in_order
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Maximum
from pyro_causal.problem.domains import Categorical, text_choices
from pyro_causal.problem.history import Record
from pyro_causal.problem.problem import Problem, constant_scopes, regions_of, scopes_to_search
from pyro_causal.problem.values import Value
from pyro_causal.search.offline.evidence import (
    Evidence,
    SimulatedEvidence,
    evidence_for,
    require_identified,
)
from pyro_causal.search.offline.learning import TOLERATED, Candidate, Learner
from pyro_causal.search.offline.menu import Menu, as_stored, on_its_scale
from pyro_causal.wording import and_list, level_words

FEWEST_ROWS = 30
_MOST_SETS = 8
# In standard errors of the difference: a one-sided test at 10%.
_CLEAR_GAIN = 1.28
# The same for the promise of a search, which is not held out and so leans high.
_CLEAR_LEAD, _CLEAR_SHORTFALL = 2.0, 3.0
# With more of the rows lacking overlap than this, the data say nothing.
_MOST_LACKING = 0.5
_FALSE_ALARMS, _DONORS = 1e-3, 40


@dataclass(frozen=True, eq=False)
class Advice:
    """A policy from observations. Its figures come from rows that it was not fitted to.

    Attributes:
        gain: How much better the target's mean is than in the observations.
        means: Those of the constrained variables.
        doubts: What a user must be told of it.
        is_complete: Whether every possibly-optimal set of actions could be judged.
    """

    policy: FrozenPolicy
    value: Estimate
    gain: Estimate
    means: Mapping[str, Estimate]
    doubts: Sequence[str]
    is_complete: bool
    _source: Candidate | None

    def stands(self, trials: Sequence[Record], rival: Estimate, direction: str) -> bool:
        """Whether it is still to be preferred to a search that promises `rival` after `trials`."""
        lead = (rival.mean - self.value.mean) * (1 if direction == "maximize" else -1)
        is_beaten = lead > _CLEAR_LEAD * math.hypot(rival.stderr, self.value.stderr)
        if is_beaten or not self.is_complete or self._source is None:
            return self.is_complete and not is_beaten
        if isinstance(evidence := self._source.evidence, SimulatedEvidence):
            # It predicts no single trial, so only a search that promises far less can refute it.
            return lead > -_CLEAR_SHORTFALL * math.hypot(rival.stderr, self.value.stderr)
        alike = [record for record in trials if record.scope.keys() == self.policy.scope.keys()]
        stated = {self.value.name: self.value, **self.means}
        return not any(
            _contradict(alike, evidence, name, stated[name].stderr) for name in self._source.means
        )


def _contradict(trials: Sequence[Record], evidence: Evidence, outcome: str, stderr: float) -> bool:
    """Whether an outcome of the trials is clearly unlike what the observations predict."""
    own = evidence.cohort.columns[outcome]
    columns = (*evidence.actions, *evidence.covariates, own)
    values = {c.name: as_stored(c, [r.values.get(c.name) for r in trials]) for c in columns}
    is_told = ~np.isnan([values[column.name] for column in (*evidence.actions, own)]).any(0)
    if not (count := int(is_told.sum())):
        return False
    # Rows of the observations stand in for covariates that a trial does not report.
    donors = np.random.default_rng(0).integers(len(own.values), size=count * _DONORS)
    inputs = {}
    for column in columns[:-1]:
        told = values[column.name][is_told].repeat(_DONORS)
        inputs[column.name] = np.where(np.isnan(told), column.values[donors], told)
    model = evidence.model(outcome)
    predicted = model.model.at(inputs, np.arange(len(donors)) % FOLDS)[:, 0].reshape(count, -1)
    errors = values[outcome][is_told] - predicted.mean(1)
    noises = (max(model.residuals.var(), 1e-12 * own.values.var()) or 1e-12) + predicted.var(1)
    # Errors are held to twice their variance, since noise may be uneven or heavy-tailed.
    shift = errors.mean() ** 2 / (noises.mean() / count + stderr**2)
    return bool(chdtrc([1, count], [shift, (errors**2 / noises).sum() / 2]).min() < _FALSE_ALARMS)


def advise(problem: Problem, observations: Mapping[str, Sequence[Value]], seed: int) -> Advice:
    """A constant, unless a policy or a dearer set of actions is clearly better.

    Raises:
        NotIdentifiable: If confounding or a lack of overlap hides the effect of every action.
        Infeasible: If nothing that the observations support meets the constraints.
    """
    if (rows := len(observations[problem.target])) < FEWEST_ROWS:
        raise CausalError(
            f"No trial is complete yet, and {rows} observations are too few to recommend "
            f"from; that takes {FEWEST_ROWS}. Add more, or tell at least one outcome first."
        )
    with one_thread():
        return _Adviser(problem, observations, seed).advice()


class _Adviser:
    def __init__(
        self, problem: Problem, observations: Mapping[str, Sequence[Value]], seed: int
    ) -> None:
        self._problem, self._seed = problem, seed
        self._plain = {name: Column.of(name, cells) for name, cells in observations.items()}
        self._columns = self._plain | {
            name: on_its_scale(self._plain[name], domain)
            for name, domain in problem.actions.items()
            if name in self._plain
        }
        self._diagram = diagram_of(problem.graph).project(self._columns.keys())
        self._sign = 1.0 if problem.direction == "maximize" else -1.0
        # Why each set of actions could not be judged.
        self._faults: dict[Names, str] = {}

    def advice(self) -> Advice:
        problem, target = self._problem, self._problem.target
        wanted = self._possibly_optimal()
        found = [each for actions in self._sets(wanted) for each in self._candidates(actions)]
        unjudged = [actions for actions in wanted if actions in self._faults]
        if not found and any(wanted):
            raise NotIdentifiable(
                "No trial is complete yet, and the observations alone recommend nothing. "
                + self._trial_words(unjudged)
            )
        doubts = []
        if unjudged:
            doubts.append(
                "The observations cannot judge every set of actions that may be best, so trials "
                f"may find better. {self._trial_words(unjudged)}"
            )
        best, can_rest = self._best([c for c in found if self._is_feasible(c)]), NOTHING in wanted
        if best and not (can_rest and self._beats(best.usual, best.means[target])):
            return self._advice(best, [*doubts, *self._doubts(best)], not unjudged)
        usual = {name: self._usual(name) for name in (target, *problem.constraints)}
        if can_rest and all(self._holds(name, usual[name].mean) for name in problem.constraints):
            nothing = Estimate(0.0, 0.0, name="gain")
            value = usual.pop(target)
            return Advice(FrozenPolicy(()), value, nothing, usual, doubts, not unjudged, None)
        if best:
            return self._advice(best, [*doubts, *self._doubts(best)], not unjudged)
        bounds = and_list(f"{name!r} {ends}" for name, ends in problem.constraints.items())
        raise Infeasible(
            f"Nothing that the observations support keeps the mean of {bounds}. Relax the "
            "constraints, or run trials at other levels."
        )

    def _possibly_optimal(self) -> list[Names]:
        try:
            return list(dict.fromkeys(map(frozenset, scopes_to_search(self._problem))))
        except TooManyScopes as many:
            if (scope := many.space.setting(frozenset(self._problem.actions))) is None:
                raise
            return [frozenset(scope)]

    def _sets(self, wanted: Sequence[Names]) -> Iterator[Names]:
        """The possibly-optimal sets, and if one cannot be judged, the other minimal ones."""
        ordered = sorted(filter(None, wanted), key=len, reverse=True)
        for actions in ordered[_MOST_SETS:]:
            self._faults[actions] = f"Only the {_MOST_SETS} largest sets are compared."
        yield from ordered[:_MOST_SETS]
        if self._faults and len(ordered) < _MOST_SETS:
            others = []
            with suppress(CausalError):
                others = [frozenset(s) for s in constant_scopes(self._problem, pruned=False)]
            others = [each for each in others if each and each not in wanted and self._can(each)]
            yield from sorted(others, key=len)[: _MOST_SETS - len(ordered)]

    def _outcomes(self, actions: Names) -> Names:
        moved = self._diagram.descendants(actions) - actions
        return (moved & self._problem.constraints.keys()) | {self._problem.target}

    def _can(self, actions: Names, contexts: Names = NOTHING) -> bool:
        try:
            require_identified(self._diagram, actions, self._outcomes(actions), contexts)
        except (NotIdentifiable, KeyError):
            return False
        return True

    def _contexts(self, actions: Names) -> Names:
        """What is known beforehand and tells of the outcomes, as far as that is identified."""
        diagram, outcomes = self._diagram, self._outcomes(actions)
        known = (diagram.parents.keys() & self._problem.contexts) - diagram.descendants(actions)
        telling = diagram.cut(actions).connected(outcomes, known | actions) & known
        if self._can(actions, telling):
            return telling
        found = NOTHING
        for name in in_order(telling):
            found |= {name} if self._can(actions, found | {name}) else NOTHING
        return found

    def _candidates(self, actions: Names) -> list[Candidate]:
        problem, names = self._problem, in_order(actions)
        if absent := actions - self._columns.keys():
            self._faults[actions] = f"They do not show what {listing(in_order(absent))} does."
            return []
        try:
            require_identified(self._diagram, actions, outcomes := self._outcomes(actions), NOTHING)
        except NotIdentifiable as error:
            self._faults[actions] = str(error).partition(" Measure those")[0]
            return []
        contexts, rng = self._contexts(actions), np.random.default_rng(self._seed)
        evidence = evidence_for(self._diagram, self._columns, names, outcomes, contexts, self._seed)
        equalities = (r for r in regions_of(problem) if any("==" in rule for rule in r.rules))
        evidence.tied = NOTHING.union(*(region.names for region in equalities))
        if fixed := [column.name for column in evidence.actions if not np.ptp(column.values)]:
            self._faults[actions] = f"{listing(fixed)} never varies in them."
            return []
        if not len(menu := Menu(evidence.actions, problem, rng)):
            self._faults[actions] = (
                f"They show no setting of {listing(names)} that the problem allows, in enough rows."
            )
            return []
        contexts &= {column.name for column in evidence.covariates}
        learner = Learner(problem, evidence, menu, self._columns, outcomes, contexts, rng)
        found = [candidate for candidate in (learner.constant(), learner.policy()) if candidate]
        least = min(candidate.lacking.mean() for candidate in found)
        if least > _MOST_LACKING or learner.is_determined:
            causes = and_list((repr(column.name) for column in evidence.covariates), 6)
            self._faults[actions] = (
                f"There is too little overlap: given {causes}, like units hardly ever got "
                f"different levels of {listing(names)}."
            )
            return []
        return [each for each in found if each.lacking.mean() <= max(1.5 * TOLERATED, least)]

    def _best(self, candidates: Sequence[Candidate]) -> Candidate | None:
        def complexity(each: Candidate) -> tuple[bool, bool, float, float]:
            value = self._sign * each.means[self._problem.target].mean
            return (
                each.lacking.mean() > 1.5 * TOLERATED,
                isinstance(each.rule, Maximum),
                each.cost,
                -value,
            )

        best, target = None, self._problem.target
        for each in sorted(candidates, key=complexity):
            if best is None or self._beats(each.means[target], best.means[target]):
                best = each
        return best

    def _beats(self, first: Influence, second: Influence) -> bool:
        difference = (first - second).estimate("gain")
        return self._sign * difference.mean > _CLEAR_GAIN * difference.stderr

    def _usual(self, name: str) -> Estimate:
        """A variable's mean as things are."""
        causes = self._diagram.ancestors([name])
        columns = {
            n: c for n, c in self._plain.items() if n == name or (n in causes and not c.gaps.any())
        }
        cohort = Cohort(columns, (), self._seed)
        values = cohort.columns[name].values
        found = Influence.of_mean(values, cohort.split.weights, np.ones(len(values)))
        return cohort.for_all_rows(found).estimate(name)

    def _means(self, candidate: Candidate) -> dict[str, Estimate]:
        own = candidate.means
        return {
            name: own[name].estimate(name) if name in own else self._usual(name)
            for name in self._problem.constraints
        }

    def _holds(self, name: str, mean: float) -> bool:
        return not self._problem.constraints[name].excess(mean)

    def _is_feasible(self, candidate: Candidate) -> bool:
        return all(self._holds(name, mean.mean) for name, mean in self._means(candidate).items())

    def _advice(self, best: Candidate, doubts: Sequence[str], is_complete: bool) -> Advice:
        value = best.means[self._problem.target]
        gain = (value - best.usual).estimate("gain")
        return Advice(
            FrozenPolicy((best.rule,)),
            value.estimate(self._problem.target),
            replace(gain, mean=self._sign * gain.mean),
            self._means(best),
            doubts,
            is_complete,
            best,
        )

    def _doubts(self, best: Candidate) -> Iterator[str]:
        remedy = "Trials can show more, and estimate_effect with among asks about a subgroup."
        rows, rare = len(best.lacking), self._rare_levels(best)
        if (share := best.lacking.mean()) >= WORTH_A_WARNING:
            yield (
                f"The recommendation has little overlap: in {share_words(share, rows)}, like units "
                "hardly ever got its levels. For them its value is an extrapolation, which can be "
                f"further off than its error says. {remedy}"
            )
        elif rare:
            yield (
                f"There is little overlap for {and_list(rare, 4)}: like units hardly got it. The "
                f"recommendation keeps to what the observations support. {remedy}"
            )
        elif best.withheld >= 2 * TOLERATED:
            yield (
                f"There is little overlap for the levels that look best, in "
                f"{share_words(best.withheld, rows)}. The recommendation keeps to what the "
                f"observations support. {remedy}"
            )
        yield from self._of_the_unseen(best)
        is_worse = self._beats(best.usual, best.means[self._problem.target])
        if is_worse and all(self._holds(n, self._usual(n).mean) for n in self._problem.constraints):
            yield (
                "The recommendation does worse than what was done in the observations, which may "
                "have read other contexts, or used other levels. See its gain."
            )

    def _of_the_unseen(self, best: Candidate) -> Iterator[str]:
        problem, diagram, actions = self._problem, self._diagram, best.menu.levels.keys()
        yield from best.evidence.cohort.doubts()
        if causes := best.evidence.cohort.filled & diagram.ancestors(actions):
            yield (
                f"The gaps in {listing(in_order(causes))} were filled in, since the observed "
                f"levels of {listing(actions)} show no clear dependence on that. A weak one can "
                "bias the recommendation. To be sure, compare it with one from the complete rows."
            )
        for name, offered in best.menu.levels.items():
            domain = problem.actions[name]
            choices = domain.choices if isinstance(domain, Categorical) else ()
            if text_choices({name: domain}) and (
                unseen := [c for c in choices if c not in offered]
            ):
                yield (
                    f"The observations have little or no overlap for {listing(unseen)} as "
                    f"{name!r}, so that was not judged, and may be better. A trial would show."
                )
        between = (diagram.descendants(actions) - {*actions}) & diagram.ancestors([problem.target])
        for name in in_order(between & {*problem.contexts}):
            if later := [a for a in actions if name not in diagram.descendants([a])]:
                yield (
                    f"A policy from observations has one stage, so {listing(later)} cannot wait "
                    f"for {name!r}. Trials may find a better one that does."
                )
                break

    def _rare_levels(self, best: Candidate) -> list[str]:
        part, found = best.evidence.propensity.parts[0], []
        if isinstance(part, Choice):
            name, shares = part.column.name, (part.natural < part.least).mean(0)
            for level, number in zip(best.menu.levels[name], best.menu.numbers[name], strict=True):
                if (share := shares[part.position(number)]) >= WORTH_A_WARNING:
                    where = share_words(share, len(part.natural))
                    found.append(f"{name!r} = {level_words(level)} in {where}")
        return found

    def _trial_words(self, unjudged: Sequence[Names]) -> str:
        """The trial that settles most for its cost."""

        def worth(actions: Names) -> float:
            costs = self._problem.costs
            cost = sum(float(np.median(costs[name].amounts)) for name in actions)
            return sum(len(actions & other) / len(other) for other in unjudged) / (cost or 1e-9)

        actions = max(unjudged, key=worth)
        return (
            f"{self._faults[actions]} A trial that sets {listing(in_order(actions))} would help "
            "most; ask for one."
        )
