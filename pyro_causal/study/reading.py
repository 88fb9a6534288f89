"""Checking what users report, before any of it is kept."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from pyro_causal.checks import as_mapping, is_finite_number, listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Categorical, Real
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.values import Value, is_usable, kind_of, plain


@dataclass
class Reader:
    """Turns reported values into plain ones. `kinds` holds the kind that each context has had."""

    problem: Problem
    kinds: dict[str, str] = field(default_factory=dict)

    def outcome(self, outcome: object) -> dict[str, Value]:
        """Every reported value. The target is a number, though perhaps not a finite one."""
        target = self.problem.target
        reported = as_mapping(outcome, "outcome", target)
        nodes = frozenset(self.problem.graph.nodes)
        for name in reported:
            require_known(name, nodes, "variable")
        if target not in reported:
            raise CausalError(
                f"The outcome lacks the target {target!r}. Add it, or call fail(trial) if the "
                "trial gave none."
            )
        values = {name: plain(name, value) for name, value in reported.items()}
        if not isinstance(values[target], int | float):
            raise CausalError(
                f"The target {target!r} must be a scalar number, not {reported[target]!r}. If the "
                "trial gave none, call fail(trial)."
            )
        return values

    def require_constrained(self, values: Mapping[str, Value]) -> None:
        for name in self.problem.constraints:
            if not is_finite_number(values.get(name)):
                found = f"is {values[name]!r}" if name in values else "is missing from the outcome"
                raise CausalError(
                    f"The constrained variable {name!r} {found}. Give its measured value, or fail "
                    "the trial."
                )

    def input(self, name: str, value: Value, actions: Collection[str]) -> Value:
        return self._action(name, value) if name in actions else self.context(name, value)

    def context(self, name: str, reported: object) -> Value:
        return read_context(name, reported, self.kinds)

    def _action(self, name: str, value: Value) -> Value:
        """The value really applied. A number may lie outside the domain."""
        domain = self.problem.actions[name]
        if isinstance(domain, Categorical):
            if value in domain.choices:
                return domain.choices[domain.choices.index(value)]
            wanted = f"one of its choices ({listing(domain.choices)})"
        else:
            positive = isinstance(domain, Real) and domain.log
            if (
                isinstance(value, int | float)
                and is_finite_number(value)
                and (value > 0 or not positive)
            ):
                return value
            wanted = "a positive number" if positive else "a finite number"
        raise CausalError(f"The action {name!r} is {value!r}; report {wanted}, or fail the trial.")

    def remember(self, values: Mapping[str, Value], contexts: Iterable[str]) -> None:
        """Fix the kinds of `contexts`, from a trial that is complete."""
        for name in contexts:
            if not isinstance(self.problem.actions.get(name), Categorical):
                self.kinds.setdefault(name, kind_of(values[name]))


def read_context(name: str, reported: object, kinds: Mapping[str, str]) -> Value:
    value = plain(name, reported)
    if not is_usable(value):
        raise CausalError(
            f"The context {name!r} is {value!r}. Give its measured value, or fail the trial."
        )
    if kinds.get(name, kind_of(value)) != kind_of(value):
        raise CausalError(
            f"The context {name!r} is {value!r}, but earlier it was {kinds[name]}. Give it in the "
            "same form."
        )
    return value
