"""Many draws from a model: in a plate when that gives the same model, else in a loop."""

import warnings
from collections.abc import Iterator

import pyro
import torch

from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import Message, is_deterministic
from pyro_causal.scm.provenance import TracedRun
from pyro_causal.scm.runs import Model, Run, Sites

Batch = dict[str, torch.Tensor]

FEWEST_FOR_A_PLATE = 8
# A prime, so that a plate is unlikely to line up with a dimension of the model by chance.
_TEST_SIZE = 251
_ROWS_COMPARED = 3
_NUMBERS_A_BATCH = 2**20
_RUNS_A_BATCH = 256


def batches(model: Model, sites: Sites, n: int, vectorised: bool) -> Iterator[Batch]:
    """`n` draws of every variable, a bounded number at a time."""
    width = sum(shape.numel() for shape in sites.shapes.values())
    most = max(_TEST_SIZE, _NUMBERS_A_BATCH // width) if vectorised else _RUNS_A_BATCH
    for start in range(0, n, most):
        size = min(most, n - start)
        if vectorised and size >= FEWEST_FOR_A_PLATE:
            yield _rows(_run_in_plate(model, sites, size), sites, size)
        else:
            yield _loop(model, sites, size)


def vectorises(model: Model, sites: Sites) -> bool:
    """Whether each row of a run in a plate is what the model gives for that row alone."""
    single = TracedRun().of(model)
    sites.check(single)
    if single.provenance.left_as_numbers:
        # Even if this runs in a plate, one row may decide a branch for all.
        return False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _rows_agree(model, sites)
    except (CausalError, RuntimeError, ValueError, IndexError):
        return False


def _rows_agree(model: Model, sites: Sites) -> bool:
    plated = _run_in_plate(model, sites, _TEST_SIZE)
    rows = _rows(plated, sites, _TEST_SIZE)
    scores = {
        name: rows[name] if is_deterministic(msg) else _score(msg, plated.values[name])
        for name, msg in plated.messages.items()
    }
    for index in range(1, 1 + _ROWS_COMPARED):
        alone = Run({name: values[index] for name, values in rows.items()}).of(model)
        for name, msg in alone.messages.items():
            expected = _score(msg, alone.values[name]).double().flatten()
            found = scores[name][index].double().flatten()
            # Relative to the column, so that the test is as sharp in any units.
            slack = 1e-4 * float(scores[name].double().nan_to_num(0, 0, 0).std())
            if found.shape != expected.shape or not torch.allclose(
                found, expected, rtol=1e-5, atol=slack, equal_nan=True
            ):
                return False
    return True


def _score(msg: Message, value: torch.Tensor) -> torch.Tensor:
    """Something that differs if the site's mechanism got other inputs."""
    if is_deterministic(msg):
        return torch.as_tensor(msg["value"])
    if not hasattr(msg["fn"], "log_prob"):
        raise NotImplementedError
    return torch.as_tensor(msg["fn"].log_prob(value))


def _run_in_plate(model: Model, sites: Sites, size: int) -> Run:
    def plated() -> None:
        with pyro.plate("_draws", size, dim=-1 - sites.plate_depth):
            model()

    run = Run().of(plated)
    sites.check_names(run)
    return run


def _rows(run: Run, sites: Sites, size: int) -> Batch:
    """The values with one leading dimension. A site that the plate left alone is repeated."""
    rows = {}
    for name, shape in sites.shapes.items():
        value = run.values[name]
        if value.numel() == shape.numel():
            rows[name] = value.reshape(shape).expand(size, *shape)
        else:
            rows[name] = value.reshape(size, *shape)
    return rows


def _loop(model: Model, sites: Sites, size: int) -> Batch:
    draws = []
    for _ in range(size):
        run = Run().of(model)
        sites.check(run)
        draws.append(run.values)
    return {name: torch.stack([draw[name] for draw in draws]) for name in sites.shapes}
