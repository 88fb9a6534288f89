"""Telling whether a model is still the same model inside a plate."""

import warnings

import torch

from pyro_causal.errors import CausalError
from pyro_causal.scm.isolation import draws_noise
from pyro_causal.scm.messages import is_deterministic
from pyro_causal.scm.provenance import TracedRun
from pyro_causal.scm.runs import Model, Run, Sites
from pyro_causal.scm.units import Units, World

# A prime, so that a plate is unlikely to line up with a dimension of the model by chance.
TEST_SIZE = 251
_ROWS_COMPARED = 3


def vectorises(model: Model, sites: Sites) -> bool:
    """Whether each row of a run in a plate is what the model gives for that row alone."""
    single = TracedRun().of(model)
    sites.check(single)
    if single.provenance.left_as_numbers or draws_noise(
        lambda: Run().of(model), torch_counts=False
    ):
        # Even if this runs in a plate, one row's branch or noise may be used for all.
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _rows_agree(model, sites)
    except (CausalError, RuntimeError, ValueError, IndexError, AttributeError):
        return False


def _rows_agree(model: Model, sites: Sites) -> bool:
    together = Units(sites, TEST_SIZE, plated=True).run(model)
    last_rows = {name: together[name][-_ROWS_COMPARED:] for name in sites.shapes}
    alone = Units(sites, _ROWS_COMPARED, plated=False).run(model, last_rows)
    for name in {*sites.shapes, *together.scored}:
        column, expected = _imprint(together, name), _imprint(alone, name)
        # Relative to the column, so that the test is as sharp in any units.
        slack = 1e-4 * float(column.nan_to_num(0, 0, 0).std())
        if not torch.allclose(column[-_ROWS_COMPARED:], expected, 1e-5, slack, equal_nan=True):
            return False
    return True


def _imprint(world: World, name: str) -> torch.Tensor:
    """Something that differs if the site's mechanism got other inputs."""
    if name in world.messages and is_deterministic(world.messages[name]):
        return world.computed(name).double()
    return world.log_prob(name)
