"""How much of the actions' domain the observations cover."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import nnls

from pyro_causal.acquisition.maximiser import spread_points
from pyro_causal.acquisition.space import ActionSpace
from pyro_causal.problem.domains import Categorical

_MOST_ROWS = 2000


def share_covered(space: ActionSpace, observations: Mapping[str, Sequence[Any]]) -> float:
    """The share of the domain that lies in the convex hull of the observed actions."""
    share, columns = 1.0, []
    for name, domain in space.domains.items():
        if not observations.get(name):
            continue
        values = observations[name][-_MOST_ROWS:]
        if isinstance(domain, Categorical):
            share *= len({*values} & {*domain.choices}) / len(domain.choices)
        else:
            is_log = domain.log
            rows = [{name: max(value, 1e-300) if is_log else value} for value in values]
            columns.append(tuple(space.only([name]).points(rows)[:, 0]))
    return share * _share_of_cube(tuple(columns)) if columns else share


@lru_cache(maxsize=1)
def _share_of_cube(columns: tuple[tuple[float, ...], ...]) -> float:
    """By testing evenly spread points, since the hull itself is too slow in many dimensions."""
    corners = np.array([*columns, np.ones(len(columns[0]))])
    points = spread_points(len(columns))
    points = np.column_stack([points + 0.5 / len(points), np.ones(len(points))])
    in_box = ((points >= corners.min(1)) & (points <= corners.max(1))).all(1)
    inside = (
        nnls(corners, point, maxiter=100 * corners.size)[1] < 1e-9 for point in points[in_box]
    )
    return sum(inside) / len(points)
