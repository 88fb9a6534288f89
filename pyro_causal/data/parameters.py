"""Learning the unknown parameters of a user's own SCM from a table."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import pyro
import torch

from pyro_causal.checks import as_count, as_seed, listing
from pyro_causal.data.conditioned import ConditionedSCM
from pyro_causal.data.table import Column, as_frame, read_columns
from pyro_causal.errors import CausalError
from pyro_causal.estimate import Posterior
from pyro_causal.graph.diagram import Diagram
from pyro_causal.scm.chances import is_possible
from pyro_causal.scm.inference.evidence import sampled_sites
from pyro_causal.scm.inference.gradients import Chains, require_suited, restricted
from pyro_causal.scm.messages import (
    Message,
    Values,
    typed_like,
)
from pyro_causal.scm.model import SCM, require_scalar
from pyro_causal.scm.posterior_draws import DRAWS, following_draws
from pyro_causal.scm.runs import Model, Run
from pyro_causal.scm.structure import Structure
from pyro_causal.scm.training import constants, flattened, shared_parameters, warn_of_few_draws
from pyro_causal.scm.units import FEWEST_FOR_A_PLATE, UnitPlate, Units, World
from pyro_causal.tables import TableSource

_DRAWS_TO_CHECK = 30


def fit_parameters(
    scm: SCM,
    data: TableSource,
    parameters: Iterable[str],
    seed: int | None = None,
    *,
    n: int = 1000,
) -> SCM:
    """`scm`, with its `parameters` conditioned on a table by NUTS.

    The result answers every query, with the parameters' uncertainty in its errors. Its
    `.parameters` is their `Posterior`.

    Args:
        scm: A model of one unit, which samples its parameters from their priors.
        data: A DataFrame, a mapping of columns, or the path of a CSV, TSV or xlsx file, with a row
            for each unit and a column for each observed, sampled variable.
        parameters: The continuous sites that all units share.
        seed: Makes the result repeatable.
        n: The number of posterior draws.
    """
    if not isinstance(scm, SCM) or scm._parameters is not None:
        raise CausalError(
            f"fit_parameters needs an SCM that you wrote, not {scm!r}; pass SCM(model)."
        )
    structure, n = scm._structure, as_count(n, "n", least=DRAWS)
    if structure.units is not None:
        raise CausalError(
            "fit_parameters needs a model of one unit. One with units= is fitted to its own data: "
            "give them to its obs= sites through SCM(..., args=...)."
        )
    if structure.scores_evidence:
        raise CausalError(
            "The model has obs= sites or factors, which would count once for every row. Put that "
            "knowledge in the priors, or those observations in the table."
        )
    shared = shared_parameters(structure, parameters)
    if not shared:
        raise CausalError("parameters is empty; name the sites that all rows share.")
    if not structure.vectorises_round(shared):
        raise CausalError(
            "The model must run in a plate to be fitted to a table. Use torch.where in place of "
            "branches, torch's functions in place of .item(), math and NumPy, and dim=-1 in sums "
            "and in torch.stack."
        )
    frame = as_frame(data, scm._observed, numbers=scm._observed)
    with structure.sandbox(as_seed(seed)):
        pilot = Units(structure.sites, FEWEST_FOR_A_PLATE, plated=False).run(structure.model)
        columns = _measured_columns(scm, pilot, shared, frame)
        chains = _infer(scm, pilot, shared, columns, frame.index, n)
    warn_of_few_draws(chains, "Raise n.")
    posterior = Posterior(
        {name: chains.draws[name].numpy() for name in shared}, chains.ess, chains.r_hat
    )
    model = following_draws(structure.model, flattened(posterior))
    fixed = constants(structure, shared)
    hidden = list(dict.fromkeys([*scm.hidden, *sorted(fixed)]))
    graph = structure.unit_graph(fixed, [name for name in scm._observed if name not in fixed])
    return ConditionedSCM(model, hidden, graph, posterior, columns)


def _measured_columns(
    scm: SCM, pilot: World, shared: tuple[str, ...], data: pd.DataFrame
) -> dict[str, Column]:
    """The columns of the observed sites that each row samples."""
    sampled = sampled_sites(pilot)
    measured = [name for name in sampled if name not in (*shared, *scm.hidden)]
    computed = [name for name in scm._observed if name not in sampled and name in data]
    _refuse_informative(scm._structure, computed, measured)
    if not measured:
        raise CausalError("The model has no observed pyro.sample site for the data to inform.")
    return read_columns(data, measured, fewest_rows=1)


def _infer(
    scm: SCM,
    pilot: World,
    shared: tuple[str, ...],
    columns: Mapping[str, Column],
    index: Sequence[object],
    n: int,
) -> Chains:
    structure, measured, evidence = scm._structure, list(columns), _evidence(scm, columns)
    per_row = [name for name in sampled_sites(pilot) if name not in shared]
    relevant = Diagram(structure.parents).ancestors(measured)
    latent = [*shared, *(name for name in per_row if name in relevant and name not in measured)]
    require_suited(
        latent, structure.model, pilot.units, {name: pilot[name][0] for name in measured}
    )

    def table_model() -> None:
        with UnitPlate(len(index), structure.sites, shared):
            structure.model()

    _check_rows(table_model, evidence, index)
    model = restricted(table_model, evidence, latent)
    return Chains(model, structure.sites.plate_depth + 1, n, watched=shared)


def _refuse_informative(structure: Structure, computed: list[str], measured: list[str]) -> None:
    """A deterministic column can be ignored only if the other columns already determine it."""
    for name in computed:
        if unknown := structure.parents[name] - {*measured, *computed}:
            raise CausalError(
                f"The column {name!r} is a deterministic site that depends on "
                f"{listing(sorted(unknown))}, so it has no likelihood. Write it as pyro.sample "
                "with its noise in the distribution, or drop the column."
            )


def _evidence(scm: SCM, columns: Mapping[str, Column]) -> dict[str, torch.Tensor]:
    evidence = {}
    for name, column in columns.items():
        require_scalar(scm, name, "column")
        like = scm._structure.example[name]
        values = typed_like(torch.from_numpy(column.values), like)
        if column.labels is not None or values.dtype != like.dtype:
            raise CausalError(
                f"The column {name!r} holds {'text' if column.labels else 'fractions'}, but its "
                "site does not. Give the numbers that the model uses."
            )
        evidence[name] = values.reshape(
            -1, *[1] * max(like.dim(), scm._structure.sites.plate_depth)
        )
    return evidence


def _check_rows(table_model: Model, evidence: Values, index: Sequence[object]) -> None:
    """Refuse a row that is impossible whatever the parameters and hidden sites are drawn to be."""
    with pyro.validation_enabled(False):
        runs = [_RowCheck(evidence).of(table_model) for _ in range(_DRAWS_TO_CHECK)]
    for name, values in evidence.items():
        never = np.flatnonzero(~torch.stack([run.possible[name] for run in runs]).any(0).numpy())
        if len(never):
            raise CausalError(
                f"The column {name!r} has the value {values[never[0]].item()} in row "
                f"{index[never[0]]}, which is impossible in the model. Correct it, or change the "
                "site's distribution."
            )


class _RowCheck(Run):
    def __init__(self, evidence: Values) -> None:
        super().__init__(evidence)
        self.possible: dict[str, torch.Tensor] = {}

    def _forced_value(self, msg: Message) -> torch.Tensor:
        value = self.forced[msg["name"]]
        possible = self.possible[msg["name"]] = is_possible(msg["fn"], value)
        return torch.where(possible, value, msg["fn"]())
