"""The small language of formulas and rules. Python's `ast` parses it; none of it is run."""

import ast
import operator
import re
import unicodedata
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError

MOST_CHARACTERS, MOST_DEPTH = 2_000, 100

# Labels come first, so that the words in them stay.
_WORD = re.compile(
    r"""(?P<label>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`|(?<![\w.])(?P<bare>[^\W\d]\w*)(?P<call>\s*\()?"""
)
_KEYWORDS = ("and", "or", "not")
# With the least and the most arguments of each.
_FUNCTIONS = dict.fromkeys(("abs", "exp", "log", "sqrt"), (1, 1))
_FUNCTIONS |= dict.fromkeys(("min", "max"), (2, MOST_CHARACTERS))
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ALLOWED = (
    "Use names (in backquotes if they have spaces), numbers, labels in quotes, + - * / **, "
    "comparisons, and, or, not, abs, min, max, exp, log and sqrt."
)


class Expression:
    """Arithmetic on variables, in which true is 1 and false is 0.

    Args:
        role: What messages call it, such as "The formula for 'Profit'".

    Attributes:
        tree: Its `Name` nodes hold the variables' own names, and a `Call` has a listed function.
        names: The variables, in the order in which they first appear.
        labels: The labels that each variable is compared with.

    Example:
        >>> score = Expression("2 * `Feed rate` + (Mix == 'rich')", "The score")
        >>> float(score({"Feed rate": 3, "Mix": "rich"}))
        7.0
    """

    def __init__(self, text: object, role: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise CausalError(f"{role} is {repr(text)[:100]}. Write it as text, such as '2 * X'.")
        if len(text) > MOST_CHARACTERS:
            raise CausalError(
                f"{role} has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
                "Split it into several."
            )
        self.text, self.role = text, role
        self.labels: dict[str, set[str]] = {}
        self._stand_ins: dict[str, str] = {}
        # Variables get plain stand-ins, since Python would refuse "yield" and respell "µ".
        source = _WORD.sub(self._stand_in, unicodedata.normalize("NFC", text))
        source = re.sub(r"[\r\n\t]", " ", source).strip()
        if "#" in _WORD.sub("", source):
            raise self._unlisted("#")
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
            if not isinstance(error, SyntaxError | ValueError) or "nested" in str(error):
                raise self._too_deep() from None
            raise CausalError(
                f"{role} cannot be read: {text[:100]!r}. Close every bracket, write * between "
                f"factors, and == to compare. {_ALLOWED}"
            ) from None
        self.names = tuple(self._stand_ins)
        self._check(self.tree, 1)

    def __call__(self, values: Mapping[str, Any], arrays: Any = np) -> Any:
        """Its value for numbers, labels or arrays of those. `arrays` may be `torch` too."""
        with np.errstate(all="ignore"):
            return _Evaluation(values, arrays).number(self.tree)

    def __repr__(self) -> str:
        return repr(self.text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expression) and ast.dump(self.tree) == ast.dump(other.tree)

    def __hash__(self) -> int:
        return hash(ast.dump(self.tree))

    def _stand_in(self, word: re.Match[str]) -> str:
        if word["label"] or word["bare"] in _KEYWORDS:
            return word[0]
        if word["call"]:
            if word["bare"] not in _FUNCTIONS:
                raise self._unlisted(f"the function {word['bare']!r}")
            return word[0]
        name = word["bare"] or word["quoted"]
        return f" {self._stand_ins.setdefault(name, f'v{len(self._stand_ins)}')} "

    def _check(self, node: ast.expr, depth: int) -> None:
        if depth > MOST_DEPTH:
            raise self._too_deep()
        parts: list[ast.expr]
        match node:
            case ast.Name(stand_in):
                node.id, parts = self.names[int(stand_in[1:])], []
            case ast.Constant(value) if is_finite_number(value):
                parts = []
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                parts = [left, right]
            case ast.UnaryOp(op, operand) if type(op) in (*_OPERATORS, ast.Not):
                parts = [operand]
            case ast.BoolOp(_, values):
                parts = values
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                parts = [part for part in (left, *others) if not _is_label(part)]
            case ast.Call(ast.Name(function), arguments, []) if function in _FUNCTIONS:
                least, most = _FUNCTIONS[function]
                if not least <= len(parts := arguments) <= most:
                    wanted = "one argument" if most == 1 else "two arguments or more"
                    raise CausalError(
                        f"{self.role} gives {function} {len(parts)}; give it {wanted}."
                    )
            case ast.BinOp(op=ast.BitXor()):
                raise CausalError(f"{self.role} uses ^. Write ** for a power.")
            case _:
                shown = re.sub(r"\bv(\d+)", lambda m: self.names[int(m[1])], ast.unparse(node))
                raise self._unlisted(repr(shown[:60]))
        for part in parts:
            self._check(part, depth + 1)
        if isinstance(node, ast.Compare) and len(parts) <= len(node.comparators):
            self._note_label(node, parts)

    def _note_label(self, node: ast.Compare, others: list[ast.expr]) -> None:
        is_equality = len(node.ops) == 1 and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        if not (is_equality and others and isinstance(others[0], ast.Name)):
            raise CausalError(
                f"{self.role} misuses a label. Compare one with a variable, as in Medium == 'LB'."
            )
        label: Any = next(filter(_is_label, (node.left, *node.comparators)))
        self.labels.setdefault(others[0].id, set()).add(label.value)

    def _unlisted(self, part: str) -> CausalError:
        return CausalError(f"{self.role} has {part}, which is not allowed. {_ALLOWED}")

    def _too_deep(self) -> CausalError:
        return CausalError(
            f"{self.role} is nested beyond the limit of {MOST_DEPTH} operations. Split it into "
            "several."
        )


def _is_label(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


class _Evaluation:
    """In double precision throughout, so that a huge power overflows and does not hang."""

    def __init__(self, values: Mapping[str, Any], arrays: Any) -> None:
        self._values, self._arrays = values, arrays

    def number(self, node: Any) -> Any:
        value = self._value(node)
        if self._arrays is not np:
            return self._arrays.as_tensor(value, dtype=self._arrays.float64)
        try:
            if np.asarray(value).dtype.kind not in "US":
                return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            pass
        raise CausalError(
            f"{node.id!r} is text, so no arithmetic can be done with it. Give a number, or compare "
            f"it with a label, as in {node.id} == 'a'."
        )

    def _value(self, node: Any) -> Any:
        arrays, number = self._arrays, self.number
        match node:
            case ast.Name(name):
                return self._values[name]
            case ast.Constant(value):
                return value
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](number(left), number(right))
            case ast.UnaryOp(ast.Not(), operand):
                return number(operand) == 0
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](number(operand))
            case ast.BoolOp(op, parts):
                join = operator.and_ if isinstance(op, ast.And) else operator.or_
                return reduce(join, (number(part) != 0 for part in parts))
            case ast.Compare(left, ops, others):
                pairs = zip(ops, (left, *others), others, strict=False)
                return reduce(operator.and_, (self._compared(*pair) for pair in pairs))
        arguments, function = map(number, node.args), node.func.id
        if function in ("min", "max"):
            return reduce(getattr(arrays, f"{function}imum"), arguments)
        return getattr(arrays, function)(*arguments)

    def _compared(self, op: ast.cmpop, *sides: ast.expr) -> Any:
        # Labels can be equal or not, and have no order.
        is_equality = isinstance(op, ast.Eq | ast.NotEq)
        return _OPERATORS[type(op)](*map(self._value if is_equality else self.number, sides))
