"""Labels that differ only in letter case, such as TB and tb, which are one label."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import Any

from pyro_causal.checks import listing
from pyro_causal.errors import warn


def label_spelt(text: str, labels: Collection[object]) -> str | None:
    """The one of `labels` that `text` is, or else the only one that it spells in another case."""
    if text in labels:
        return text
    alike = [label for label in labels if isinstance(label, str) and _key(label) == _key(text)]
    return alike[0] if len(alike) == 1 else None


def in_one_case(name: str, series: Any, choices: Collection[object] = ()) -> Any:
    """A pandas Series with each label spelt as among `choices`, or else as in most rows."""
    # The categories of a categorical column were declared to differ, as choices are.
    if series.dtype.kind != "O" or series.dtype.name == "category":
        return series
    cells = series.tolist()
    counts = Counter(cell for cell in cells if isinstance(cell, str))
    groups = defaultdict(list)
    for label, _ in counts.most_common():
        groups[_key(label)].append(label)
    declared = {_key(choice) for choice in choices if isinstance(choice, str)}
    respelt, merged = dict[str, str](), []
    for key, spellings in groups.items():
        if key in declared:
            respelt |= {each: label_spelt(each, choices) or each for each in spellings}
        # Where only case tells the rows apart, as with AA, Aa and aa, it is meant to.
        elif len(spellings) > 1 and len(groups) > 1:
            respelt |= dict.fromkeys(spellings, spellings[0])
            merged += spellings[1:]
    if merged:
        warn(
            f"The column {name!r} has labels that differ only in case, so {listing(merged)} is "
            f"read as {listing(respelt[label] for label in merged)}. Spell them alike, or rename "
            "one if they are different things."
        )
    if all(old == new for old, new in respelt.items()):
        return series
    cells = [respelt.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]
    return type(series)(cells, series.index, series.dtype, series.name)


def _key(label: str) -> str:
    # An accent may be stored in its letter or after it, and looks the same.
    return unicodedata.normalize("NFC", label).casefold()
