"""Values that are typed as NAME=VALUE."""

import argparse
import re
from collections.abc import Collection, Mapping, Sequence

from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Categorical, Domain
from pyro_causal.problem.values import Value
from pyro_causal.study.spellings import choice_spelt, vector_spelt
from pyro_causal.tables.numerals import in_ascii
from pyro_causal.tables.spellings import BOOLEANS, MISSING

_WHOLE = re.compile(r"[+-]?\d{1,300}")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")


def add_values_argument(parser: argparse.ArgumentParser, meaning: str) -> None:
    parser.add_argument("values", nargs="*", default=[], metavar="NAME=VALUE", help=meaning)


def read_assignments(
    words: Sequence[str],
    names: Collection[str],
    domains: Mapping[str, Domain],
    labelled: Collection[str] = (),
) -> dict[str, Value]:
    """The variables in `labelled` are known to hold text."""
    values: dict[str, Value] = {}
    for word in words:
        if "=" not in word.strip("="):
            raise CausalError(
                f"Cannot read {word!r}. Write NAME=VALUE with no space around the =, and put "
                "quotes around the whole if it has spaces."
            )
        # A name may itself hold an equals sign.
        starts = (name for name in names if word.startswith(f"{name}="))
        typed = max(starts, key=len, default=word.partition("=")[0])
        alike = [name for name in names if name.casefold() == typed.strip().casefold()]
        name = alike[0] if len(alike) == 1 else typed
        require_known(name, names, "variable")
        if name in values:
            raise CausalError(f"{name!r} is given twice; remove one.")
        text = word[len(typed) + 1 :].strip()
        values[name] = _value(name, text, domains.get(name), name in labelled)
    return values


def _value(name: str, text: str, domain: Domain | None, is_labelled: bool) -> Value:
    if isinstance(domain, Categorical) and (choice := choice_spelt(text, domain)) in domain.choices:
        return choice
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    if is_labelled and text.lower() != "nan":
        return text
    numeral = in_ascii(text)
    if _NUMBER.fullmatch(numeral):
        return int(numeral) if _WHOLE.fullmatch(numeral) else float(numeral)
    if _STARTS_AS_NUMBER.match(numeral):
        # Taken for a category, 1,5 or 20kg would quietly spoil the study.
        raise CausalError(
            f"The value of {name!r} is {text!r}, which is not quite a number. Use a decimal point, "
            f"with no unit or thousands mark; or, if it is a label, write \"{name}='{text}'\"."
        )
    if text.lower() in MISSING:
        return float("nan")
    return BOOLEANS.get(text.lower(), vector_spelt(text) or text)
