"""Opening a stored study of either kind, without building its search."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from pyro_causal.problem.background import Background
from pyro_causal.problem.dynamic import DynamicProblem
from pyro_causal.storage.methods import method_data, method_from, needs_own, own_parts
from pyro_causal.storage.stored import StoredJournal
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.study import Study

if TYPE_CHECKING:
    from pyro_causal.dynamic.study import DynamicStudy


def load(
    storage: object, method: object = None, will_search: bool = True
) -> "Study | DynamicStudy":
    """Unless it `will_search`, a study opens even without the user's own part of its method."""
    journal = StoredJournal(storage)
    stored = journal.definition

    def get_method() -> Any:
        return method_from(stored.method) if method is None else method

    if method is not None:
        stored.require_same(replace(stored, method=method_data(method)), journal.address.shown)
    elif will_search and (own := own_parts(stored.method)):
        raise needs_own(own)
    if isinstance(stored.problem, DynamicProblem):
        # The one import from a later layer: the contract has Study.load open both kinds.
        from pyro_causal.dynamic.study import DynamicStudy

        return DynamicStudy._loaded(journal, get_method)
    ledger = Ledger(stored.problem, stored.observations)
    background = Background(stored.observations)
    journal.follow(ledger.apply)
    return Study._assembled(ledger, journal, stored.seed, lambda: (get_method(), background))
