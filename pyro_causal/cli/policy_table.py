"""A policy at a few of the contexts that its trials met."""

from typing import TYPE_CHECKING, Any

from pyro_causal.cli.wording import printable
from pyro_causal.graph.scope import contexts_of, in_order

if TYPE_CHECKING:
    from pyro_causal.study.recommendation import Recommendation
    from pyro_causal.study.study import Study

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_WIDEST_TABLE = 100


def policy_json(study: "Study", best: "Recommendation") -> list[dict[str, Any]]:
    """The contexts are spread over the range of the first."""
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


def policy_lines(policy: list[dict[str, Any]]) -> list[str]:
    """A column for each variable, or a row if there are too many for that."""
    if not policy[0]["set"]:
        return ["Leave the system alone."]
    columns = [
        [f"{verb} {name}", *(_cell(example[part][name]) for example in policy)]
        for part, verb in (("seen", "see"), ("set", "set"))
        for name in policy[0][part]
    ]
    lines = _aligned(columns)
    if len(lines[0]) > _WIDEST_TABLE:
        lines = _aligned([list(row) for row in zip(*columns, strict=True)])
    return lines


def _aligned(columns: list[list[str]]) -> list[str]:
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return ["  " + "   ".join(row) for row in zip(*padded, strict=True)]


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_cell, value))}]"
    return f"{value:#.4g}".rstrip(".") if isinstance(value, float) else printable(str(value))
