"""Tax revenue and inflation against unemployment (the paper's ECON).

T and G are the yearly growth of tax revenue and of GDP, R is inflation and U is unemployment, all
in percent. Each mechanism is the mean of a Gaussian process, fitted to OECD figures by the recipe
that Lavazza and Cerutti (2023) published; nothing is random. `optimum` holds for 2009 to 2018 in
AUS, CAN, DEU, FRA, GBR, ITA, JPN, KOR, MEX, TUR and USA.
"""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import pyro
import torch

import pyro_causal as pc
from pyro_causal.models.dynamic._parts import FilePath, State, read_columns

STEPS = 3
actions = {"T": pc.Real(-0.3, 10), "R": pc.Real(-2, 6)}
optimum = (2.8322, 2.6572, 2.4936)


class Economy(NamedTuple):
    problem: pc.DynamicProblem
    observations: pd.DataFrame


def load(path: FilePath) -> Economy:
    """The problem fitted to the file oecd_econ.csv, and each country's first three years."""
    panel = _panel(path)
    first = panel[panel["step"] == 0]
    pairs = panel.join(panel.groupby("country").shift().add_prefix("last_")).dropna()
    # The hyperparameters maximise the marginal likelihood.
    tax = _regression(panel, "T", ["step"], 31.99, 28.93, 14.51)
    first_inflation = _regression(panel, "R", ["step"], 5.966, 22030, 6.737)
    first_growth = _regression(panel, "G", ["R", "T"], 47.98, 7.088, 2.886)
    first_unemployment = _regression(first, "U", ["R", "G"], 45.77, 4.737, 1.422)
    inflation = _regression(pairs, "R", ["last_R"], 60.00, 1.945, 0.9051)
    growth = _regression(pairs, "G", ["last_G", "R", "T"], 44.13, 9.250, 2.757)
    unemployment = _regression(pairs, "U", ["last_U", "G", "R"], 55.22, 8.979, 0.1384)

    def transition(step: int, before: State) -> State:
        time = torch.tensor(step, dtype=torch.float64)
        t = pyro.deterministic("T", tax(time))
        if step == 0:
            r = pyro.deterministic("R", first_inflation(time))
            g = pyro.deterministic("G", first_growth(r, t))
            return r, g, pyro.deterministic("U", first_unemployment(r, g))
        last_r, last_g, last_u = before
        r = pyro.deterministic("R", inflation(last_r))
        g = pyro.deterministic("G", growth(last_g, r, t))
        return r, g, pyro.deterministic("U", unemployment(last_u, g, r))

    problem = pc.DynamicProblem(pc.unroll(transition, STEPS), "U", actions, "minimize", STEPS)
    wide = panel.pivot(index="country", columns="step")
    columns = {f"{name}_{step}": wide[name, step] for step in range(STEPS) for name in "TRGU"}
    return Economy(problem, pd.DataFrame(columns).reset_index(drop=True))


def _panel(path: FilePath) -> pd.DataFrame:
    figures = ["gdp", "inflation", "tax_share", "unemployment"]
    table = read_columns(path, ["country", "year", *figures]).sort_values(["country", "year"])
    table["revenue"] = table["gdp"] * table["tax_share"]
    change = 100 * (table[["revenue", "gdp"]] / table.groupby("country").shift() - 1)
    columns = {
        "country": table["country"],
        "step": table["year"] - table["year"].min() - 1,
        "T": change["revenue"],
        "R": table["inflation"],
        "G": change["gdp"],
        "U": table["unemployment"],
    }
    return pd.DataFrame(columns).dropna()


def _regression(
    rows: pd.DataFrame, output: str, inputs: list[str], variance: float, length: float, noise: float
) -> Callable[..., torch.Tensor]:
    known = torch.tensor(rows[inputs].to_numpy(float).copy())

    def kernel(points: torch.Tensor) -> torch.Tensor:
        return variance * torch.exp(-((points[..., None, :] - known) ** 2).sum(-1) / 2 / length**2)

    gram = kernel(known) + noise * torch.eye(len(known), dtype=known.dtype)
    weights = torch.linalg.solve(gram, torch.tensor(rows[output].to_numpy(float)))
    return lambda *values: kernel(torch.stack(torch.broadcast_tensors(*values), -1)) @ weights
