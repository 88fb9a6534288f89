"""A TOML document, and checks of the types of its values."""

import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError
from pyro_causal.files.text import read_text

_Kind = TypeVar("_Kind")
_POSITION = re.compile(r" \(at (?:line ([0-9]+), column [0-9]+|end of document)\)")
_INDENT = re.compile(r"(?m)^[^\S\n]+")
# The parser's time and memory grow with the square of this.
MOST_KEY_PARTS = 16
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
_NEXT_PART = rf"[ \t]*+\.[ \t]*+{_PART}"
# Comments and long strings are matched so that the dots in them are passed over.
_KEY = re.compile(
    r'#.*|"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}|'
    r"'{3}(?:[^']|'(?!''))*+'{0,5}|"
    rf"{_PART}(?:{_NEXT_PART}){{0,{MOST_KEY_PARTS - 1}}}+(?P<surplus>{_NEXT_PART})?"
)
_REMEDIES = {
    r"[“”„\u2018\u2019]": 'Replace the curly quotes by straight ones (").',
    r"[\xa0\u202f\u200b\u3000]": "Replace the non-breaking or invisible space by a plain one.",
    r"\u2212|\u2013": "Write the minus sign as a plain hyphen.",
    r"\\": "Write / in a path, since a backslash starts an escape.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?([0-9]+,[0-9]|\.[0-9])": "Write a number with a point between digits, as in 0.5.",
    r"^\s*[^\"'#=]*[^\0-\x7f][^\"'=]*=": "Put a key with accents between quotes.",
}
_REMEDY = (
    "Write key = value once for each key, with text and unusual keys between quotes, commas "
    "between items, and every bracket closed."
)


def read_document(path: Path) -> dict[str, Any]:
    # Text pasted from a web page is often indented with non-breaking spaces.
    text = _INDENT.sub(" ", read_text(path))
    if key := next((key for key in _KEY.finditer(text) if key["surplus"]), None):
        number = text.count("\n", 0, key.start()) + 1
        raise CausalError(
            f"{path}, line {number}: a key has more than the limit of {MOST_KEY_PARTS} dotted "
            "parts. Put quotes around a name that has dots in it."
        )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        lines, position = text.rstrip("\n").split("\n"), _POSITION.search(str(error))
        number = min(int(position[1]), len(lines)) if position and position[1] else len(lines)
        line, cause = lines[number - 1].strip()[:100], _POSITION.sub("", str(error))
        remedy = next((fix for sign, fix in _REMEDIES.items() if re.search(sign, line)), _REMEDY)
        raise CausalError(f"{path}, line {number}: {cause} in {line!r}. {remedy}") from None
    except (RecursionError, ValueError):
        raise CausalError(
            f"{path} has brackets nested too deeply, or too long a number. Simplify it."
        ) from None


def expect(value: object, kind: type[_Kind], key: str, example: str) -> _Kind:
    if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
        raise wrong_type(value, key, example)
    return value


def as_number(value: object, key: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise wrong_type(value, key, "a number without quotes, such as 0.5")
    return value


def as_texts(value: object, key: str, example: str) -> list[str]:
    return [expect(item, str, key, example) for item in expect(value, list, key, example)]


def check_keys(table: dict[str, Any], required: Collection[str], optional: Collection[str]) -> None:
    for key in table:
        require_known(key, [*required, *optional], "key")
    for key in required:
        if key not in table:
            raise CausalError(f"The key {key!r} is missing. Add it.")


def wrong_type(value: object, key: str, example: str) -> CausalError:
    return CausalError(f"{key} cannot hold {repr(value)[:100]}. Write {example}.")
