"""What several of the problems over time have in common."""

from collections.abc import Sequence
from os import PathLike

import pandas as pd
import torch

import pyro_causal as pc

State = tuple[torch.Tensor, ...]
FilePath = str | PathLike[str]


def wells(x: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
    """A deep well at (1, 1) and a shallow one at (-1, 0)."""
    return -2 * torch.exp(-((x - 1) ** 2) - (z - 1) ** 2) - torch.exp(-((x + 1) ** 2) - z**2)


def trajectories(scm: pc.SCM, seed: int | None) -> pd.DataFrame:
    """Ten runs of the untouched system, as in the paper."""
    draws = scm.sample(10, seed=seed)
    return pd.DataFrame({name: values.double().numpy() for name, values in draws.items()})


def read_columns(path: FilePath, names: Sequence[str]) -> pd.DataFrame:
    try:
        return pd.read_csv(path, skipinitialspace=True, usecols=list(names))
    except (OSError, ValueError) as error:
        raise pc.CausalError(
            f"{path} must be a CSV file with the columns {list(names)}: {error}"
        ) from error
