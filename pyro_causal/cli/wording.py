"""Results as JSON, in words and in tables, and the library's remedies as commands."""

import math
import re
from collections.abc import Mapping
from typing import Any

from pyro_causal.estimate import Estimate
from pyro_causal.wording import and_list, cell_words, level_words, mean_words, printable


def strict(result: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(result, dict):
        return {key: strict(value) for key, value in result.items()}
    if isinstance(result, list | tuple):
        return [strict(item) for item in result]
    return None if isinstance(result, float) and not math.isfinite(result) else result


def estimate_json(estimate: Estimate) -> dict[str, Any]:
    has_error = math.isfinite(estimate.stderr)
    return {
        "mean": estimate.mean,
        "stderr": estimate.stderr if has_error else None,
        "interval": estimate.interval(0.95) if has_error else None,
    }


def decision_json(decision: Mapping[str, Any]) -> dict[str, Any]:
    """An action that follows a policy has its contexts in place of a level."""
    return {n: {"contexts": list(v.contexts)} if callable(v) else v for n, v in decision.items()}


def decision_words(decision: Mapping[str, Any]) -> str:
    return and_list(
        f"{name} according to {and_list(map(printable, level['contexts']))}"
        if isinstance(level, dict)
        else f"{name} = {level_words(level)}"
        for name, level in decision.items()
    )


def estimate_words(value: Mapping[str, Any]) -> str:
    return mean_words(value["mean"], value["stderr"], value["interval"])


_COMMANDS = {
    "Call recommend(), or raise study.budget.": "Use the command best, or raise it with budget.",
    "call fail(trial)": "use the command fail",
    "Call act first": "Use the command act first",
    "Read study.decisions": "See the decisions with the command status",
    "Look at study.decisions": "Look at the command status",
    "or pass repair=False": "and give it to the command revise",
    "Pass prior= to": "Give --prior to",
    "Pass observations=,": "Give --observations,",
    "Pass the method again, as in": "Do this from Python, with",
    "use Study.ask and Study.tell": "use the commands new, ask and tell",
}


def in_commands(message: str) -> str:
    for in_python, in_terminal in _COMMANDS.items():
        message = message.replace(in_python, in_terminal)
    return message


_WIDEST_TABLE = 100


def policy_lines(policy: list[dict[str, Any]]) -> list[str]:
    """A column for each variable, or a row if there are too many for that."""
    if not policy[0]["set"]:
        return ["Leave the system alone."]
    columns = [
        [f"{verb} {name}", *(cell_words(example[part][name]) for example in policy)]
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


# A password may hold any sign, so these take as much as could be one.
_BEFORE_HOST = re.compile(r"(:/+[^\s:/]{0,200}:)(?!password@host/)[^\n]{1,1000}@")
_WITHOUT_SCHEME = re.compile(r"""(?<![^\s'"=])([\w.-]{2,200}:)(?!/)\S{1,1000}@""")
_AS_OPTION = re.compile(
    r"""((?:password|passwd|pwd) ?= ?)(?:'[^'\n]*'|"[^"\n]*"|\S+?(?=['"]?[.,:]?(?:\s|$)))""",
    re.IGNORECASE,
)


def without_passwords(message: str) -> str:
    """A URL that was typed in the wrong place is repeated by whatever refuses it."""
    # Options go first, since an @ in one would pass for the end of a password before the host.
    message = _AS_OPTION.sub(r"\1***", message)
    return _WITHOUT_SCHEME.sub(r"\1***@", _BEFORE_HOST.sub(r"\1***@", message))
