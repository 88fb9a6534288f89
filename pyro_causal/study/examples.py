"""A policy at a few of the contexts that its trials met."""

from typing import TYPE_CHECKING, Any

from pyro_causal.graph.scope import contexts_of, in_order

if TYPE_CHECKING:
    from pyro_causal.study.recommendation import Recommendation
    from pyro_causal.study.study import Study

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)


def examples_of(study: "Study", best: "Recommendation") -> list[dict[str, Any]]:
    """Rows of what is `seen` and `set`. The contexts are spread over the range of the first."""
    names = in_order(contexts_of(best.scope))
    met = [
        tuple(record.values[name] for name in names)
        for record in study._history.completed
        if record.scope == best.scope
    ]
    distinct = sorted(set(met), key=lambda row: [(isinstance(v, str), v) for v in row])
    if len(distinct) > len(_QUANTILES) + 3:
        distinct = [distinct[int(share * len(distinct))] for share in _QUANTILES]
    contexts = [dict(zip(names, row, strict=True)) for row in distinct] if names else [{}]
    return [{"seen": seen, "set": best.act(seen)} for seen in contexts]
