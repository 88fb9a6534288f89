"""Hard rules on the levels of actions: reading one, and measuring how far levels are from it.

Levels come as a table with a column for each action. A label stands as its choice's position.
"""

import ast
import copy
import operator
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Categorical, Domain, Ordinal, Real, text_choices
from pyro_causal.problem.expressions import Expression

# Relative to the size of its terms: sides this close are equal, so that 0.1 + 0.2 <= 0.3.
ROUNDING = 1e-12
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_RANKING = re.compile(r"""(`[^`]+`|[^\W\d]\w*)\s*([<>]=?)\s*("[^"]*"|'[^']*')""")
_RELATIONS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_OPPOSITES = {"==": "!=", "!=": "==", "<": ">=", "<=": ">", ">": "<=", ">=": "<"}


class Condition(Protocol):
    def excess(self, table: np.ndarray) -> np.ndarray:
        """Zero for each row that meets it, and more the further a row is from that."""


@dataclass(frozen=True, eq=False)
class Linear:
    """`weights` times the levels, plus `offset`, stands in `relation` to zero: ==, !=, < or <=.

    Attributes:
        sizes: The magnitude at which each level is rounded, or zero if that is its own.
    """

    weights: np.ndarray
    offset: float
    relation: str
    sizes: np.ndarray

    def gap(self, table: np.ndarray) -> np.ndarray:
        # A matrix product would round a row differently, depending on the rows around it.
        return np.asarray((table * self.weights).sum(-1) + self.offset)

    def size(self, table: np.ndarray) -> np.ndarray:
        terms = np.maximum(np.abs(table), self.sizes) * np.abs(self.weights)
        return np.asarray(terms.sum(-1) + abs(self.offset) + 1e-300)

    def excess(self, table: np.ndarray) -> np.ndarray:
        return _excess(self.gap(table) / self.size(table), self.relation)


@dataclass(frozen=True, eq=False)
class _Nonlinear:
    left: Expression
    right: Expression
    relation: str
    columns: Mapping[str, tuple[int, np.ndarray | None]]
    has_labels: bool

    def excess(self, table: np.ndarray) -> np.ndarray:
        values = {
            name: table[:, column] if labels is None else labels[table[:, column].astype(int)]
            for name, (column, labels) in self.columns.items()
        }
        left, right = (
            np.broadcast_to(side(values), len(table)) for side in (self.left, self.right)
        )
        with np.errstate(all="ignore"):
            gap = np.where(left == right, 0.0, (left - right) / (np.abs(left) + np.abs(right)))
        gap = np.where(np.isinf(left) ^ np.isinf(right), np.where(left > right, 1.0, -1.0), gap)
        # Where a side is undefined, the rule is not known to hold.
        return np.where(np.isnan(gap), 1.0, _excess(gap, self.relation))


@dataclass(frozen=True, eq=False)
class _ByLabel:
    """A condition on one labelled action, worked out for each of its choices."""

    column: int
    excesses: np.ndarray

    def excess(self, table: np.ndarray) -> np.ndarray:
        return np.asarray(self.excesses[table[:, self.column].astype(int)])


@dataclass(frozen=True, eq=False)
class _Joined:
    parts: tuple[Condition, ...]
    needs_all: bool

    def excess(self, table: np.ndarray) -> np.ndarray:
        join = np.add if self.needs_all else np.minimum
        return reduce(join, (part.excess(table) for part in self.parts))


