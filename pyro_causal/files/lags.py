"""Repeating edges such as `X[t-1] -> X[t]` at every step of a dynamic problem."""

import re

from pyro_causal.errors import CausalError
from pyro_causal.files.drawing import MOST_NODES, Drawing
from pyro_causal.files.tokens import LAG
from pyro_causal.problem.dynamic import timed

_LAGGED = re.compile(rf"(.+){LAG}")


def unrolled(drawing: Drawing, steps: int | None) -> Drawing:
    """`drawing`, with `X[t]` as `X_0`, `X_1` and so on. Edges from before step 0 are left out."""
    lagged = {name: found for name in drawing.nodes if (found := _LAGGED.fullmatch(name))}
    if not lagged:
        return drawing
    if steps is None:
        raise CausalError(f"{next(iter(lagged))!r} changes over time. Add a key such as steps = 3.")

    def name_at(name: str, step: int) -> str | None:
        if name not in lagged:
            return name
        own = step - int(lagged[name][2] or 0)
        return timed(lagged[name][1], own) if own >= 0 else None

    result = Drawing()
    # More steps than this cannot each have a variable, which the problem will say.
    for step in range(min(steps, MOST_NODES + 1)):
        for name, latent in drawing.nodes.items():
            if own := name_at(name, step):
                result.add_node(own, {"latent": latent})
        for first, arrow, second in drawing.edges:
            ends = name_at(first, step), name_at(second, step)
            if ends[0] and ends[1] and (not step or first in lagged or second in lagged):
                result.add_edge(ends[0], arrow, ends[1])
    return result
