"""Descriptions of surrogates over many sets, and those that let trials overrule a prior."""

from dataclasses import dataclass

from pyro_causal.gp.covariance import Profile, matern52
from pyro_causal.gp.set_covariance import Base, Term


@dataclass(frozen=True)
class Blueprint:
    """One surrogate. Of a method's blueprints, that which best predicts the trials is used.

    Attributes:
        is_causal: It has the causal prior's mean, and its terms may be gated by its columns.
        remembers: It learns from the trials of a dynamic study's earlier steps too.
        log_odds: Its head start over the other blueprints.
    """

    terms: tuple[Term, ...]
    is_causal: bool = False
    remembers: bool = False
    profile: Profile = matern52
    log_odds: float = 0.0


_PLAIN = (
    Term(Base.ALL, 4.0, doubt=1.0),
    Term(Base.SET, 0.2),
    Term(Base.OWN, 0.5),
    Term(Base.EACH, 0.3),
    Term(Base.ALL, 0.1, "lines"),
)
# What a causal prior may have got wrong: its parameters, its size, and its levels.
_CAUSAL = (
    Term(Base.ALL, 1.0, "jacobian", doubt=1.0),
    Term(Base.ALL, 0.02, "mean", doubt=2.5),
    Term(Base.ALL, 0.1, doubt=2.5),
    Term(Base.SET, 0.03, doubt=2.5),
)
_UNIDENTIFIED = (Term(Base.ALL, 0.5, "guess", doubt=1.0), Term(Base.OWN, 1.0, "plain", doubt=1.25))
_LOG_ODDS_FOR_THE_PRIOR = 3.0


def open_minded(has_prior: bool, is_identified: bool, bypass: float = 0.1) -> list[Blueprint]:
    """The causal prior with room for its errors, against a surrogate that ignores it.

    `bypass` is the variance expected of errors that are no function of the outcome's causes.
    """
    smooth = Term(Base.OWN, bypass, doubt=2.5), Term(Base.EACH, bypass, doubt=2.5)
    terms = (*_CAUSAL, *smooth, Term(Base.CAUSES, 0.3), *(() if is_identified else _UNIDENTIFIED))
    causal = Blueprint(terms, is_causal=True, log_odds=_LOG_ODDS_FOR_THE_PRIOR)
    return [causal, Blueprint(_PLAIN)] if has_prior else [Blueprint(_PLAIN)]
