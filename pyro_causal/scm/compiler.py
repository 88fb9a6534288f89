"""Turning an intervention into an ordinary Pyro model."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, require_acyclic
from pyro_causal.scm.interventions import Interventions
from pyro_causal.scm.model import SCM, Rules, intervene, require_observed_scope
from pyro_causal.scm.rules import rules_by_scope, rules_by_signature
from pyro_causal.scm.runs import Model


def compile_scope(
    scm: SCM, scope: Mapping[str, Iterable[str]], policy: Mapping[str, object]
) -> Model:
    """The Pyro model in which the actions of `scope` follow `policy`.

    Args:
        scm: The model to intervene on.
        scope: The contexts of each action. A context may be sampled later than its action.
        policy: Maps each action to a constant, a distribution, or a function that gets that
            action's contexts, and nothing else, as keyword arguments.

    Example:
        >>> import pyro
        >>> from pyro_causal.models import hidden_gain
        >>> model = compile_scope(hidden_gain.scm, Scope({"X1": ["C"]}), {"X1": lambda C: -C})
        >>> sites = pyro.poutine.trace(model).get_trace().nodes
        >>> bool(sites["X1"]["value"] == -sites["C"]["value"])
        True
    """
    if not isinstance(scm, SCM):
        raise CausalError(f"compile_scope needs an SCM, not {scm!r}; pass SCM(model).")
    return intervene(scm, scope_rules(scm, Scope(scope), policy))


def scope_rules(scm: SCM, scope: Scope, policy: Mapping[str, object]) -> Rules:
    require_observed_scope(scm, scope)
    rules = rules_by_scope(scope, policy, scm.labels)
    if any(scope[action] and not rule.contexts for action, rule in rules.items()):
        # A constant reads nothing, so only the graph can show that its scope is cyclic.
        require_acyclic({**diagram_of(scm.graph).parents, **scope}, scope)
    return rules


def do(fn: Callable[..., Any] | None = None, data: Mapping[str, object] | None = None) -> Any:
    """A Pyro handler for constant, random and policy interventions.

    Like `pyro.do` it wraps `fn`, or without one is a context manager and decorator. Unlike it,
    traces show the applied value, and a misspelt name is an error. When `fn` is an `SCM`, a
    policy may also read a context that is sampled later than its action.

    Args:
        fn: Any Pyro model.
        data: As `do` in `SCM.sample`.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> with do(data={"X": lambda C: C + 1}):
        ...     c = pyro.sample("C", dist.Normal(0.0, 1.0))
        ...     x = pyro.sample("X", dist.Normal(0.0, 1.0))
        >>> bool(x == c + 1)
        True
    """
    if isinstance(fn, SCM):
        return intervene(fn, fn._rules(data))
    if isinstance(fn, Mapping) and data is None:
        fn, data = None, fn
    handler = Interventions(rules_by_signature(data, (), {}))
    return handler if fn is None else handler(fn)
