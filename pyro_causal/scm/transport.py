"""What a site would have given under another distribution, with the same noise."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
import torch.distributions as td
from torch import Tensor

# Gives uniform noise of a shape: the part of a discrete site's noise that its value leaves open.
Uniforms = Callable[[torch.Size], Tensor]

_WRAPPERS = (td.Independent, dist.MaskedDistribution, dist.torch_distribution.ExpandedDistribution)
_LOCATION_SCALE = (td.Normal, td.Laplace, td.Cauchy, dist.Logistic, dist.SoftLaplace)

# SciPy's name for each family, and its arguments there.
_IN_SCIPY: dict[type, Callable[[Any], tuple[Any, ...]]] = {
    td.Normal: lambda d: ("norm", d.loc, d.scale),
    td.Laplace: lambda d: ("laplace", d.loc, d.scale),
    td.StudentT: lambda d: ("t", d.df, d.loc, d.scale),
    td.Uniform: lambda d: ("uniform", d.low, d.high - d.low),
    td.Exponential: lambda d: ("expon", 0, 1 / d.rate),
    td.HalfNormal: lambda d: ("halfnorm", 0, d.scale),
    td.Gamma: lambda d: ("gamma", d.concentration, 0, 1 / d.rate),
    td.Beta: lambda d: ("beta", d.concentration1, d.concentration0),
    td.Poisson: lambda d: ("poisson", d.rate),
    td.Bernoulli: lambda d: ("binom", 1, d.probs),
    td.Binomial: lambda d: ("binom", d.total_count, d.probs),
    td.Geometric: lambda d: ("geom", d.probs, -1),
    td.NegativeBinomial: lambda d: ("nbinom", d.total_count, 1 - d.probs),
}


def transport(value: Tensor, old: Any, new: Any, uniforms: Uniforms) -> Tensor:
    """The draw from `new` whose noise made `old` give `value`.

    Raises:
        NotImplementedError: If the noise of these distributions cannot be recovered.
    """
    old, new = unwrapped(old), unwrapped(new)
    if isinstance(new, dist.Delta):
        return torch.as_tensor(new.v)
    if type(old) is not type(new):
        return _by_quantile(value, old, new, uniforms)
    if isinstance(new, _LOCATION_SCALE):
        # Written so that an unchanged distribution gives back exactly the same value.
        stretch = (new.scale / old.scale - 1) * (value - old.loc)
        return torch.as_tensor(value + (new.loc - old.loc) + stretch)
    if isinstance(new, td.MultivariateNormal):
        noise = torch.linalg.solve_triangular(
            old.scale_tril, (value - old.loc)[..., None], upper=False
        )
        return torch.as_tensor(
            value + (new.loc - old.loc) + ((new.scale_tril - old.scale_tril) @ noise)[..., 0]
        )
    if isinstance(new, td.Bernoulli):
        share = uniforms(value.shape)
        threshold = torch.where(value > 0, share * old.probs, old.probs + share * (1 - old.probs))
        return torch.where(new.probs == old.probs, value, (threshold < new.probs).to(value.dtype))
    if isinstance(new, td.Categorical):
        return _by_gumbel_max(value, old.logits, new.logits, uniforms)
    if isinstance(new, td.OneHotCategorical):
        chosen = _by_gumbel_max(value.argmax(-1), old.logits, new.logits, uniforms)
        return torch.nn.functional.one_hot(chosen, value.shape[-1]).to(value.dtype)
    if _is_invertible(old) and _is_invertible(new):
        base = td.ComposeTransform(old.transforms).inv(value)
        base = base.round() if old.base_dist.support.is_discrete else base
        moved = transport(base, old.base_dist, new.base_dist, uniforms)
        return torch.as_tensor(td.ComposeTransform(new.transforms)(moved))
    return _by_quantile(value, old, new, uniforms)


def unwrapped(distribution: Any) -> Any:
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def _is_invertible(distribution: Any) -> bool:
    is_transformed = isinstance(distribution, td.TransformedDistribution)
    return is_transformed and all(transform.bijective for transform in distribution.transforms)


def _by_gumbel_max(chosen: Tensor, old: Tensor, new: Tensor, uniforms: Uniforms) -> Tensor:
    """Each category has an exponential clock, and the first to ring is chosen."""
    count = old.shape[-1]
    if new.shape[-1] != count:
        raise NotImplementedError
    waits = -uniforms(torch.Size([*chosen.shape, count + 1])).log()
    # Given the winner, every other clock rings its own exponential time after it. Times are
    # in units of each clock's old rate.
    is_chosen = torch.arange(count) == chosen[..., None]
    noise = waits[..., :1] * old.double().exp() + torch.where(is_chosen, 0.0, waits[..., 1:])
    return (new.double() - noise.log()).argmax(-1)


@np.errstate(divide="ignore")
def _by_quantile(value: Tensor, old: Any, new: Any, uniforms: Uniforms) -> Tensor:
    before, after = _in_scipy(old), _in_scipy(new)
    if before is None or after is None:
        if not hasattr(old, "cdf") or not hasattr(new, "icdf") or old.support.is_discrete:
            raise NotImplementedError
        return torch.as_tensor(new.icdf(old.cdf(value)))
    x = value.detach().double().numpy()
    below, above = before.cdf(x), before.sf(x)
    if old.support.is_discrete:
        within = uniforms(value.shape).numpy() * before.pmf(x)
        below, above = below - within, above + within
    # Each tail is precise only when it is measured from its own end.
    moved = np.where(
        below < 0.5, after.ppf(below.clip(1e-300, 0.5)), after.isf(above.clip(1e-300, 0.5))
    )
    moved = np.clip(moved, *after.support())
    if type(old) is type(new):
        same = [a == b for a, b in zip(before.args, after.args, strict=True)]
        moved = np.where(np.all(np.broadcast_arrays(*same), axis=0), x, moved)
    return torch.from_numpy(np.asarray(moved)).to(value.dtype)


def _in_scipy(distribution: Any) -> Any:
    from scipy import stats

    for family, describe in _IN_SCIPY.items():
        if isinstance(distribution, family):
            name, *arguments = describe(distribution)
            return getattr(stats, name)(
                *(torch.as_tensor(a).detach().double().numpy() for a in arguments)
            )
    return None
