"""Values and scopes that a table or a command line can only spell as text."""

import re
from collections.abc import Mapping
from contextlib import suppress

from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.domains import Categorical, as_choice, holds
from pyro_causal.problem.values import Value

_VECTOR = re.compile(r"[(\[](.+,.+)[)\]]")


def choice_spelt(value: Value, domain: Categorical) -> Value:
    """The choice that `value` is, or else the only one that it spells in any letter case."""
    if holds(domain, value):
        return as_choice(domain, value)
    alike = [c for c in domain.choices if str(c).casefold() == str(value).casefold()]
    return alike[0] if len(alike) == 1 else value


def vector_spelt(text: str) -> tuple[float, ...] | None:
    with suppress(ValueError):
        if inside := _VECTOR.fullmatch(text):
            return tuple(map(float, inside[1].split(",")))
    return None


_NOTHING_SET = ("<observe only>", "observe only", "none", "<>")


def read_scope(text: str, names: Mapping[str, str]) -> Scope:
    """From "<X1 | C> <X2>" or "X, Z". `names` maps each spelling to its variable."""
    if text.strip().lower() in _NOTHING_SET and text.strip() not in names:
        return Scope()
    # Whole names are matched first, since a name may itself hold a comma or a bar.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    tokens = re.findall(rf"({known})(?=\s*(?:[<>|,;]|$))|([<>|])|([^<>|,;\s][^<>|,;]*)", text)
    scope: dict[str, list[str]] = {}
    contexts: list[str] = []
    is_context = False
    for name, mark, unknown in tokens:
        if mark:
            is_context = mark == "|"
            contexts = contexts if is_context else []
            continue
        variable = names[name or _respelt(unknown.strip(), names)]
        if is_context:
            contexts.append(variable)
        else:
            scope[variable] = contexts
    if not scope:
        raise CausalError(
            "The scope names no action. Write the variables that were set, such as 'X, Z' or "
            "'<X | C>', or 'none' if nothing was."
        )
    return Scope(scope)


def _respelt(text: str, names: Mapping[str, str]) -> str:
    alike = [name for name in names if name.casefold() == text.casefold()]
    if len(alike) != 1:
        require_known(text, names, "variable in the scope")
    return alike[0] if len(alike) == 1 else text
