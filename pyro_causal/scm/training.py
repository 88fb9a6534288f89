"""A model whose shared parameters have been learned, in Pyro or from its own data."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints

from pyro_causal.checks import as_names, listing, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Posterior
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.scm.inference.gradients import CHAINS, Chains, require_suited, restricted
from pyro_causal.scm.inner_handlers import MINIBATCH_SITE
from pyro_causal.scm.isolation import Sandbox
from pyro_causal.scm.messages import (
    Message,
    Values,
    is_data,
    is_deterministic,
    is_variable,
    make_deterministic,
    typed_like,
)
from pyro_causal.scm.posterior_draws import DRAW_SITE, following_draws
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.units import Units

_DRAWS = 1000
_FEWEST_DRAWS, _ROWS_A_LEVEL = 20, 5

# Calls a guide with the model's arguments.
Caller = Callable[[Callable[..., object]], object]


class Trained(NamedTuple):
    """A model for new units, the sites that they share, and the posterior of those.

    Attributes:
        halves: The sites into which `obs_mask` splits a variable.
        unread: The observed sites that have no children.
    """

    structure: Structure
    shared: Names
    parameters: Posterior | None
    halves: Names
    unread: Names


def trained(written: Structure, posterior: object, call: Caller) -> Trained:
    """Without a `posterior`, the shared sites are fitted to the model's own data."""
    sampled = [name for name, msg in written.first_run.messages.items() if msg["value"] is None]
    sampled = [name for name in sampled if name != MINIBATCH_SITE]
    if written.units is not None:
        sampled = [name for name in sampled if name in written.sites.shared]
    if posterior is None:
        parameters = _inferred(written, sampled) if written.scores_evidence and sampled else None
    else:
        parameters = _given(written, sampled, posterior, call)
    draws = {} if parameters is None else flattened(parameters)
    shared = written.sites.shared if written.units else constants(written, draws)
    shared |= written.sites.shapes.keys() & {MINIBATCH_SITE}
    covariates = _covariates(written, shared)
    model = following_draws(written.model, draws) if draws else written.model

    def for_new_units() -> object:
        with _WithoutData(covariates, written.units is not None):
            return model()

    structure = Structure(for_new_units, written.units, written.sandbox)
    sites, shared = written.sites.shapes.keys(), shared | ({DRAW_SITE} if draws else NOTHING)
    halves = sites & {f"{name}_{half}observed" for name in sites for half in ("", "un")}
    return Trained(structure, shared, parameters, frozenset(halves), _unread(written))


def _unread(written: Structure) -> Names:
    data = frozenset(written.first_run.scored)
    return data and data.difference(*written.parents.values())


def flattened(parameters: Posterior) -> dict[str, Tensor]:
    return {name: torch.tensor(draws).flatten(0, 1) for name, draws in parameters.draws.items()}


def constants(structure: Structure, parameters: Collection[str]) -> Names:
    """The parameters, and the sites that are computed from them alone."""
    found = set(parameters)
    for name, msg in structure.first_run.messages.items():
        if is_deterministic(msg) and NOTHING < structure.parents[name] <= found:
            found.add(name)
    return frozenset(found)


def shared_parameters(structure: Structure, parameters: Iterable[str]) -> tuple[str, ...]:
    """The user's list of the sites that all units share, checked."""
    shared, messages = as_names(parameters, "parameters"), structure.first_run.messages
    for name in shared:
        require_known(name, messages, "parameter")
        if messages[name]["value"] is not None or messages[name]["fn"].support.is_discrete:
            raise CausalError(f"The parameter {name!r} must be a continuous pyro.sample site.")
    for name in shared:
        if varying := structure.parents[name] - constants(structure, shared):
            raise CausalError(
                f"The parameter {name!r} depends on {listing(sorted(varying))}, which varies from "
                "row to row. List that as a parameter too."
            )
    return shared


def warn_of_few_draws(chains: Chains, remedy: str) -> None:
    if chains.ess < _DRAWS / 10:
        warn(
            f"The effective sample size of the parameters is only {chains.ess:.3g}, so estimates "
            f"and their errors are unreliable. {remedy}"
        )


