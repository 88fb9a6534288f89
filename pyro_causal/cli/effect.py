"""Estimate the mean under an intervention, or a difference, from observations."""

import argparse
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pyro_causal.cli.assignments import add_values_argument, read_assignments
from pyro_causal.cli.wording import estimate_json, estimate_words
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Domain
from pyro_causal.problem.dynamic import DynamicProblem, timed
from pyro_causal.study.recommendation import Recommendation
from pyro_causal.wording import and_list, level_words, levels_words, printable

_RANGE = re.compile(r"(.+=)\s*([-+.\de]*?)\.\.([-+.\de]*)\s*", re.IGNORECASE)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.toml", help="the file with the graph")
    parser.add_argument("table", metavar="TABLE", help="units that were left alone")
    add_values_argument(parser, "what to set")
    many: dict[str, Any] = {"action": "extend", "metavar": "NAME=VALUE"}
    parser.add_argument("--policy", metavar="FILE.json", help="or a policy saved by best --save")
    parser.add_argument(
        "--versus",
        nargs="*",
        help="subtract the mean under these levels; without any, the mean as things were",
        **many,
    )
    parser.add_argument("--versus-policy", metavar="FILE.json", help="or that under a saved policy")
    parser.add_argument(
        "--among",
        nargs="+",
        help="only the units that had these values; a range is LOW..HIGH, and a name may repeat",
        **many,
    )
    parser.add_argument("--cluster", metavar="COLUMN", help="which rows belong together")
    parser.add_argument(
        "--missing",
        choices=("weight", "refuse"),
        default="weight",
        help="what to do about empty cells; by default the complete rows stand in for all",
    )
    parser.add_argument("--outcome", metavar="NAME", help="default: the problem's target")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")


def compute(options: argparse.Namespace) -> dict[str, Any]:
    from pyro_causal.files.problems import read_problem

    problem = read_problem(options.problem)
    if len(getattr(problem, "graphs", ())) > 1:
        raise CausalError(
            f"{options.problem} lists rival graphs, and an effect depends on which is right. Run "
            "this with one graph at a time, and compare the answers."
        )
    target, domains, names = problem.target, problem.actions, problem.graph.nodes
    if isinstance(problem, DynamicProblem):
        target = timed(target, problem.steps - 1)
        domains = {timed(n, step): d for n, d in domains.items() for step in range(problem.steps)}
    levels = read_assignments(options.values, names, domains)
    if not levels and not options.policy:
        raise CausalError(f"Say what to set, as in {next(iter(domains))}=VALUE, or give --policy.")
    versus = None if options.versus is None else read_assignments(options.versus, names, domains)
    among = _conditions(options.among or (), names, domains)
    do = _intervention(levels or None, options.policy, "--policy")
    rival = _intervention(versus, options.versus_policy, "--versus-policy")
    from pyro_causal.data.estimation.effects import estimate_effect

    outcome = options.outcome or target
    estimate = estimate_effect(
        problem.graph,
        options.table,
        outcome,
        do,
        options.seed,
        versus=rival,
        among=among,
        cluster=options.cluster,
        missing=options.missing,
    )
    asked = {
        "policy": options.policy,
        "versus": versus,
        "versus_policy": options.versus_policy,
        "among": {name: _condition_json(own) for name, own in among.items()} or None,
    }
    asked = {key: value for key, value in asked.items() if value is not None}
    return {"outcome": outcome, "set": levels, **asked, "value": estimate_json(estimate)}


def _intervention(levels: Mapping[str, Any] | None, path: str | None, flag: str) -> Any:
    if path and levels is not None:
        raise CausalError(f"Both levels and {flag} are given for one intervention; keep one.")
    return Recommendation.load(path) if path else levels


def _conditions(
    words: Sequence[str], names: Collection[str], domains: Mapping[str, Domain]
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for word in words:
        if span := _RANGE.fullmatch(word):
            start, *texts = span.groups()
            ends = [read_assignments([start + (text or "0")], names, {}) for text in texts]
            (name,) = ends[0]
            own: Any = tuple(
                end[name] if text else None for end, text in zip(ends, texts, strict=True)
            )
        else:
            ((name, value),) = read_assignments([word], names, domains).items()
            own = [value]
        if name in found and tuple in (type(own), type(found[name])):
            raise CausalError(f"--among names {name!r} twice, once with a range; keep one.")
        found[name] = found[name] + own if name in found else own
    return found


def _condition_json(condition: Any) -> Any:
    is_range = isinstance(condition, tuple)
    return dict(zip(("low", "high"), condition, strict=True)) if is_range else condition


def _condition_words(name: str, condition: Any) -> str:
    if isinstance(condition, list):
        return f"{name} = {' or '.join(map(level_words, condition))}"
    ends = zip(("from", "up to"), condition.values(), strict=True)
    return " ".join(
        [name, *(f"{word} {level_words(end)}" for word, end in ends if end is not None)]
    )


def _deed(levels: Mapping[str, Any] | None, path: str | None) -> str:
    if path:
        return f"follow {printable(path)}"
    return f"set {levels_words(levels)}" if levels else "leave things as they were"


def describe(result: dict[str, Any]) -> str:
    subject = f"Mean of {result['outcome']}"
    condition = f"if you {_deed(result['set'], result.get('policy'))}"
    if "versus" in result or "versus_policy" in result:
        subject = f"Change in the mean of {result['outcome']}"
        condition += f" rather than {_deed(result.get('versus'), result.get('versus_policy'))}"
    if among := result.get("among"):
        condition += f", among units with {and_list(_condition_words(*c) for c in among.items())}"
    return f"{subject} {condition}: {estimate_words(result['value'])}"