class Rule:
    """One rule, on those of `domains` that it names. The table has a column for each of `domains`.

    Attributes:
        linear: The linear equalities and inequalities that it always demands.
        constants: The numbers that it mentions.
    """

    def __init__(self, text: object, domains: Mapping[str, Domain]) -> None:
        self._domains, self._labelled = domains, text_choices(domains)
        self._role = role = f"The rule {str(text)[:100]!r}"
        spelt = _RANKING.sub(self._as_choices, text) if isinstance(text, str) else text
        self.expression = expression = Expression(spelt, role)
        self.text, self.names = str(text), expression.names
        for name in self.names:
            try:
                require_known(name, domains, "action")
            except CausalError as error:
                raise CausalError(
                    f"{role} may name only actions; to bound another variable, use constraints. "
                    f"{error}"
                ) from None
        self._check_labels()
        if not self.names or not self._is_condition(expression.tree):
            raise CausalError(
                f"{role} says nothing of a level. Compare actions, as in 'A <= 2 * B'."
            )
        self._condition = self._read(expression.tree, is_negated=False)
        demands = list(_demands(self._condition))
        self.linear = [d for d in demands if isinstance(d, Linear) and d.relation != "!="]
        self.is_linear = len(self.linear) == len(demands)
        numbers: Iterator[Any] = filter(_is_number, ast.walk(expression.tree))
        self.constants = [node.value for node in numbers]
        for demand in demands:
            self._refuse_a_curve(demand)

    def excess(self, table: np.ndarray) -> np.ndarray:
        return self._condition.excess(table)

    def renamed(self, names: Mapping[str, str]) -> str:
        """Its text, with these names for its actions."""
        tree = copy.deepcopy(self.expression.tree)
        functions = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node not in functions:
                node.id = f"`{names[node.id]}`"
        return ast.unparse(tree)

    def _as_choices(self, ranking: re.Match[str]) -> str:
        """`Grade >= 'mid'` as the levels that it allows, since other labels have no order."""
        name, label = ranking[1].strip("`"), ranking[3][1:-1]
        if not isinstance(domain := self._domains.get(name), Ordinal):
            return ranking[0]
        require_known(label, [*map(str, domain.levels)], f"level of {name!r} in a rule")
        place, order = [*map(str, domain.levels)].index(label), _ORDERS[ranking[2]]
        allowed = [level for i, level in enumerate(domain.levels) if order(i, place)]
        tests = " or ".join(f"{ranking[1]} == {level!r}" for level in allowed)
        return f"({tests or f'{ranking[1]} != {ranking[1]}'})"

    def _check_labels(self) -> None:
        """A misspelt label would forbid nothing."""
        for name, labels in self.expression.labels.items():
            known = [choice for choice in self._labelled.get(name, ()) if isinstance(choice, str)]
            if not known:
                raise CausalError(
                    f"{self._role} compares {name!r} with a label, but its levels are numbers. "
                    "Remove the quotes."
                )
            for label in sorted(labels):
                require_known(label, known, f"choice of {name!r} in a rule")

    def _is_condition(self, node: ast.expr) -> bool:
        if isinstance(node, ast.UnaryOp):
            return isinstance(node.op, ast.Not)
        return isinstance(node, ast.Compare | ast.BoolOp)

    def _read(self, node: ast.expr, is_negated: bool) -> Condition:
        match node:
            case ast.UnaryOp(ast.Not(), operand):
                return self._read(operand, not is_negated)
            case ast.BoolOp(op, values):
                parts = tuple(self._read(value, is_negated) for value in values)
                return _Joined(parts, isinstance(op, ast.And) != is_negated)
            case ast.Compare(left, ops, others):
                pairs = zip(pairwise([left, *others]), ops, strict=True)
                parts = tuple(self._comparison(*sides, op, is_negated) for sides, op in pairs)
                return parts[0] if len(parts) == 1 else _Joined(parts, not is_negated)
        return self._comparison(node, ast.Constant(0), ast.NotEq(), is_negated)

    def _comparison(
        self, left: ast.expr, right: ast.expr, op: ast.cmpop, is_negated: bool
    ) -> Condition:
        relation = _OPPOSITES[_RELATIONS[type(op)]] if is_negated else _RELATIONS[type(op)]
        if relation[0] == ">":
            left, right, relation = right, left, relation.replace(">", "<")
        terms = self._terms(ast.BinOp(left, ast.Sub(), right))
        if terms is not None and np.isfinite(terms).all():
            sizes = np.array([_size(domain) for domain in self._domains.values()])
            return Linear(terms[:-1], float(terms[-1]), relation, sizes)
        has_labels = any(isinstance(s, ast.Name) and s.id in self._labelled for s in (left, right))
        if has_labels and relation in ("==", "!="):
            left, right = ast.Compare(left, [ast.Eq()], [right]), ast.Constant(1)
        named = {n.id for s in (left, right) for n in ast.walk(s) if isinstance(n, ast.Name)}
        columns = {
            name: (
                column,
                np.array(labels, object) if (labels := self._labelled.get(name)) else None,
            )
            for column, name in enumerate(self._domains)
            if name in named
        }
        found = _Nonlinear(self._part(left), self._part(right), relation, columns, has_labels)
        if has_labels and len(columns) == 1:
            ((name, (column, _)),) = columns.items()
            positions = np.arange(len(self._labelled[name]))[:, None].repeat(column + 1, axis=1)
            return _ByLabel(column, found.excess(positions))
        return found

    def _part(self, node: ast.expr) -> Expression:
        part = copy.copy(self.expression)
        part.tree = node
        return part

    def _terms(self, node: ast.expr) -> np.ndarray | None:
        """A weight for each action and then a constant, if the node is linear."""
        unit = np.eye(len(self._domains) + 1)
        if not any(isinstance(n, ast.Name) and n.id in self.names for n in ast.walk(node)):
            is_label = isinstance(node, ast.Constant) and not _is_number(node)
            return None if is_label else np.append(unit[-1, :-1], self._part(node)({}))
        match node:
            case ast.Name(name) if name not in self._labelled:
                return np.asarray(unit[list(self._domains).index(name)])
            case ast.UnaryOp(ast.USub() | ast.UAdd() as op, operand):
                terms = self._terms(operand)
                return -terms if terms is not None and isinstance(op, ast.USub) else terms
            case ast.BinOp(left, op, right):
                return _combined(op, self._terms(left), self._terms(right))
        return None

    def _refuse_a_curve(self, demand: Condition) -> None:
        """Real levels meet a nonlinear equality only by accident, so it cannot be filtered."""
        if not isinstance(demand, _Nonlinear) or demand.relation != "==" or demand.has_labels:
            return
        sides = demand.left.tree, demand.right.tree
        is_count = any(isinstance(n, ast.Compare) for side in sides for n in ast.walk(side))
        domains = [self._domains[name] for name in demand.columns]
        if not is_count and any(isinstance(d, Real) and d.step is None for d in domains):
            raise CausalError(
                f"{self._role} is an equality that is not linear, and those cannot be searched. "
                "Write 'A == 2 * B' for 'A / B == 2' and 'A == 0 or B == 0' for 'A * B == 0', or "
                "allow a range, as in '0.99 <= A * B <= 1.01'."
            )


def _combined(op: ast.operator, left: np.ndarray | None, right: np.ndarray | None) -> Any:
    if left is None or right is None:
        return None
    with np.errstate(all="ignore"):
        match op:
            case ast.Add():
                return left + right
            case ast.Sub():
                return left - right
            case ast.Mult() if not left[:-1].any():
                return left[-1] * right
            case ast.Mult() if not right[:-1].any():
                return left * right[-1]
            case ast.Div() if not right[:-1].any():
                return left / right[-1]
    return None


def _demands(condition: Condition) -> Iterator[Condition]:
    if isinstance(condition, _Joined) and condition.needs_all:
        for part in condition.parts:
            yield from _demands(part)
    else:
        yield condition


def _excess(gap: np.ndarray, relation: str) -> np.ndarray:
    gap = np.abs(gap) if relation in ("==", "!=") else gap
    if relation == "!=":
        return 1.0 * (gap <= ROUNDING)
    return np.asarray(np.maximum(gap - (-ROUNDING if relation == "<" else ROUNDING), 0.0))


def _size(domain: Domain) -> float:
    if isinstance(domain, Categorical) or domain.log:
        return 0.0
    return max(abs(domain.low), abs(domain.high))


def _is_number(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and not isinstance(node.value, str)