def _inferred(written: Structure, shared: Collection[str]) -> Posterior:
    written.check_data()
    messages, remedy = written.first_run.messages, "Train it in Pyro, and pass posterior=."
    if discrete := [name for name in shared if messages[name]["fn"].support.is_discrete]:
        raise CausalError(f"NUTS cannot draw the discrete parameter {discrete[0]!r}. {remedy}")
    latent = [*shared, *(n for n in written.causes_of_data() if n not in shared)]
    with written.sandbox(0):
        require_suited(latent, written.model, Units(written.sites, 1, plated=False), {})
        model = restricted(written.model, {}, latent)
        chains = Chains(model, written.sites.plate_depth, _DRAWS, watched=[*shared])
    warn_of_few_draws(chains, remedy)
    return Posterior({n: chains.draws[n].numpy() for n in shared}, chains.ess, chains.r_hat)


def _given(
    written: Structure, shared: Collection[str], posterior: object, call: Caller
) -> Posterior:
    if isinstance(posterior, Posterior):
        posterior = flattened(posterior)
    if isinstance(posterior, Mapping):
        for name in posterior:
            require_known(name, written.sites.shapes, "site in posterior")
        found = posterior
    elif isinstance(posterior, MCMC):
        try:
            found = posterior.get_samples()
        except (AttributeError, TypeError):
            raise CausalError("The MCMC in posterior has no draws. Call its run first.") from None
    elif callable(posterior):
        found = _from_guide(posterior, call)
    else:
        raise CausalError(
            "posterior must be a trained guide, an MCMC that has run, or a mapping from sites to "
            f"their draws, not a {type(posterior).__name__}."
        )
    draws = {n: _shaped(n, found[n], written.first_run.values[n]) for n in shared if n in found}
    if not draws:
        raise CausalError(
            f"posterior has draws of {listing(found)}, and none of the model's shared parameters "
            f"({listing(shared)}). Pass what was trained on this model."
        )
    if len(counts := {len(values) for values in draws.values()}) > 1:
        raise CausalError(
            f"The sites in posterior have {listing(sorted(counts))} draws. Give equally many of "
            "each, along the first dimension."
        )
    if written.units is not None and (lacking := [n for n in shared if n not in draws]):
        warn(f"posterior has no draws of {listing(lacking)}, which keep their priors. Add them.")
    if 1 < (count := counts.pop()) < _FEWEST_DRAWS:
        warn(f"posterior has only {count} draws, so errors are unreliable. Give a few hundred.")
    chains = CHAINS if count % CHAINS == 0 else 1
    return Posterior({n: v.unflatten(0, (chains, -1)).numpy() for n, v in draws.items()})


def _from_guide(guide: Any, call: Caller) -> Values:
    is_module, sandbox = isinstance(guide, torch.nn.Module), Sandbox()
    untrained = CausalError(
        "The guide in posterior has not been trained, or its parameters have been cleared from "
        "Pyro's store. Run SVI with it first."
    )
    if is_module and getattr(guide, "prototype_trace", True) is None:
        raise untrained
    try:
        with sandbox(0):
            if hasattr(guide, "laplace_approximation"):
                guide = call(guide.laplace_approximation)
            traces: list[Any] = [call(poutine.trace(guide).get_trace) for _ in range(_DRAWS)]
    except Exception as error:
        raise CausalError(
            f"The guide in posterior raised {type(error).__name__}: {error}\nIt must take the "
            "model's args and kwargs. If it does not, pass its draws as a mapping."
        ) from error
    if sandbox.has_created and not is_module:
        raise untrained
    sites = (name for name, _ in traces[0].iter_stochastic_nodes())
    return {name: torch.stack([trace.nodes[name]["value"] for trace in traces]) for name in sites}


