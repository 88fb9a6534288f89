"""The statistics that people write under a table, by their usual labels."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_SPELLINGS = {
    "mean": "mean|means|average|avg|ave|av|mittelwert|mittel|mw|durchschnitt|moyenne|media|"
    "promedio|gemiddelde|平均|平均值",
    "sd": "sd|s d|s|std|st ?dev[ap]?(?: [sp])?|std ?dev(?:iation)?|stand dev|standard dev|"
    "standard deviation|sigma|\u03c3|stabw(?: [sn])?|standardabweichung|ecart type|desvest|"
    "desviacion (?:estandar|tipica)|desvio padrao|dev st|標準偏差|标准差",
    "se": "se|s e|sem|s e m|std? ?err(?:or)?|standard error(?: of (?:the )?mean)?|standardfehler",
    "variance": "variance|var(?: [sp])?|varianz",
    "cv": "cv|c v|rsd|coefficient of variation|vk",
    "sum": "sum|totals?|sub ?total|summe|gesamt|somme|suma|totale|合計|合计",
    "n": "n|count|sample size|anzahl",
    "median": "median|mediane|mediana",
    "min": "min|minimum",
    "max": "max|maximum",
    "range": "range",
    # These vary too much in their definitions to be checked.
    "other": "mode|iqr|q[13]|(?:25|50|75)|(?:95 )?ci(?: 95)?|summary|statistics",
}
_LABEL = re.compile("|".join(f"(?P<{name}>{words})" for name, words in _SPELLINGS.items()))
_QUALIFIER = re.compile(r"^(?:grand|overall|column|arithmetic) | (?:value|of all)$")
_REMARK = re.compile(r"\(.*\)|\[.*\]|(?:±|\+/?-|=).*")
_IN_A_PHRASE = re.compile(r"\b(?:mean|average|avg|median|total|sum|stdev|sd|sem)\b")
_LONGEST_LABEL = 40

# Ways to compute each from an array. A total row often has a mean under some columns.
FORMULAS: dict[str, Callable[[Any], tuple[float, ...]]] = {
    "mean": lambda x: (x.mean(),),
    "sd": lambda x: (x.std(ddof=1), x.std()),
    "se": lambda x: (x.std(ddof=1) / len(x) ** 0.5, x.std() / len(x) ** 0.5),
    "variance": lambda x: (x.var(ddof=1), x.var()),
    "cv": lambda x: tuple(scale * x.std(ddof=d) / x.mean() for scale in (1, 100) for d in (0, 1)),
    "sum": lambda x: (x.sum(), x.mean()),
    "n": lambda x: (len(x),),
    "median": lambda x: (np.median(x),),
    "min": lambda x: (x.min(),),
    "max": lambda x: (x.max(),),
    "range": lambda x: (x.max() - x.min(),),
    "other": lambda x: (),
    "unlabelled": lambda x: (x.mean(), x.sum(), x.std(ddof=1), x.std()),
}


class Statistic(NamedTuple):
    """It `is_plain` unless its label is as likely to name a sample, as N, SE and Total RNA are."""

    name: str
    is_plain: bool


def statistic_of(label: str) -> Statistic | None:
    if len(label) > _LONGEST_LABEL:
        return None
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()
    words = _QUALIFIER.sub("", " ".join(re.findall(r"[^\W_]+", _REMARK.sub("", letters))))
    if words.isdigit() and not label.strip().endswith("%"):
        return None
    if found := _LABEL.fullmatch(words):
        name = str(found.lastgroup)
        is_long = len(words) > 3 and name not in ("min", "max", "range", "other")
        return Statistic(name, is_long or words in ("avg", "sum", "std"))
    if found := _IN_A_PHRASE.search(words):
        return Statistic(next(n for n, w in _SPELLINGS.items() if re.fullmatch(w, found[0])), False)
    return None
