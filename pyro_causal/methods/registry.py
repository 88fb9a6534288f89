"""From what a user passes as `method` to its search."""

from collections.abc import Callable
from functools import partial

from pyro_causal.checks import listing, require_known
from pyro_causal.errors import CausalError
from pyro_causal.methods.auto import InformedCoCa, PlainCoCa, auto
from pyro_causal.methods.baselines import BO, CoBO, RandomSearch
from pyro_causal.methods.cbo import CBO
from pyro_causal.methods.coca import CoCa
from pyro_causal.methods.gc_cbo import GCCBO
from pyro_causal.search.bandit_search import BanditSearch
from pyro_causal.search.bandits import Bandit
from pyro_causal.search.base import Search, Setup
from pyro_causal.search.belief.search import PriorSearch
from pyro_causal.search.informed_search import InformedSearch
from pyro_causal.search.joint.method import JointMethod
from pyro_causal.search.joint.search import JointSearch
from pyro_causal.search.method import Method
from pyro_causal.search.plain_search import PlainSearch
from pyro_causal.search.rivals import RivalSearch
from pyro_causal.search.surrogate import Surrogate

_BY_NAME: dict[str, Callable[[Setup], Method | JointMethod]] = {
    "auto": lambda setup: auto(setup.problem, setup.background),
    "coca": lambda setup: CoCa(),
    "cobo": lambda setup: CoBO(),
    "cbo": lambda setup: CBO(),
    "gc-cbo": lambda setup: GCCBO(),
    "bo": lambda setup: BO(),
    "random": lambda setup: RandomSearch(),
}


def search_for(method: str | Method | JointMethod, setup: Setup) -> Search:
    if setup.background.prior is not None:
        if method != "auto":
            raise CausalError(
                f"Only the method 'auto' uses a prior, not {method!r}. Leave one out."
            )
        return PriorSearch(setup, partial(search_for, "auto"))
    if len(setup.problem.graphs) > 1:
        return RivalSearch(setup, partial(search_for, method))
    if isinstance(method, str):
        require_known(method, _BY_NAME, "method")
        method = _BY_NAME[method](setup)
    if isinstance(method, GCCBO) and not setup.background.rows:
        raise CausalError(
            "GC-CBO builds its kernel from observations, and there are none. Pass observations=, "
            "or use the method 'auto' or 'cbo'."
        )
    if isinstance(method, JointMethod):
        return JointSearch(setup, method)
    if isinstance(method, InformedCoCa):
        return InformedSearch(setup, method)
    if isinstance(method, PlainCoCa):
        return PlainSearch(setup, method)
    return BanditSearch(setup, _checked(method))


def _checked(method: object) -> Method:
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
