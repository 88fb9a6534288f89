"""Checking what users report, before any of it is kept."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

from pyro_causal.checks import as_mapping, is_finite_number, listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.problem.domains import Categorical, Domain, Real, as_choice, holds
from pyro_causal.problem.formulas import computed, require_computable
from pyro_causal.problem.problem import Problem, formulas_of
from pyro_causal.problem.values import Value, is_usable, kind_of, plain

# After a variable's name, it heads the column of its standard errors.
ERROR_SUFFIX = "_stderr"


@dataclass
class Reader:
    """Turns reported values into plain ones. Each context has had a kind, and perhaps labels.

    Trials from before a revision may have the variables and levels of the `former` problems.
    """

    problem: Problem
    kinds: dict[str, str] = field(default_factory=dict)
    labels: dict[str, dict[str, None]] = field(default_factory=dict)
    former: Sequence[Problem] = ()

    @property
    def names(self) -> tuple[str, ...]:
        dropped = (name for problem in self.former for name in problem.graph.nodes)
        return tuple(dict.fromkeys([*self.problem.graph.nodes, *dropped]))

    @property
    def domains(self) -> dict[str, Domain]:
        """The latest of each variable that is or was an action."""
        return {n: d for own in (*self.former, self.problem) for n, d in own.actions.items()}

    def outcome(self, outcome: object, earlier: Mapping[str, Value]) -> dict[str, Value]:
        """Every reported value, and what formulas make of those and the trial's `earlier` ones.

        The target is a number, though perhaps not a finite one.
        """
        target = self.problem.target
        reported = as_mapping(outcome, "outcome", target)
        nodes = frozenset(self.names)
        for name in reported:
            require_known(name, nodes, "variable")
        values = {name: plain(name, value) for name, value in reported.items()}
        formulas = formulas_of(self.problem)
        known = {name: value for name, value in earlier.items() if name not in formulas} | values
        values |= computed(formulas, known)
        require_computable(formulas, target, known | values)
        if target not in values:
            raise CausalError(
                f"The outcome lacks the target {target!r}. Add it, or call fail(trial) if the "
                "trial gave none."
            )
        if not isinstance(values[target], int | float):
            raise CausalError(
                f"The target {target!r} must be a scalar number, not {reported[target]!r}. If the "
                "trial gave none, call fail(trial)."
            )
        return values

    def errors(
        self, given: object, values: Mapping[str, Value], scope: Collection[str]
    ) -> dict[str, float]:
        """The standard errors of some of a trial's `values`. NaN and None stand for none."""
        found = {}
        for name, reported in as_mapping(
            {} if given is None else given, "stderr", self.problem.target
        ).items():
            require_known(name, self.names, "variable in stderr")
            error = plain(f"{name}{ERROR_SUFFIX}", reported)
            if error is None or error != error:
                continue
            if isinstance(error, bool) or not is_finite_number(error) or cast(float, error) < 0:
                raise CausalError(
                    f"The standard error of {name!r} is {reported!r}. Give a finite number of at "
                    "least 0, or leave it out."
                )
            if name in scope or name not in values or isinstance(values[name], str | tuple):
                raise CausalError(
                    f"There is a standard error for {name!r}, but it is not a number that this "
                    "trial measured. Add its value to the outcome, or leave its error out."
                )
            found[name] = float(cast(float, error))
        return found

    def constrained(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """The constrained variables' readings, with None for a gap."""
        found = {name: _or_gap(values.get(name)) for name in self.problem.constraints}
        for name, value in found.items():
            if value is not None and not is_finite_number(value):
                raise CausalError(
                    f"The constrained variable {name!r} is {value!r}. Give its measured value, "
                    "or nan if it is missing; or fail the trial."
                )
        return found

    def input(self, name: str, value: Value, actions: Collection[str]) -> Value:
        return self._action(name, value) if name in actions else self.context(name, value)

    def can_set(self, name: str, value: Value) -> bool:
        with suppress(CausalError):
            return self._action(name, value) is not None
        return False

    def context(self, name: str, reported: object) -> Value:
        return read_context(name, reported, self.kinds)

    def _action(self, name: str, value: Value) -> Value:
        problems = (self.problem, *reversed(self.former))
        domains = [own.actions[name] for own in problems if name in own.actions]
        for domain in domains if len(domains) > 1 else ():
            with suppress(CausalError):
                return self._level(name, value, domain)
        return self._level(name, value, domains[0])

    def _level(self, name: str, value: Value, domain: Domain) -> Value:
        """The value really applied. A number may lie outside the domain."""
        if isinstance(domain, Categorical):
            if holds(domain, value):
                return as_choice(domain, value)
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
            value = values[name]
            if value is not None and not isinstance(self.problem.actions.get(name), Categorical):
                self.kinds.setdefault(name, kind_of(value))
                if isinstance(value, str):
                    self.labels.setdefault(name, {})[value] = None


def read_context(name: str, reported: object, kinds: Mapping[str, str]) -> Value:
    """None if it is missing."""
    if (value := _or_gap(plain(name, reported))) is None:
        return None
    if not is_usable(value):
        raise CausalError(
            f"The context {name!r} is {value!r}. Give its measured value, or nan if it is missing."
        )
    # The observations' categories are kept as text, though they may be whole numbers.
    if (
        kinds.get(name) == kind_of("")
        and type(value) in (int, float)
        and not cast(float, value) % 1
    ):
        return str(int(cast(float, value)))
    if kinds.get(name, kind_of(value)) != kind_of(value):
        raise CausalError(
            f"The context {name!r} is {value!r}, but earlier it was {kinds[name]}. Give it in the "
            "same form. A pandas category in the observations counts as text, even of numbers."
        )
    return value


def _or_gap(value: Value) -> Value:
    elements = value if isinstance(value, tuple) else (value,)
    return None if any(element != element for element in elements) else value