def _shaped(name: str, given: Any, like: Tensor) -> Tensor:
    try:
        draws = (
            given.detach().clone() if isinstance(given, Tensor) else torch.tensor(np.array(given))
        )
    except (TypeError, ValueError):
        raise CausalError(f"The draws of {name!r} in posterior must be numbers.") from None
    sizes = [[size for size in shape if size != 1] for shape in (draws.shape[1:], like.shape)]
    if not draws.dim() or not len(draws) or sizes[0] != sizes[1]:
        raise CausalError(
            f"{name!r} has the shape {tuple(like.shape)}, but its draws in posterior have the "
            f"shape {tuple(draws.shape)}. Put the draws along one first dimension; or, if each "
            "unit has its own value, leave the site out. A Posterior may be passed as it is."
        )
    if not draws.isfinite().all():
        raise CausalError(f"Some draws of {name!r} in posterior are not finite. Train it again.")
    return typed_like(draws, like).reshape(len(draws), *like.shape)


def _covariates(written: Structure, shared: Names) -> Names:
    """The sites that the model is given, and that no other variable of a unit causes."""
    given = {n: msg for n, msg in written.first_run.messages.items() if msg["value"] is not None}
    outcomes = {name for name in _unread(written) if written.parents.get(name)}
    return frozenset(
        name
        for name, msg in given.items()
        if name not in outcomes
        if written.parents[name] <= (shared if is_data(msg) else {MINIBATCH_SITE})
        if name not in written.unruly and (is_data(msg) or name in written.sites.axes)
    )


class _WithoutData(Messenger):
    """The data have been used. Covariates keep their values, and other sites are drawn anew."""

    def __init__(self, covariates: Names, has_rows: bool) -> None:
        super().__init__()
        self._covariates, self._has_rows = covariates, has_rows

    def _pyro_sample(self, msg: Message) -> None:
        if not is_variable(msg):
            msg["stop"] = is_data(msg)
        elif msg["name"] in self._covariates:
            value, event_dim = _without_placeholders(msg), msg["fn"].event_dim
            if not self._has_rows or not value.dim():
                make_deterministic(msg, value, event_dim)
                return
            event_dim = value.dim() - 1 if is_deterministic(msg) else event_dim
            rows = _Empirical(value, event_dim, value.shape[: value.dim() - event_dim])
            msg.update(fn=rows, value=None, is_observed=False, infer={}, mask=None)
        elif is_data(msg):
            msg.update(value=None, is_observed=False, mask=None)


def _without_placeholders(msg: Message) -> Tensor:
    """Rows that are masked out take the values of the others in turn."""
    value = msg["value"].clone()
    for mask in (msg["mask"], getattr(msg["fn"], "_mask", None)):
        if isinstance(mask, Tensor) and value.shape[: mask.dim() or 1] == mask.shape and mask.any():
            value[~mask] = value[mask][torch.arange(int((~mask).sum())) % int(mask.sum())]
    return torch.as_tensor(value)


class _AnyValue(constraints.Constraint):
    # So that no equation is solved for it.
    is_discrete = True

    def check(self, value: Tensor) -> Tensor:
        return torch.ones_like(value, dtype=torch.bool)


class _Empirical(dist.TorchDistribution):
    """Gives each row its own value. Evidence picks the rows that have it, or one near it."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, values: Tensor, event_dim: int, batch_shape: Any) -> None:
        super().__init__(torch.Size(batch_shape), values.shape[values.dim() - event_dim :], False)
        self.values = values

    @property
    def support(self) -> Any:
        return constraints.independent(_AnyValue(), self.event_dim)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Empirical":
        return _Empirical(self.values, self.event_dim, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.values.expand(self.shape(torch.Size(sample_shape))).clone()

    def log_prob(self, value: Tensor) -> Tensor:
        table = self.values.double().reshape(-1, *self.event_shape)
        gaps = value.double() - self.values.double()
        if len(table.unique()) <= max(2, len(table) / _ROWS_A_LEVEL):
            scores = torch.where(gaps.abs() <= 1e-6 * table.abs().max(), 0.0, -math.inf)
        else:
            # Silverman's rule.
            scores = -0.5 * (gaps / (table.std(0) * len(table) ** -0.2).clamp(min=1e-30)) ** 2
        return scores.flatten(-self.event_dim).sum(-1) if self.event_dim else scores
