"""What a site would have given under another distribution, with the same noise."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import accumulate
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
    dist.GammaPoisson: lambda d: ("nbinom", d.concentration, d.rate / (1 + d.rate)),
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


def at_quantiles(fn: Any, quantiles: Tensor) -> Tensor | None:
    """A scalar site's values at these quantiles, or None if torch has no quick way to them."""
    base, ranks = unwrapped(fn), quantiles.reshape(fn.batch_shape)
    if isinstance(base, td.Bernoulli):
        return (ranks > 1 - base.probs).to(base.probs.dtype)
    if isinstance(base, td.Categorical):
        return (ranks[..., None] > base.probs.cumsum(-1)[..., :-1]).sum(-1)
    with suppress(NotImplementedError):
        # The quantiles' own precision must not be handed on to the model.
        return torch.as_tensor(base.icdf(ranks.to(torch.float32)))
    return None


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

    if isinstance(distribution, dist.ZeroInflatedDistribution):
        counts = _in_scipy(unwrapped(distribution.base_dist))
        is_count = counts is not None and distribution.base_dist.support.is_discrete
        return _ZeroInflated(counts, _array(distribution.gate)) if is_count else None
    if isinstance(distribution, dist.BetaBinomial):
        shape = distribution.concentration1, distribution.concentration0
        return _BetaBinomial(*map(_array, (distribution.total_count, *shape)))
    for family, describe in _IN_SCIPY.items():
        if isinstance(distribution, family):
            name, *arguments = describe(distribution)
            return getattr(stats, name)(*map(_array, arguments))
    return None


def _array(parameter: Any) -> np.ndarray:
    return np.asarray(torch.as_tensor(parameter).detach().double().numpy())


class _ZeroInflated:
    """The part of SciPy's interface that quantiles need. `gate` is the chance of an extra zero."""

    def __init__(self, counts: Any, gate: np.ndarray) -> None:
        self._counts, self._gate, self._rest = counts, gate, (1 - gate).clip(1e-300)
        self.args, self.support = (*counts.args, gate), counts.support

    def pmf(self, x: np.ndarray) -> Any:
        return self._gate * (x == 0) + self._rest * self._counts.pmf(x)

    def cdf(self, x: np.ndarray) -> Any:
        return self._gate + self._rest * self._counts.cdf(x)

    def sf(self, x: np.ndarray) -> Any:
        return self._rest * self._counts.sf(x)

    def ppf(self, below: np.ndarray) -> Any:
        return self._counts.ppf(((below - self._gate) / self._rest).clip(0, 1)).clip(0)

    def isf(self, above: np.ndarray) -> Any:
        return self._counts.isf((above / self._rest).clip(0, 1)).clip(0)


class _BetaBinomial:
    """SciPy's sums its chances for one value at a time, which is far too slow for a plate."""

    def __init__(self, n: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
        self.args = n, a, b

    def support(self) -> tuple[int, np.ndarray]:
        return 0, self.args[0]

    def pmf(self, x: np.ndarray) -> Any:
        return sum(chance * (k == x) for k, chance in self._chances())

    def cdf(self, x: np.ndarray) -> Any:
        return sum(chance * (k <= x) for k, chance in self._chances())

    def sf(self, x: np.ndarray) -> Any:
        return sum(chance * (k > x) for k, chance in self._chances())

    def ppf(self, below: np.ndarray) -> Any:
        totals = accumulate(chance for _, chance in self._chances())
        return sum(1.0 * (total < below) for total in totals)

    def isf(self, above: np.ndarray) -> Any:
        n, a, b = self.args
        return n - _BetaBinomial(n, b, a).ppf(above)

    def _chances(self) -> Iterator[tuple[int, np.ndarray]]:
        from scipy.special import betaln

        n, a, b = self.args
        log_chance = betaln(a, b + n) - betaln(a, b)
        for k in range(int(n.max()) + 1):
            yield k, np.exp(log_chance)
            left = (n - k).clip(0)
            log_chance = log_chance + np.log(left * (k + a) / (k + 1) / (left.clip(1) - 1 + b))
