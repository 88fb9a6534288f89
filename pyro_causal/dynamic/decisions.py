"""A committed step's decision, in the forms that act."""

from typing import Any

from pyro_causal.checks import as_mapping, listing
from pyro_causal.errors import CausalError
from pyro_causal.graph.scope import Stage, in_order
from pyro_causal.policies.policy import FrozenPolicy
from pyro_causal.policies.rules import Constant
from pyro_causal.problem.dynamic import relative
from pyro_causal.storage.entries import Commitment, policy_data
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.recommendation import PolicyView, Recommendation


class DecisionRule:
    """A committed action's level, as a function of what is seen first.

    Call it with a mapping or with keywords, by full or bare names. A DataFrame gives a Series.

    Attributes:
        contexts: What it reads, spelt as in the problem.
    """

    def __init__(self, action: str, committed: Recommendation, ledger: Ledger) -> None:
        self._action, self._committed, self._aliases = action, committed, ledger.aliases
        self._needed = in_order(committed.scope[action])
        short = {name: relative(name, ledger.step) for name in self._needed}
        self.contexts = tuple(s if s in self._aliases else name for name, s in short.items())

    def __call__(self, seen: Any = None, /, **more: Any) -> Any:
        if hasattr(seen, "columns"):
            seen = seen.assign(**more)
        else:
            seen = {**as_mapping({} if seen is None else seen, "seen", self.contexts[0]), **more}
        given = {self._aliases.get(name, name) for name in seen}
        pairs = zip(self.contexts, self._needed, strict=True)
        if missing := [short for short, name in pairs if name not in given]:
            raise CausalError(
                f"The policy for {self._action!r} reads {listing(missing)}. Measure that and pass "
                f"it too. (Given: {listing(list(seen))}.)"
            )
        return self._committed.act(seen)[self._action]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DecisionRule) and self._content() == other._content()

    def __repr__(self) -> str:
        return f"policy({', '.join(self.contexts)})"

    def _content(self) -> object:
        return self._action, policy_data(PolicyView(self._committed).frozen())


def as_recommendation(commitment: Commitment, ledger: Ledger) -> Recommendation:
    """`ledger` is that of the commitment's step."""
    levels, policy = commitment.actions, commitment.policy
    if policy is None:
        rule = Constant(Stage(tuple(levels), (), ()), tuple(levels.values()))
        policy = FrozenPolicy((rule,) if levels else ())
    kinds = dict(ledger.reader.kinds)
    return Recommendation(policy.scope, commitment.value, policy, kinds, {}, ledger.aliases)


def decision_of(commitment: Commitment, ledger: Ledger) -> dict[str, Any]:
    """A level or a `DecisionRule` for each action, by its full name."""
    if commitment.policy is None:
        return dict(commitment.actions)
    committed = as_recommendation(commitment, ledger)
    return {
        name: DecisionRule(name, committed, ledger) if contexts else commitment.actions[name]
        for name, contexts in committed.scope.items()
    }
