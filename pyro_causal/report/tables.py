"""The tables of a report. Every cell is plain text."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pyro_causal.checks import listing
from pyro_causal.dynamic.study import BaseDynamicStudy
from pyro_causal.estimate import Estimate
from pyro_causal.graph.scope import Scope, briefly, contexts_of
from pyro_causal.problem.domains import Categorical, Domain, Integer
from pyro_causal.problem.dynamic import DynamicProblem
from pyro_causal.problem.problem import Problem
from pyro_causal.report.findings import Findings, gain_of
from pyro_causal.study.view import view_of
from pyro_causal.wording import cell_words, counted, levels_words, shortened, to_precision

_MOST_ROWS, _MOST_COLUMNS, _UNKNOWN = 500, 6, "\N{EN DASH}"


@dataclass(frozen=True)
class Table:
    """If it `has_winner`, that is its first row."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    title: str = ""
    has_winner: bool = False


def policy_table(found: Findings) -> Table | None:
    if found.best is None or not contexts_of(found.best.scope):
        return None
    examples = view_of(found.study).examples(found.best)
    columns = [
        [f"{verb} {name}", *(shortened(cell_words(e[part][name]), 40) for e in examples)]
        for part, verb in (("seen", "If"), ("set", "Set"))
        for name in examples[0][part]
    ]
    source = "the observations" if found.best.gain else "trials"
    note = f"Examples of the policy, at contexts that {source} met."
    if len(columns) > _MOST_COLUMNS:
        return Table(["", *(f"Case {i + 1}" for i in range(len(examples)))], columns[::-1], note)
    headings, *rows = zip(*columns, strict=True)
    return Table(headings, rows, note)


def decisions_table(study: BaseDynamicStudy, steps: Sequence[Findings]) -> Table | None:
    rows = []
    for number, (levels, value) in enumerate(zip(study.decisions, study.values, strict=False)):
        baseline, direction = steps[number].baseline, study.problem.direction
        gain = gain_of(value, baseline, direction) if baseline and levels else None
        rows.append([str(number), levels_words(levels, 4), _cell(value), _cell(gain)])
    headings = "Step", "Set", f"Mean {study.problem.target}", "Gain over doing nothing"
    note = "Each step takes the earlier decisions as made. Brackets hold 95% intervals."
    return Table(headings, rows, note) if rows else None


def evidence_table(found: Findings, title: str = "") -> Table:
    study, problem = found.study, found.study.problem
    tallies, outcomes = view_of(study).tallies(), defaultdict[Scope, list[Any]](list)
    for record in view_of(study).completed:
        outcomes[record.scope].append(record.values[problem.target])
    means: dict[Scope, dict[str, Estimate]] = {}
    if outcomes and (found.best or found.is_infeasible):
        for best in view_of(study).appraisals():
            means[best.policy.scope] = {problem.target: best.value, **best.means}
    if found.best:
        means[found.best.scope] = {problem.target: found.best.value, **found.best.constraints}

    def rank(scope: Scope) -> tuple[bool, float]:
        mean = means[scope][problem.target].mean if scope in means else None
        worth = -math.inf if mean is None else mean if problem.direction == "maximize" else -mean
        return found.best is not None and scope == found.best.scope, worth

    searched = study.scopes
    scopes, rows = sorted(dict.fromkeys([*tallies, *searched, *means]), key=rank, reverse=True), []
    for scope in scopes[:_MOST_ROWS]:
        told, own = outcomes[scope], means.get(scope, {})
        failed = tallies[scope]["failed"] if scope in tallies else 0
        rows.append(
            [
                briefly(scope, 8),
                _cell(own.get(problem.target)),
                *(_constraint_cell(problem, name, own.get(name)) for name in problem.constraints),
                f"{len(told):,}" + (f" and {failed:,} failed" if failed else ""),
                f"{math.fsum(value / len(told) for value in told):.4g}" if told else _UNKNOWN,
            ]
        )
    bounded = (f"{name}, {bounds}" for name, bounds in problem.constraints.items())
    headings = (
        "Scope",
        f"Mean {problem.target} at its best",
        *bounded,
        "Trials",
        "Mean of its trials",
    )
    untried = sum(not outcomes[scope] for scope in searched)
    notes = [f"The method searches {counted(len(searched), 'scope')}"]
    notes += [f"{untried:,} of them without a complete trial"] if untried else []
    notes += [f"and only the first {_MOST_ROWS} are listed"] if len(scopes) > _MOST_ROWS else []
    return Table(headings, rows, f"{', '.join(notes)}.", title, found.best is not None)


def problem_table(problem: Problem | DynamicProblem) -> Table:
    rows = [[name, f"may be set to {_domain_words(d)}"] for name, d in problem.actions.items()]
    rows += [
        [name, f"must have a mean that is {ends}"] for name, ends in problem.constraints.items()
    ]
    rows += [[name, "is set in every trial"] for name in problem.required]
    rows += [[rule, "is a rule for the levels"] for rule in problem.rules]
    if isinstance(problem, DynamicProblem):
        rows += [[name, "may be read by a step's policy"] for name in problem.contexts]
    return Table(("Variable", "Role"), [[problem.target, f"is to be {problem.direction}d"], *rows])


def _domain_words(domain: Domain) -> str:
    if isinstance(domain, Categorical):
        return f"one of {listing(domain.choices)}"
    kind = "a whole number" if isinstance(domain, Integer) else "any number"
    is_stepped = domain.step != (1 if isinstance(domain, Integer) else None)
    steps = f", in steps of {domain.step:g}" if is_stepped else ""
    return f"{kind} from {domain.low:g} to {domain.high:g}{steps}"


def _cell(estimate: Estimate | None) -> str:
    if estimate is None or math.isnan(estimate.mean):
        return _UNKNOWN
    if not 0 < estimate.stderr < math.inf:
        return f"{estimate.mean:.4g}" + (" (no interval)" if estimate.stderr else "")
    mean, low, high = to_precision([estimate.mean, *estimate.interval(0.95)], estimate.stderr)
    return f"{mean} ({low}\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}{high})"


def _constraint_cell(problem: Problem, name: str, mean: Estimate | None) -> str:
    is_broken = mean is not None and problem.constraints[name].excess(mean.mean) > 0
    return _cell(mean) + (", not met" if is_broken else "")
