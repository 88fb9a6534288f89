"""The levels of actions and contexts at which a study is drawn."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.scope import Scope, contexts_of, in_order
from pyro_causal.problem.domains import Categorical, Domain
from pyro_causal.problem.values import Value
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of

_MOST_CATEGORIES, _CONTEXT_LEVELS, _ACTION_LEVELS, _MOST_TRIALS = 12, 31, 61, 1000

Row = dict[str, Any]


def trials_in(study: BaseStudy, scope: Scope) -> list[Row]:
    """The values of the scope's trials that have its contexts; a sample, if they are many."""
    records = [record for record in view_of(study).trusted if record.scope == scope]
    records = [r for r in records if None not in map(r.values.get, contexts_of(scope))]
    kept = np.random.default_rng(0).permutation(len(records))[:_MOST_TRIALS]
    return [dict(records[index].values) for index in sorted(kept)]


def rows_behind(study: BaseStudy, best: Recommendation) -> list[Row]:
    """As `trials_in`, or the observations that it comes from."""
    if best.gain is None:
        return trials_in(study, best.scope)
    domains = {name: study.problem.actions[name] for name in best.scope}
    choices = {name: d for name, d in domains.items() if isinstance(d, Categorical)}
    return [
        dict(row)
        for row in view_of(study).rows_behind(best)
        if None not in map(row.get, contexts_of(best.scope).union(best.scope))
        and all(row[name] in domain.choices for name, domain in choices.items())
    ]


def typical(rows: Sequence[Row], names: Iterable[str]) -> Row:
    """The median of each number, and the commonest of each category. Trials have met them all."""
    found = {}
    for name in names:
        values = [row[name] for row in rows]
        is_text = any(isinstance(value, str) for value in values)
        found[name] = (
            Counter(values).most_common(1)[0][0] if is_text else sorted(values)[len(rows) // 2]
        )
    return found


def action_levels(domain: Domain) -> list[Value]:
    if isinstance(domain, Categorical):
        return list(domain.choices)
    space, units = ActionSpace({"": domain}), np.linspace(0, 1, _ACTION_LEVELS)
    return list(dict.fromkeys(space.values(unit)[""] for unit in units[:, None]))


def context_levels(values: Sequence[Any], domain: Domain | None) -> tuple[list[Any], bool]:
    """Levels across the `values` that trials met, and whether they are categories."""
    if isinstance(domain, Categorical) or isinstance(values[0], str | bool):
        common = [value for value, _ in Counter(values).most_common(_MOST_CATEGORIES)]
        order = in_order(map(str, common))
        return sorted(common, key=lambda value: order.index(str(value))), True
    if len(distinct := sorted(set(values))) <= _MOST_CATEGORIES:
        return distinct, False
    # A few wild values must not squeeze all the others together.
    low, high = np.quantile(distinct, [0.005, 0.995], method="nearest")
    return np.linspace(low, high, _CONTEXT_LEVELS).tolist(), False
