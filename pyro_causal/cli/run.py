"""Optimise a simulated problem, and print the best policy."""

import argparse
import math
import sys
from typing import TYPE_CHECKING, Any

from pyro_causal.checks import as_count
from pyro_causal.cli.loading import add_problem_argument, load_problem
from pyro_causal.cli.scopes import as_json
from pyro_causal.graph.scope import Scope, contexts_of, in_order

if TYPE_CHECKING:
    from pyro_causal.study.recommendation import Recommendation
    from pyro_causal.study.study import Study

_QUANTILES = (0.1, 0.3, 0.5, 0.7, 0.9)
_WIDEST_TABLE = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_problem_argument(parser)
    parser.add_argument("--trials", type=int, default=200, metavar="N", help="default: 200")
    parser.add_argument("--seed", type=int, metavar="S", help="default: a random one, printed")
    parser.add_argument(
        "--method", default="auto", help="auto (default), coca, cobo, cbo, bo or random"
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    trials = as_count(options.trials, "--trials")
    problem = load_problem(options.problem)
    from pyro_causal.study.simulation import optimize

    study = optimize(
        problem, trials, progress=sys.stderr.isatty(), method=options.method, seed=options.seed
    )
    best = study.recommend()
    has_error = math.isfinite(best.value.stderr)
    return {
        "target": problem.target,
        "direction": problem.direction,
        "method": options.method,
        "trials": trials,
        "seed": study.seed,
        "scope": as_json(best.scope),
        "value": {
            "mean": best.value.mean,
            "stderr": best.value.stderr if has_error else None,
            "interval": best.value.interval(0.95) if has_error else None,
        },
        "policy": [{"seen": seen, "set": best.act(seen)} for seen in _examples(study, best)],
    }


def describe(result: dict[str, Any]) -> str:
    value = result["value"]
    interval = "too few trials for an interval"
    mean = f"{value['mean']:.4g}"
    if value["interval"]:
        mean, low, high = _to_precision([value["mean"], *value["interval"]], value["stderr"])
        interval = f"95% interval {low} to {high}"
    lines = [
        f"Best scope: {Scope(result['scope'])}",
        f"Mean of {result['target']}: {mean} ({interval})",
        f"From {result['trials']} trials of method {result['method']}, seed {result['seed']}",
        "",
    ]
    if not result["scope"]:
        return "\n".join([*lines, "Leave the system alone."])
    return "\n".join(lines + _table(result["policy"]))


def _examples(study: "Study", best: "Recommendation") -> list[dict[str, Any]]:
    """Contexts that the scope's trials really met, spread over the range of the first."""
    names = in_order(contexts_of(best.scope))
    met = [
        tuple(record.values[name] for name in names)
        for record in study._history.completed
        if record.scope == best.scope
    ]
    distinct = sorted(set(met), key=lambda row: [(isinstance(v, str), v) for v in row])
    if len(distinct) > len(_QUANTILES) + 3:
        distinct = [distinct[int(share * len(distinct))] for share in _QUANTILES]
    return [dict(zip(names, row, strict=True)) for row in distinct]


def _table(policy: list[dict[str, Any]]) -> list[str]:
    """A column for each variable, or a row if there are too many for that."""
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
    return f"{value:#.4g}".rstrip(".") if isinstance(value, float) else str(value)


def _to_precision(numbers: list[float], error: float) -> list[str]:
    """The numbers, down to the second digit of their error."""
    size = max(map(abs, numbers))
    digits = (
        2 + math.floor(math.log10(size)) - math.floor(math.log10(error)) if error and size else 4
    )
    return [f"{number:#.{min(max(digits, 3), 15)}g}".rstrip(".") for number in numbers]
