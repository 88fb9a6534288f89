"""SVI, corrected by importance weights."""

import math
from collections.abc import Sequence

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal, init_to_value
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor

from pyro_causal.scm.inference.evidence import Weighted
from pyro_causal.scm.inference.gradients import explained, from_prior
from pyro_causal.scm.inference.importance import Importance
from pyro_causal.scm.messages import Values
from pyro_causal.scm.runs import Model
from pyro_causal.scm.units import Units, World

_STEPS = 600
# This share of units is drawn from the prior's whole range, so that a mode which the guide
# missed is still found.
_BROAD_SHARE, _BROAD_WIDTH = 0.1, 1.5


class Variational:
    """Importance sampling from a normal guide for the `continuous` sites of a `restricted` model.

    The weights remove the guide's bias, and their effective size shows how well it fits. The guide
    works on unconstrained values in units of their spread in `pilot`, so their scale is no matter.
    """

    def __init__(
        self, model: Model, continuous: Sequence[str], pilot: World, importance: Importance
    ) -> None:
        self._importance = importance
        with explained("SVI"):
            start, self._potential, self._transforms, _ = initialize_model(
                model,
                max_plate_nesting=pilot.units.sites.plate_depth,
                init_strategy=init_to_value(values=from_prior(model)),
            )
            self._shapes = {name: start[name].shape for name in continuous}
            free = [self._transforms[name](pilot[name]) for name in continuous]
            prior = torch.cat([values.reshape(len(values), -1) for values in free], 1)
            low, self._centre, high = prior.quantile(prior.new_tensor([0.16, 0.5, 0.84]), dim=0)
            self._spread = (high - low) / 2
            self._guide = self._fit()

    def __call__(self, units: Units, held: Values) -> Weighted[Tensor]:
        broad = dist.Normal(torch.zeros_like(self._centre), _BROAD_WIDTH).to_event(1)
        shape = torch.Size([units.size])
        is_broad = torch.rand(units.size, 1) < _BROAD_SHARE
        points = torch.where(is_broad, broad.sample(shape), self._guide.sample(shape))
        log_density = torch.logaddexp(
            broad.log_prob(points) + math.log(_BROAD_SHARE),
            self._guide.log_prob(points) + math.log1p(-_BROAD_SHARE),
        ).double()
        proposed = dict(held)
        for name, free in self._unconstrained(points).items():
            constrain = self._transforms[name].inv
            value = constrain(free)
            log_density -= (
                constrain.log_abs_det_jacobian(free, value).reshape(units.size, -1).sum(1)
            )
            proposed[name] = value.reshape(units.size, *units.sites.run_shape(name))
        weighted = self._importance(units, proposed)
        return Weighted(weighted.world, weighted.log_weights - log_density)

    def _fit(self) -> dist.MultivariateNormal:
        def standardised() -> None:
            anywhere = dist.Normal(torch.zeros_like(self._centre), 1.0).to_event(1).mask(False)
            point = pyro.sample("_point", anywhere)
            with poutine.block():
                energy = self._potential(self._unconstrained(point))
            pyro.factor("_density", -energy)

        store = pyro.get_param_store()
        with store.scope(store.get_state()):
            origin = init_to_value(values={"_point": torch.zeros_like(self._centre)})
            guide = AutoMultivariateNormal(standardised, init_loc_fn=origin, init_scale=0.5)
            optimiser = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.005 ** (1 / _STEPS)})
            svi = SVI(standardised, guide, optimiser, Trace_ELBO())
            for _ in range(_STEPS):
                svi.step()
            fitted = guide.get_posterior()
        # A proposal must be wider than its target, and SVI errs on the narrow side.
        wider = fitted.scale_tril.detach() * 1.5 ** (1 / math.sqrt(len(self._centre)))
        return dist.MultivariateNormal(fitted.loc.detach(), scale_tril=wider)

    def _unconstrained(self, points: Tensor) -> dict[str, Tensor]:
        sizes = [shape.numel() for shape in self._shapes.values()]
        parts = (self._centre + self._spread * points).split(sizes, -1)
        return {
            name: part.reshape(points.shape[:-1] + shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }
