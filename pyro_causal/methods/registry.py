"""From what a user passes as `method` to checked parts."""

from collections.abc import Callable, Iterable, Mapping

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import diagram_of, known_names
from pyro_causal.graph.scope import Scope, contexts_of, require_acyclic
from pyro_causal.methods.auto import auto
from pyro_causal.methods.bandits import Bandit
from pyro_causal.methods.baselines import BO, CoBO, RandomSearch
from pyro_causal.methods.coca import CoCa
from pyro_causal.methods.method import Method
from pyro_causal.problem.problem import Problem
from pyro_causal.surrogates.surrogate import Surrogate

_BY_NAME: dict[str, Callable[[Problem], Method]] = {
    "auto": auto,
    "coca": lambda problem: CoCa(),
    "cobo": lambda problem: CoBO(),
    "bo": lambda problem: BO(),
    "random": lambda problem: RandomSearch(),
}


def resolve(method: str | Method, problem: Problem) -> Method:
    if isinstance(method, str):
        require_known(method, _BY_NAME, "method")
        return _BY_NAME[method](problem)
    if isinstance(method, type) or not isinstance(method, Method):
        raise CausalError(
            f"method must be one of {listing(_BY_NAME)}, or an object with list_scopes, bandit, "
            f"surrogate and acquisition, such as CoCa(); got {method!r}."
        )
    parts = {
        "bandit": (isinstance(method.bandit, Bandit), "UCB1()"),
        "surrogate": (isinstance(method.surrogate, Surrogate), "Surrogate()"),
        "acquisition": (method.acquisition is None or callable(method.acquisition), "UpperBound()"),
    }
    for name, (fits, example) in parts.items():
        if not fits or isinstance(getattr(method, name), type):
            raise CausalError(
                f"The method's {name} is {getattr(method, name)!r}. Pass an object such as "
                f"pyro_causal.methods.{example}."
            )
    return method


def scopes_of(method: Method, problem: Problem) -> list[Scope]:
    """The method's scopes, each checked against what the problem allows."""
    listed = method.list_scopes(problem)
    is_list = isinstance(listed, Iterable) and not isinstance(listed, Mapping)
    if not is_list or not (scopes := list(dict.fromkeys(map(Scope, listed)))):
        raise CausalError(f"A method needs a list of at least one scope; got {listed!r}.")
    for scope in scopes:
        seen = known_names(problem.graph, contexts_of(scope), "context")
        for action in scope:
            require_known(action, problem.actions, "action")
        if barred := seen - set(problem.contexts):
            raise CausalError(
                f"The scope {scope} reads {listing(sorted(barred))}, which the problem does not "
                "allow as a context. Remove it from the scope."
            )
        acted = diagram_of(problem.graph).under(scope)
        require_acyclic(acted.parents, scope)
        if late := seen & acted.descendants([problem.target]):
            raise CausalError(
                f"The scope {scope} reads {listing(sorted(late))}, which comes after the target. "
                "Remove it from the scope."
            )
    return scopes
