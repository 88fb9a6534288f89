"""Effects that the graph identifies, but by a formula that no network of mechanisms runs."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pyro_causal.acquisition.maximiser import spread_points
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.errors import CausalError, CausalWarning
from pyro_causal.gp.covariance import covariance_of
from pyro_causal.gp.fitting import fit, regression_for
from pyro_causal.gp.kernels import default_kernel
from pyro_causal.gp.regression import CachedGP
from pyro_causal.gp.transforms import RewardScale
from pyro_causal.graph.causal_graph import from_diagram
from pyro_causal.graph.diagram import Diagram
from pyro_causal.problem.values import Value

_LEVELS_AN_ACTION, _MOST_LEVELS = 8, 24


def tabulate(
    diagram: Diagram,
    observations: Mapping[str, Sequence[Value]],
    outcome: str,
    space: ActionSpace,
    scale: RewardScale,
) -> CachedGP | None:
    """A smooth curve through `estimate_effect` at a few levels, or None if it has no answer.

    Its inputs are the features of `space`, and its outputs are rewards.
    """
    import pandas as pd

    from pyro_causal.data.estimation.effects import estimate_effect

    count = min(_MOST_LEVELS, _LEVELS_AN_ACTION * space.size)
    points = space.snap(spread_points(space.size)[:count] + 0.5 / count)
    graph, table = from_diagram(diagram), pd.DataFrame(observations)
    try:
        with warnings.catch_warnings():
            # Levels outside the data are expected here, and get wide errors.
            warnings.simplefilter("ignore", CausalWarning)
            found = [estimate_effect(graph, table, outcome, space.values(p), 0) for p in points]
    except CausalError:
        return None
    means, errors = scale.rewards(np.array([(e.mean, e.stderr) for e in found])).T
    inputs = space.features(points)
    covariance = covariance_of(partial(default_kernel, inputs.shape[1]), inputs.shape[1])
    tuned = fit(inputs, means, covariance).gp
    return regression_for(inputs, means, tuned.covariance, 1.0, tuned.noise_variance + errors**2)
