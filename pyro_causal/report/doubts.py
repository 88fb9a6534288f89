"""Reasons to distrust a recommendation, each with its remedy."""

from collections.abc import Iterator
from statistics import pstdev
from typing import cast

import numpy as np
import pandas as pd
from scipy.stats import binom

from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.graph.scope import contexts_of
from pyro_causal.plots.levels import rows_behind, trials_in
from pyro_causal.problem.domains import Categorical, Integer
from pyro_causal.report.findings import Findings
from pyro_causal.report.learned import target_residuals
from pyro_causal.search.base import Residual
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of
from pyro_causal.wording import and_list, counted

_FEWEST_TRIALS, _CONTEXTS_CHECKED = 10, 100
# An error is wild beyond this many of its own deviations, and this share of the target's.
_WILD, _MATERIAL = 5.0, 0.5
# 95% intervals that miss this often are still of use.
_TOLERATED_MISSES, _FALSE_ALARMS = 0.1, 0.01
_NEAR_A_BOUND, _SHARE_ON_A_BOUND, _SHARE_FAILED = 0.005, 0.25, 0.2


def doubts_about(found: Findings) -> list[str]:
    study, best, view = found.study, found.best, view_of(found.study)
    records = view.records
    doubts = list(found.cautions)
    if found.is_infeasible:
        doubts.append("The constraints are not met. The evidence shows how near each scope comes.")
    if best is not None:
        doubts += [*(() if best.gain else _poor_fit(study, best)), *_on_bounds(study, best)]
    failed = sum(record.state == "failed" for record in records)
    if view.completed and failed > _SHARE_FAILED * len(records):
        doubts.append(
            f"{failed:,} of {counted(len(records), 'trial')} failed. All values describe only "
            "those that gave an outcome."
        )
    if view.domain_warnings and view.is_pruned:
        doubts += view.domain_warnings
    return doubts


def _poor_fit(study: BaseStudy, best: Recommendation) -> Iterator[str]:
    misses, target = view_of(study).residuals(best.scope), study.problem.target
    count = len(misses) or len(trials_in(study, best.scope))
    # Where the mechanisms have the say, the errors of the scope's own model show nothing.
    if count >= _FEWEST_TRIALS and view_of(study).own_weight(best.scope) < 0.5:
        misses = target_residuals(study, best.scope)
        misses = misses if len(misses) >= _FEWEST_TRIALS else []
    if count < _FEWEST_TRIALS:
        yield (
            f"The recommendation rests on {counted(count, 'trial')}, too few to check the "
            "surrogate's fit. Run more trials."
        )
    elif misses:
        spread = pstdev(cast(float, miss.record.values[target]) for miss in misses)
        if spread:
            yield from _poor_predictions(misses, spread, target)


def _poor_predictions(misses: list[Residual], spread: float, target: str) -> Iterator[str]:
    errors, deviations = np.abs([(miss.error, miss.deviation) for miss in misses]).T / spread
    if np.mean(errors**2) >= 1:
        yield (
            f"The surrogate fits poorly: it predicts a held-out trial's {target} no better than "
            "their average does. The trials are too few or too noisy to show the actions' effect; "
            "run more."
        )
    outside = int(np.sum((errors > 1.96 * deviations) & (errors > _MATERIAL / 10)))
    if binom.sf(outside - 1, len(misses), _TOLERATED_MISSES) < _FALSE_ALARMS:
        yield (
            f"The surrogate fits poorly: {outside:,} of {len(misses):,} held-out trials lie "
            "outside its 95% intervals. Look for a cause that the graph lacks, or for a change "
            "in the system or in how it is measured."
        )
    wild = [i for i in np.argsort(-errors) if errors[i] > max(_WILD * deviations[i], _MATERIAL)]
    if wild:
        numbers = and_list((misses[i].record.number for i in wild), 5)
        yield (
            f"The surrogate fits poorly at trial{'s' * (len(wild) > 1)} {numbers}: {target} lies "
            "far from what the other trials predict. Correct any value that was mistyped."
        )


def _on_bounds(study: BaseStudy, best: Recommendation) -> Iterator[str]:
    if not best.scope:
        return
    if contexts_of(best.scope):
        met = pd.DataFrame(rows_behind(study, best)[-_CONTEXTS_CHECKED:])
        decisions = best.act(met).to_dict("records")
    else:
        decisions = [best.act()]
    for name in best.scope:
        domain = study.problem.actions[name]
        # With two levels, whichever is chosen lies on a bound.
        if isinstance(domain, Categorical) or (
            isinstance(domain, Integer) and domain.high - domain.low < 2
        ):
            continue
        space = ActionSpace({name: domain})
        units = space.points(decisions)[:, 0]
        for side, bound in (("lower", domain.low), ("upper", domain.high)):
            share = np.mean(np.abs(units - space.points([{name: bound}])[0, 0]) < _NEAR_A_BOUND)
            if share >= _SHARE_ON_A_BOUND:
                where = f" in {share:.0%} of contexts" if best.scope[name] else ""
                yield (
                    f"The best {name} lies on its {side} bound, {bound:g}{where and ','}{where}. "
                    "If the domain can be widened, better levels may lie beyond it."
                )
