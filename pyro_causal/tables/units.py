"""Units of measurement in a header. They are passed over, and nothing is converted."""

import re

_BASE = "g|m|l|L|s|M|mol|Pa|bar|V|A|W|J|Hz|N|U|Da|S|eV|cal"
_OTHER = (
    "%|‰|(?:[°º] ?|deg ?)[CF]|°|C|K|h|hrs?|hours?|min|sec|d|days?|weeks?|years?|ha|t|rpm|ppm|ppb|"
    r"psi|atm|wt%|mol%|v|w|eq|equiv|IU|AU|a\.u\.|OD[0-9]*|RFU|RLU|CFU|cells|EUR|USD|[€$£]"
)
_SIMPLE = rf"(?:[pnuµμmcdhkMG]?(?:{_BASE})|{_OTHER})(?:\^?[-\u2212]?[1-3]|[²³])?"
_UNIT = re.compile(rf"{_SIMPLE}(?:[/ ·*_]{_SIMPLE}){{0,3}}")
_BRACKETED = re.compile(r"\((?:[^()]|\([^()]*\))+\)|\[[^\[\]]+\]")
_JOINT = re.compile(r" ?[/,] ?| in | |_")
# "Yield (SD)" and "Yield[t-1]" are other quantities than Yield.
_NO_UNIT = re.compile(
    r"\b(?:s\.?d|s\.?e\.?m?|std?\.? ?(?:dev|err)?|cv|rsd|ci|err|error|deviation|variance|"
    r"uncertainty|t ?[-+] ?[0-9]+)\b|±",
    re.IGNORECASE,
)
_LONGEST_UNIT = 40


def without_unit(heading: str) -> list[str]:
    """The names that `heading` may be with a unit, the longest first."""
    names = []
    for start in range(len(heading) - 1, max(0, len(heading) - _LONGEST_UNIT), -1):
        name, rest = heading[:start], heading[start:]
        if joint := _JOINT.match(rest):
            unit = rest[joint.end() :]
            # "Plot A" and "Temp_min" are names in their own right.
            is_suffix = joint[0] in " _" and (unit == "min" or (len(unit) == 1 and unit.isalpha()))
            if _UNIT.fullmatch(unit) and not is_suffix:
                names.append(name)
        elif _BRACKETED.fullmatch(rest) and not _NO_UNIT.search(rest):
            names.append(name.rstrip(" _"))
    return names


def is_unit(cell: object) -> bool:
    text = cell.strip() if isinstance(cell, str) else ""
    return bool(_UNIT.fullmatch(text) or (_BRACKETED.fullmatch(text) and _is_wordy(text)))


def _is_wordy(bracketed: str) -> bool:
    """Whether it is not a number or a vector, such as (1.5) or [1, 2]."""
    return not re.fullmatch(r"(?:[-+0-9eE.,; ]|nan|inf)+", bracketed[1:-1])
