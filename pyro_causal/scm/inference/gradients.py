"""NUTS, and what it shares with SVI."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, config_enumerate, infer_discrete
from pyro.infer.autoguide import init_to_value
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from pyro_causal.errors import CausalError, warn
from pyro_causal.scm.fingerprint import fingerprint_of, same
from pyro_causal.scm.inference.evidence import Weighted
from pyro_causal.scm.messages import Values, is_deterministic, is_variable
from pyro_causal.scm.runs import Model
from pyro_causal.scm.units import Units

CHAINS = 4
_WARM_UP = 150
_TRIES_TO_START = 100
_HIGHEST_R_HAT = 1.05


def restricted(model: Model, evidence: Values, latent: Sequence[str]) -> Model:
    """`model` under `evidence`, showing Pyro only that and the `latent` sites, enumerated."""

    def is_shown(msg: Any) -> bool:
        if msg["type"] != "sample" or not is_variable(msg):
            return bool(msg["type"] != "param")
        return msg["name"] in latent or (msg["is_observed"] and not is_deterministic(msg))

    shown: Model = config_enumerate(
        poutine.block(pyro.condition(model, dict(evidence)), expose_fn=is_shown)
    )
    return shown


def require_suited(latent: Sequence[str], model: Model, units: Units, evidence: Values) -> None:
    """Refuse sites that Pyro would fail on, or get wrong without a word."""
    first, second = (units.run(model, units.repeated(evidence)).messages for _ in range(2))
    for name in [*latent, *evidence]:
        fn = first[name]["fn"]
        if name in latent and fn.support.is_discrete and not fn.has_enumerate_support:
            reason = "its values cannot be listed"
        elif not fn.support.is_discrete and not same(
            fingerprint_of(fn.support), fingerprint_of(second[name]["fn"].support)
        ):
            reason = "its support depends on other sites"
        else:
            continue
        raise CausalError(
            f"NUTS and SVI cannot handle the site {name!r}, because {reason}. Rewrite that site "
            "or, in a query, use inference='importance'."
        )


class Chains:
    """NUTS draws, (chains, draws, ...), of the continuous latent sites of a `restricted` model.

    `r_hat` and `ess` are the worst among the `watched` sites.
    """

    def __init__(self, model: Model, plate_depth: int, n: int, watched: Sequence[str]) -> None:
        parts, divergences = [], 0
        with explained("NUTS"):
            for _ in range(CHAINS):
                # Starts from the prior are spread out, so that R-hat can show a missed mode.
                kernel = NUTS(
                    model,
                    max_plate_nesting=plate_depth,
                    init_strategy=init_to_value(values=from_prior(model)),
                    max_tree_depth=8,
                )
                chain = MCMC(kernel, math.ceil(n / CHAINS), _WARM_UP, disable_progbar=True)
                chain.run()
                parts.append(chain.get_samples())
                divergences += len(chain.diagnostics()["divergences"]["chain 0"])
        self.draws = {name: torch.stack([part[name] for part in parts]) for name in parts[0]}
        r_hats = {
            name: float(
                split_gelman_rubin(self.draws[name].double()).nan_to_num(math.inf, math.inf).max()
            )
            for name in watched
        }
        worst = max(r_hats, key=r_hats.__getitem__)
        self.r_hat = r_hats[worst]
        self.ess = min(effective_size(self.draws[name]) for name in watched)
        if self.r_hat > _HIGHEST_R_HAT:
            warn(
                f"The chains of NUTS disagree: R-hat is {self.r_hat:.3g} for {worst!r}. The "
                "posterior may have several modes, and the result cannot be trusted. Raise n, or "
                "use importance sampling."
            )
        if divergences > 0.01 * n:
            warn(
                f"{divergences} of the draws of NUTS diverged, so the result may be biased. Write "
                "sites with a small or varying scale as a shift of standard noise."
            )


class ChainSampler:
    """Hands out the draws of `chains` in order, and fills in the `discrete` sites for each."""

    def __init__(
        self,
        model: Model,
        evidence: Values,
        draws: Values,
        latent: Sequence[str],
        discrete: Sequence[str],
    ) -> None:
        self._model, self._evidence, self._latent, self._discrete = (
            model,
            evidence,
            latent,
            discrete,
        )
        self._draws = {name: values.flatten(0, 1) for name, values in draws.items()}
        self._used = 0

    def __call__(self, units: Units) -> Weighted[None]:
        taken = slice(self._used, self._used + units.size)
        self._used += units.size
        rows = {name: values[taken] for name, values in self._draws.items()}
        if self._discrete:
            filled = [
                self._fill({name: v[i] for name, v in rows.items()}, units)
                for i in range(units.size)
            ]
            rows |= {name: torch.stack([row[name] for row in filled]) for name in self._discrete}
        return Weighted(units.run(self._model, rows | units.repeated(self._evidence)), None)

    def _fill(self, continuous: Values, units: Units) -> Values:
        model = restricted(self._model, {**self._evidence, **continuous}, self._latent)
        with explained("NUTS"):
            sampler = infer_discrete(model, first_available_dim=-1 - units.sites.plate_depth)
            nodes = poutine.trace(sampler).get_trace().nodes
        return {name: torch.as_tensor(nodes[name]["value"]) for name in self._discrete}


def from_prior(model: Model) -> dict[str, Tensor]:
    """A prior draw of every site, under which the evidence is possible.

    Pyro's own start gives a site a copy for each value of an enumerated parent, and NUTS then
    samples another, improper, distribution.
    """
    for _ in range(_TRIES_TO_START):
        trace = poutine.trace(model).get_trace()
        if torch.as_tensor(trace.log_prob_sum()).isfinite():
            break
    return {
        name: torch.as_tensor(site["value"]).detach()
        for name, site in trace.iter_stochastic_nodes()
    }


def effective_size(draws: Tensor) -> float:
    """The least effective sample size among the elements of draws, (chains, draws, ...)."""
    count = draws.shape[0] * draws.shape[1]
    sizes = effective_sample_size(draws.double()).nan_to_num(count)
    return float(torch.where(sizes > 0, sizes, count).clamp(max=count).min())


@contextmanager
def explained(method: str) -> Iterator[None]:
    try:
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield
    except CausalError:
        raise
    except Exception as error:
        raise CausalError(
            f"{method} could not run this model: {str(error).splitlines()[:1]}. It needs a model "
            "that torch can differentiate, and that broadcasts over its discrete sites."
        ) from error
