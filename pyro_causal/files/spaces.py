"""Telling a name with spaces, such as Soil moisture, from several names in a row.

In DOT and dagitty a space separates names. In bare edges, it usually does not.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import chain
from typing import NamedTuple

from pyro_causal.files.drawing import MOST_NODES
from pyro_causal.files.tokens import LAG, Token

_HEADER = re.compile(r"(?:strict )?(?:(?:di)?graph|p?dag|mag|pag)(?: \S+)? \{", re.IGNORECASE)
_SYMBOL = re.compile(rf"[^\W\d][\d_]*(?:{LAG})?")


class _Run(NamedTuple):
    """Words in a row on one line. `arrows` counts those of its two sides that have one."""

    start: int
    words: tuple[str, ...]
    arrows: int
    is_marked: bool
    is_in_braces: bool
    is_in_list: bool


def with_whole_names(found: Iterator[Token]) -> tuple[Iterator[Token], list[str]]:
    """The tokens with each name as one, and a warning if the reading may be wrong."""
    listed = _listed(found)
    start = " ".join("_" if token.kind == "quoted" else token.text for token in listed[:4])
    is_bare = not _HEADER.match(start)
    runs = [*_runs(listed)]
    alone = {run.words[0] for run in runs if len(run.words) == 1}
    alone |= {token.text for token in listed if token.kind == "quoted"}
    at_an_end = {run.words for run in runs if run.arrows < 2 and not run.is_in_braces}
    doubts, dropped = [], set[int]()
    for run in (run for run in runs if len(run.words) > 1):
        name, counts = " ".join(run.words), Counter(run.words)
        known = [bool(w in alone or counts[w] > 1 or _SYMBOL.fullmatch(w)) for w in run.words]
        is_elsewhere = name in alone or (
            run.words in at_an_end and (run.arrows == 2 or run.is_in_braces)
        )
        if is_bare and (is_elsewhere or _is_one_name(run, known)):
            listed[run.start] = listed[run.start]._replace(text=name)
            dropped.update(range(run.start + 1, run.start + len(run.words)))
            if not is_elsewhere and _may_be_several(run, known, alone):
                doubts.append(
                    f"Line {listed[run.start].line} of the graph: {name[:60]!r} is read as one "
                    "variable. If it is one, put it in quotes; if not, put a ; between the names."
                )
        elif not is_bare and _may_be_one(run, known):
            doubts.append(
                f"Line {listed[run.start].line} of the graph: {name[:60]!r} is read as "
                f"{len(run.words)} variables. If it is one, put it in quotes; if not, put a ; "
                "between the names."
            )
    return chain((token for at, token in enumerate(listed) if at not in dropped), found), doubts[:3]


def _listed(found: Iterator[Token]) -> list[Token]:
    """All of them, or enough for the parser to find that there are too many variables."""
    listed, causes = list[Token](), set[str]()
    while len(causes) <= MOST_NODES and (token := next(found)).kind != "end":
        if token.kind == "arrow" and listed:
            causes.add(listed[-1].text)
        listed.append(token)
    return listed


def _may_be_one(run: _Run, known: list[bool]) -> bool:
    # Marks usually start a new statement, as in A -> B  Batch [latent].
    if not run.arrows or run.is_marked:
        return False
    return not any(known) if run.arrows == 2 else not all(known)


def _is_one_name(run: _Run, known: list[bool]) -> bool:
    if run.is_in_braces:
        return run.is_in_list and not all(known)
    # As in "X -> M  M -> Y", where one edge ends and the next begins.
    return not (all(known) and (run.arrows == 2 or run.is_marked or not run.arrows))


def _may_be_several(run: _Run, known: list[bool], alone: Collection[str]) -> bool:
    is_link = run.arrows == 2 and len(run.words) == 2
    return all(known) or (is_link and any(word in alone for word in run.words))


def _runs(listed: list[Token]) -> Iterator[_Run]:
    def kind(position: int) -> str:
        return listed[position].kind if 0 <= position < len(listed) else "end"

    def is_name(position: int) -> bool:
        return (
            kind(position) == "word"
            and kind(position - 1) not in ("=", ":")
            and kind(position + 1) != "="
            and not listed[position].text.startswith("-")
            and listed[position].text.lower() != "subgraph"
        )

    position, depth, is_in_marks = 0, 0, False
    while position < len(listed):
        start, position = position, position + 1
        depth += {"{": 1, "}": -1}.get(kind(start), 0)
        is_in_marks = kind(start) == "[" or (is_in_marks and kind(start) != "]")
        if not is_in_marks and is_name(start):
            while is_name(position) and listed[position].line == listed[start].line:
                position += 1
            sides = kind(start - 1), kind(position)
            words = tuple(token.text for token in listed[start:position])
            yield _Run(start, words, sides.count("arrow"), sides[1] == "[", depth > 0, "," in sides)
