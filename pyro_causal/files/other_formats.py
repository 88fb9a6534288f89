"""Recognising formats of graphs that are not read, so that the refusal says how to go on."""

import re
from pathlib import Path
from typing import NamedTuple

from pyro_causal.errors import CausalError

_SAMPLE_CHARACTERS = 5_000
_BY_HAND = "Write its edges a line each, as in X -> Y, or as a table with the columns from and to"
_BNLEARN = "In R, save cat(bnlearn::modelstring(bnlearn::read.{}(FILE))) to a file, and give that"
_NETWORKX = "Load it with networkx.{}, and give that to read_graph, or save it with write_gml"


class _Format(NamedTuple):
    name: str
    sign: str
    suffixes: str
    remedy: str = _BY_HAND


_FORMATS = [
    _Format(
        "GraphML", r"\A<[\s\S]*<graphml|\A<graphml", ".graphml", _NETWORKX.format("read_graphml")
    ),
    _Format("GEXF", r"\A<[\s\S]*<gexf|\A<gexf", ".gexf", _NETWORKX.format("read_gexf")),
    _Format("XMLBIF", r"\A(?=<)[\s\S]*<BIF", ".xmlbif .bifxml"),
    _Format("GeNIe's XDSL", r"\A(?=<)[\s\S]*<smile", ".xdsl"),
    _Format(
        "a picture", r"\A(?=<)[\s\S]*<(?:svg|mxfile)|\A%PDF", ".svg .drawio .png .jpg .jpeg .pdf"
    ),
    _Format("XML", r"\A<[?!\w]", ".xml"),
    _Format("BIF", r"\Anetwork\b[^\n{>]*\s*\{\s*(?:\}|property)", ".bif", _BNLEARN.format("bif")),
    _Format("DSC", r"\Abelief network\b[^\n>]*$", ".dsc", _BNLEARN.format("dsc")),
    _Format("Hugin's NET", r"\Anet\s*\{[^>]*?\}", "", _BNLEARN.format("net")),
    _Format("Pajek", r"(?i:\A\*(?:network|vertices))", ".paj", _NETWORKX.format("read_pajek")),
    _Format(
        "JSON",
        r'\A\{\s*"[^"]*"\s*:|\A\[\s*[\[{"]',
        ".json .cyjs",
        f"{_NETWORKX.format('node_link_graph')}. {_BY_HAND}, if it has another layout",
    ),
    _Format("Python", r"\A\[\s*\(|\A\{\s*'|\A(?:import \w+|from [\w.]+ import )[^>\n]*$", ".py"),
    _Format(
        "Mermaid", r"\A(?:```mermaid|(?:flowchart|graph) (?:TB|TD|BT|LR|RL)\b(?!\s*\{))", ".mmd"
    ),
    _Format("Tetrad's text", r"\AGraph Nodes:", ""),
    _Format("R formulas, as in lavaan", r"\A[\w.]+ *(?:=~|~~?) *[\w.]", ".r .lav"),
    _Format("YAML", r"\A(?:---\s+)?\w+: *\n *(?:- |\w+:)", ".yaml .yml"),
    _Format(
        "an adjacency matrix",
        r"\A(?:.*\n)?(?:(?:[^\s,;]+)?(?:[ \t,;]+[01](?:\.0)?){2,} *(?:\n|\Z)){2}",
        "",
    ),
    _Format("an object saved by Python or R", r"(?!)", ".pkl .pickle .gpickle .rds .rda .rdata"),
]


def refuse_by_content(text: str, place: str) -> None:
    start = text.lstrip()[:_SAMPLE_CHARACTERS]
    for each in _FORMATS:
        if re.match(each.sign, start, re.MULTILINE):
            raise _refusal(place, each)


def refuse_by_suffix(path: Path) -> None:
    """For a file that could not be read."""
    for each in _FORMATS:
        if path.suffix.lower() in each.suffixes.split():
            raise _refusal(str(path), each) from None


def _refusal(place: str, found: _Format) -> CausalError:
    return CausalError(f"{place} is {found.name}, a format that is not read. {found.remedy}.")
