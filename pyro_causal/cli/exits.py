"""The exit codes, by which a script can tell what to do next."""

from pyro_causal.errors import (
    BudgetExhausted,
    CausalError,
    Conflict,
    Infeasible,
    NotIdentifiable,
    StorageError,
)


class NoOutcomeYet(CausalError):
    """A study has nothing to recommend from."""


RUNS_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_CODES = {
    StorageError: 3,
    Conflict: 4,
    BudgetExhausted: 5,
    Infeasible: 6,
    NotIdentifiable: 6,
    NoOutcomeYet: 6,
}
HELP = (
    "Exit codes: 0 done; 1 some of bench's runs failed; 2 bad input; 3 the storage failed; 4 it "
    "clashes with what the study holds; 5 the budget is exhausted; 6 there is no answer from these "
    "data."
)


def code_of(error: CausalError) -> int:
    return next((code for kind, code in _CODES.items() if isinstance(error, kind)), BAD_INPUT)
