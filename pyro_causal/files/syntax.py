"""Parsing DOT, dagitty and bare edges, which share most of their grammar."""

from collections.abc import Iterator
from itertools import product
from typing import NoReturn

from pyro_causal.errors import CausalError, warn
from pyro_causal.files.drawing import Drawing
from pyro_causal.files.spaces import with_whole_names
from pyro_causal.files.tokens import Token, tokens

MOST_DEPTH = 50

ABOUT_PAGS = (
    "A MAG or PAG stands for many causal graphs. Write each that is plausible as dag { }, with an "
    "end marked by a circle as ->, as <->, or as both, and give the problem that list of graphs."
)
_DIALECTS = {"digraph": "dot", "graph": "dot", "dag": "dagitty", "pdag": "dagitty"}
_NAMES = ("word", "quoted")

Defaults = dict[str, dict[str, str]]


def parse_graph(text: str) -> Drawing:
    """A whole graph. Without `digraph {` or `dag {`, the text is a bare list of edges."""
    found, doubts = with_whole_names(tokens(text))
    parser = _Parser(found, Drawing())
    try:
        parser.graph()
    except CausalError as error:
        raise CausalError(f"line {parser.line}: {error}") from None
    for doubt in doubts:
        warn(doubt)
    return parser.drawing


def parse_chain(text: str, drawing: Drawing) -> None:
    """Add one chain of edges. Its end is known, so a name may hold spaces without quotes."""
    _Parser(tokens(text), drawing).lone_chain()


class _Parser:
    def __init__(self, found: Iterator[Token], drawing: Drawing) -> None:
        self.drawing, self.line = drawing, 1
        self._tokens = found
        self._next, self._after = next(self._tokens), next(self._tokens)
        self._dialect, self._depth = "bare", 0

    def graph(self) -> None:
        if self._is_keyword("strict") and self._after.kind == "word":
            self._take()
        if self._is_keyword("mag", "pag") and self._after.kind == "{":
            raise CausalError(ABOUT_PAGS)
        if self._is_keyword(*_DIALECTS) and self._after.kind in ("{", *_NAMES):
            self._dialect = _DIALECTS[self._take().text.lower()]
            if self._next.kind in _NAMES:
                self._take()
            self._group({})
            self._accept(";")
        else:
            self._statements({}, until="end")
        self._expect("end", "the end of the graph")

    def lone_chain(self) -> None:
        self._dialect = "chain"
        self._chain({})
        self._expect("end", "an arrow, or the end of this one chain of edges")

    def _statements(self, defaults: Defaults, until: str) -> list[str]:
        """Read up to `until`, and return the names that were mentioned."""
        names: list[str] = []
        keywords = ("graph", "node", "edge") if self._dialect == "dot" else ("graph",)
        while self._next.kind not in (until, "end"):
            if self._accept(";") or (self._depth and self._accept(",")):
                continue
            if self._next.kind in _NAMES and self._after.kind == "=":
                self._attribute()
            elif self._is_keyword(*keywords) and self._after.kind == "[":
                subject = self._take().text.lower()
                defaults = {**defaults, subject: defaults.get(subject, {}) | self._marks()}
            else:
                names += self._chain(defaults)
                if self._dialect == "chain" and self._next.kind in _NAMES:
                    self._fail("a comma between the names in braces")
        return list(dict.fromkeys(names))

    def _chain(self, defaults: Defaults) -> list[str]:
        ends, arrows = [self._end(defaults)], list[Token]()
        while True:
            marks = self._marks()
            if not arrows:
                for name in ends[0]:
                    self.drawing.add_node(name, marks)
            if self._next.kind != "arrow":
                break
            if arrows and marks:
                self._fail("the end of the chain after its marks")
            arrows.append(self._take())
            ends.append(self._end(defaults))
        for arrow, before, after in zip(arrows, ends, ends[1:], strict=False):
            self.line = arrow.line
            for first, second in product(before, after):
                self.drawing.add_edge(first, arrow.text, second, defaults.get("edge", {}) | marks)
        return [name for end in ends for name in end]

    def _end(self, defaults: Defaults) -> list[str]:
        """The names at one end of an edge."""
        if self._dialect == "dot" and self._is_keyword("subgraph"):
            self._take()
            if self._next.kind in _NAMES:
                self._take()
            return self._group(defaults)
        if self._next.kind == "{":
            return self._group(defaults)
        names = [self._node(defaults)]
        while self._dialect == "dot" and self._accept(","):
            names.append(self._node(defaults))
        return names

    def _group(self, defaults: Defaults) -> list[str]:
        opened = self._expect("{", "an opening brace").line
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise CausalError(f"Braces are nested beyond the limit of {MOST_DEPTH}. Remove some.")
        names = self._statements(defaults, until="}")
        self._expect("}", f"a brace to close the one on line {opened}")
        self._depth -= 1
        return names

    def _node(self, defaults: Defaults) -> str:
        name = self._name()
        while self._dialect == "chain" and not self._depth and self._next.kind == "word":
            name += " " + self._name()
        # A port only says where an edge is drawn.
        while self._dialect == "dot" and self._accept(":"):
            self._name()
        if not name:
            raise CausalError("A variable's name is empty. Write it between the quotes.")
        if name not in self.drawing.nodes:
            self.drawing.add_node(name, defaults.get("node"))
        return name

    def _marks(self) -> dict[str, str]:
        marks = {}
        while self._accept("["):
            while not self._accept("]"):
                if self._next.kind not in (*_NAMES, ",", ";"):
                    self._fail("a mark, or the ] that closes the marks")
                if not (self._accept(",") or self._accept(";")):
                    key, value = self._attribute()
                    marks[key.lower()] = value
        return marks

    def _attribute(self) -> tuple[str, str]:
        return self._name(), self._name(signed=True) if self._accept("=") else "true"

    def _name(self, signed: bool = False) -> str:
        kind, text, _ = self._next
        # Otherwise, "A-B" would pass for the two variables "A" and "-B".
        if kind not in _NAMES or (kind == "word" and text.startswith("-") and not signed):
            self._fail("a name")
        self._take()
        while kind == "quoted" and self._accept("+"):
            text += self._expect("quoted", "quoted text after +").text
        return text

    def _is_keyword(self, *keywords: str) -> bool:
        return self._next.kind == "word" and self._next.text.lower() in keywords

    def _take(self) -> Token:
        taken, self.line = self._next, self._next.line
        self._next, self._after = self._after, next(self._tokens)
        return taken

    def _accept(self, kind: str) -> bool:
        return self._next.kind == kind and bool(self._take())

    def _expect(self, kind: str, wanted: str) -> Token:
        if self._next.kind != kind:
            self._fail(wanted)
        return self._take()

    def _fail(self, wanted: str) -> NoReturn:
        kind, text, self.line = self._next
        found = "the end" if kind == "end" else repr(text[:60])
        raise CausalError(
            f"Expected {wanted}, but found {found}. Write edges as A -> B, A <-> B or "
            '{A, B} -> C, and put a name with other signs between straight quotes, as in "A-1".'
        )
