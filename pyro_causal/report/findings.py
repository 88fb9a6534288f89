"""What one study, or one step of a dynamic one, has found."""

import math
import warnings
from dataclasses import dataclass, field

import numpy as np

from pyro_causal.errors import CausalError, CausalWarning, Infeasible
from pyro_causal.estimate import Estimate
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of


@dataclass(frozen=True)
class Baseline:
    """The target's mean when nothing is set, and the number of rows of each kind behind it."""

    value: Estimate
    observations: int
    trials: int


@dataclass(frozen=True)
class Findings:
    """Without a `best`, `obstacle` says why. `cautions` are the warnings that came with it."""

    study: BaseStudy
    baseline: Baseline | None
    best: Recommendation | None = None
    obstacle: CausalError | None = None
    cautions: list[str] = field(default_factory=list)

    @property
    def is_infeasible(self) -> bool:
        return isinstance(self.obstacle, Infeasible)


def findings_of(study: BaseStudy) -> Findings:
    baseline = _baseline(study)
    if not view_of(study).has_data:
        return Findings(study, baseline)
    # A method that cannot be built is an error, and not a finding.
    view_of(study).require_method()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CausalWarning)
        try:
            best = study.recommend()
        except CausalError as error:
            return Findings(study, baseline, obstacle=error)
    cautions = [str(w.message) for w in caught if issubclass(w.category, CausalWarning)]
    return Findings(study, baseline, best, cautions=cautions)


def gain_of(value: Estimate, baseline: Baseline, direction: str) -> Estimate:
    """Positive if `value` is better. The two errors count as independent."""
    difference = value.mean - baseline.value.mean
    stderr = math.hypot(value.stderr, baseline.value.stderr)
    return Estimate(difference if direction == "maximize" else -difference, stderr)


def _baseline(study: BaseStudy) -> Baseline | None:
    from scipy.stats import t

    target = study.problem.target
    # A dynamic step's ledger has none: its observations never met the earlier decisions.
    observed = [v for v in view_of(study).observations.get(target, ()) if v is not None]
    idle = [record for record in view_of(study).trusted if not record.scope]
    values = np.array([*observed, *(record.values[target] for record in idle)], dtype=float)
    if not len(values):
        return None
    units = np.array([1] * len(observed) + [record.samples for record in idle], dtype=float)
    mean, stderr, freedom = float(np.average(values, weights=units)), math.inf, len(values) - 1
    if freedom:
        spread = math.hypot(*np.sqrt(units / freedom) * (values - mean))
        # Widened, so that a normal interval from few rows covers as Student's does.
        stderr = spread / math.sqrt(units.sum()) * float(t.ppf(0.975, freedom)) / 1.959964
    return Baseline(Estimate(mean, stderr, name=target), len(observed), len(idle))
