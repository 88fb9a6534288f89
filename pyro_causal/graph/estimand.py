"""Formulas over the observed distribution, and how they print."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from pyro_causal.graph.diagram import NOTHING, Names


@dataclass(frozen=True)
class Probability:
    variables: tuple[str, ...]
    given: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sum:
    over: tuple[str, ...]
    body: "Product"


@dataclass(frozen=True)
class Ratio:
    above: "Product"
    below: "Product"


Term = Probability | Sum | Ratio
Product = tuple[Term, ...]


def free_in(product: Iterable[Term]) -> Names:
    """The variables that `product` mentions outside any sum over them."""
    found = NOTHING
    for term in product:
        if isinstance(term, Probability):
            found |= {*term.variables, *term.given}
        elif isinstance(term, Sum):
            found |= free_in(term.body) - set(term.over)
        else:
            found |= free_in(term.above + term.below)
    return found


@dataclass(frozen=True, repr=False)
class Estimand:
    """P(outcomes | do(treatments)) in terms of the observed distribution.

    A sum over a continuous variable is an integral. A prime marks a summed variable whose
    name is already in use.
    """

    treatments: tuple[str, ...]
    outcomes: tuple[str, ...]
    formula: Product

    @property
    def arbitrary(self) -> tuple[str, ...]:
        """Variables that the formula mentions, although its value does not depend on them."""
        return tuple(sorted(free_in(self.formula) - {*self.treatments, *self.outcomes}))

    def to_latex(self) -> str:
        """The equation as LaTeX, without dollar signs."""
        return _LATEX.equation(self)

    def _repr_latex_(self) -> str:
        return f"$\\displaystyle {self.to_latex()}$"

    def __repr__(self) -> str:
        return _TEXT.equation(self)


@dataclass(frozen=True)
class _Notation:
    spell: Callable[[str], str]
    bar: str
    do: str
    sum: str
    ratio: str
    brackets: str
    for_any: str

    def equation(self, estimand: Estimand) -> str:
        outcomes, treatments, arbitrary = (
            ", ".join(map(self.spell, names))
            for names in (estimand.outcomes, estimand.treatments, estimand.arbitrary)
        )
        in_use = (*estimand.outcomes, *estimand.treatments, *estimand.arbitrary)
        action = f"{self.bar}{self.do}({treatments})" if treatments else ""
        formula = self._product(estimand.formula, dict.fromkeys(in_use, 0))
        return f"P({outcomes}{action}) = {formula}{self.for_any + arbitrary if arbitrary else ''}"

    def _product(self, product: Product, primes: Mapping[str, int]) -> str:
        # A sum reaches to the end of its product, so only the last needs no brackets.
        terms = sorted(product, key=lambda term: isinstance(term, Sum))
        parts = [self._term(term, primes) for term in terms]
        for i, term in enumerate(terms[:-1]):
            if isinstance(term, Sum):
                parts[i] = self.brackets % parts[i]
        return " ".join(parts) or "1"

    def _term(self, term: Term, primes: Mapping[str, int]) -> str:
        if isinstance(term, Probability):
            given = self.bar + self._names(term.given, primes) if term.given else ""
            return f"P({self._names(term.variables, primes)}{given})"
        if isinstance(term, Ratio):
            above, below = (self._product(part, primes) for part in (term.above, term.below))
            return self.ratio % (above, below)
        inner = {**primes, **{name: primes.get(name, -1) + 1 for name in term.over}}
        return self.sum % (self._names(term.over, inner), self._product(term.body, inner))

    def _names(self, names: Iterable[str], primes: Mapping[str, int]) -> str:
        return ", ".join(self.spell(name) + "'" * primes[name] for name in names)


def _latex_name(name: str) -> str:
    if match := re.fullmatch(r"([A-Za-z])(\d*)", name):
        return f"{match[1]}_{{{match[2]}}}" if match[2] else name
    special = {"\\": r"\backslash{}", "^": r"\hat{}", "~": r"\sim{}"}
    escaped = re.sub(r"[\\^~_%&#${} ]", lambda m: special.get(m[0], "\\" + m[0]), name)
    return rf"\mathrm{{{escaped}}}"


_TEXT = _Notation(str, " | ", "do", "Σ_{%s} %s", "[%s] / [%s]", "[%s]", ", for any ")
_LATEX = _Notation(
    _latex_name,
    r" \mid ",
    r"\mathrm{do}",
    r"\sum_{%s} %s",
    r"\frac{%s}{%s}",
    r"\left[%s\right]",
    r", \quad \text{for any } ",
)
