"""Examples of a policy as a table for the terminal."""

from typing import Any

from pyro_causal.wording import cell_words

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
