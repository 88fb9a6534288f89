"""Choosing a regression's terms by evidence, and drawing functions from its posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pyro_causal.data.mechanisms.terms import Linear, Term, candidate_terms, design, joint_term
from pyro_causal.data.mechanisms.variable import Variable
from pyro_causal.data.mechanisms.weights import Weights, fit_weights
from pyro_causal.scm.posterior_draws import DRAWS

_ROWS_SEARCHED = 3000
_MOST_TERMS = 12
# The evidence, in nats, that a term must add. One of many candidates must add more.
_CONVINCING = 2.0
_LEAST_FREEDOM = 0.05
# Few enough that the features of a block of units stay in the processor's cache.
_UNITS_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Regression:
    """Posterior draws of a function of the inputs' coordinates.

    Attributes:
        terms: The linear term, then any others.
        weights: For each term, the weights of its features: (DRAWS, count).
        noise: Draws of the noise's standard deviation.
        residuals: The outcome less its posterior mean, for each row.
        evidence: The log marginal likelihood, up to a constant.
    """

    terms: Sequence[Term]
    weights: Sequence[torch.Tensor]
    noise: torch.Tensor
    residuals: np.ndarray
    evidence: float

    @property
    def is_linear(self) -> bool:
        return len(self.terms) == 1

    def __call__(self, x: torch.Tensor, draw: torch.Tensor) -> torch.Tensor:
        """The function numbered `draw` (...) at the coordinates `x` (..., width)."""
        line = self.weights[0][draw]
        value = line[..., 0] + (line[..., 1:] * x).sum(-1)
        if self.is_linear:
            return value
        units = x.expand(*value.shape, -1).reshape(-1, x.shape[-1]).split(_UNITS_AT_ONCE)
        draws = draw.expand(value.shape).reshape(-1).split(_UNITS_AT_ONCE)
        return value + torch.cat(list(map(self._bend, units, draws))).reshape(value.shape)

    def _bend(self, x: torch.Tensor, draw: torch.Tensor) -> torch.Tensor:
        pairs = zip(self.terms[1:], self.weights[1:], strict=True)
        return torch.stack([(term.features(x) * w[draw]).sum(1) for term, w in pairs]).sum(0)


def regress(
    inputs: Sequence[Variable],
    x: torch.Tensor,
    y: np.ndarray,
    kind: str,
    rng: np.random.Generator,
    binary: bool = False,
) -> Regression:
    """Fit a standardised `y`, or the log odds of a `binary` one, to the coordinates `x`."""
    terms: list[Term] = [Linear(x.shape[1])]
    fit = fit_weights([design(terms[0], x)], y, binary)
    if kind != "linear" and inputs and len(y) > 1:
        rows = rng.permutation(len(y))[:_ROWS_SEARCHED]
        share = len(rows) / len(y)
        found, variances = _search(inputs, x[rows], y[rows], kind == "gp", share, binary, rng)
        if len(found) > 1:
            curved = fit_weights([design(term, x) for term in found], y, binary, variances)
            if kind == "gp" or curved.evidence > fit.evidence + _CONVINCING:
                terms, fit = found, curved
    return _draw(terms, x, fit, binary, rng)


def _search(
    inputs: Sequence[Variable],
    x: torch.Tensor,
    y: np.ndarray,
    insist: bool,
    share: float,
    binary: bool,
    rng: np.random.Generator,
) -> tuple[list[Term], list[float]]:
    """Add the term that gains most evidence, until none gains enough.

    `x` and `y` are a `share` of the data. To `insist` is to keep a GP over all inputs regardless.
    """
    unused = {term: design(term, x) for term in candidate_terms(inputs, x, rng)}
    # A faint gain on a part of the rows can be a clear one on all, which then decide.
    enough = (_CONVINCING + math.log(max(1, len(unused)))) * max(share, 0.2)
    kept: list[Term] = [Linear(x.shape[1]), *([joint_term(x, 1.0, rng)] if insist else [])]
    used = {term: design(term, x) for term in kept}
    fit = fit_weights(list(used.values()), y, binary, [1.0] * insist)
    while unused and len(used) <= _MOST_TERMS:
        features = np.hstack(list(used.values()))
        gains = {term: fit.gain(features, block, binary) for term, block in unused.items()}
        best = max(gains, key=gains.__getitem__)
        gain, variance = gains[best]
        if gain < enough:
            break
        used[best] = unused.pop(best)
        fit = fit_weights(list(used.values()), y, binary, [*fit.variances[1:], variance])
    # A later term can make an earlier one idle.
    active = {
        term: float(variance)
        for term, variance, freedom in zip(used, fit.variances, fit.freedoms, strict=True)
        if term in kept or freedom > _LEAST_FREEDOM
    }
    return list(active), list(active.values())[1:]


def _draw(
    terms: list[Term], x: torch.Tensor, fit: Weights, binary: bool, rng: np.random.Generator
) -> Regression:
    root = fit.root if binary else fit.robust_root(np.hstack([design(term, x) for term in terms]))
    spare = max(1.0, len(fit.residuals) - fit.freedoms.sum())
    stretch = np.ones(DRAWS // 2) if binary else np.sqrt(spare / rng.chisquare(spare, DRAWS // 2))
    # Mirrored pairs of scaled scores, so that few draws match the posterior's mean and spread.
    scores = rng.standard_normal((DRAWS // 2, len(fit.mean)))
    half = stretch[:, None] * (scores / np.sqrt(np.mean(scores**2, axis=0))) @ root.T
    weights = torch.from_numpy(fit.mean + np.vstack([half, -half]))
    blocks = weights.split([term.mixing.shape[1] for term in terms], dim=1)
    return Regression(
        terms,
        [block @ term.mixing.T for term, block in zip(terms, blocks, strict=True)],
        torch.from_numpy(math.sqrt(fit.noise) * np.tile(stretch, 2)),
        fit.residuals,
        fit.evidence,
    )
