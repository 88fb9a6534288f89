"""A study whose policy has every part: stages, categories, a network, a penalty and a risk."""

import numpy as np
import pandas as pd

import pyro_causal as pc
from pyro_causal.methods.auto import InformedCoCa

GRAPH = pc.CausalGraph(
    [("Soil", "Growth"), ("Feed", "Growth"), ("Feed", "Waste")]
    + [(name, "Y") for name in ("Growth", "Cuts", "Seed")]
)
ACTIONS = {
    "Feed": pc.Real(0.1, 10, log=True),
    "Cuts": pc.Integer(0, 4),
    "Seed": pc.Categorical(["early", "late"]),
}
SCOPE = {"Feed": ["Soil"], "Cuts": ["Growth"], "Seed": ["Growth"]}


def unit(rng):
    soil, seed = str(rng.choice(["clay", "sand"])), str(rng.choice(["early", "late"]))
    feed, cuts = 10 ** rng.uniform(-1, 1), int(rng.integers(5))
    growth = np.log10(feed) + (soil == "clay") + 0.2 * rng.normal()
    bonus = 0.5 * growth * (1 if seed == "late" else -1)
    return {
        "Soil": soil,
        "Feed": feed,
        "Growth": growth,
        "Waste": np.log10(feed) + 0.05 * rng.normal(),
        "Cuts": cuts,
        "Seed": seed,
        "Y": 2 * growth - 0.2 * (cuts - 1 - growth) ** 2 + bonus + 0.1 * rng.normal(),
    }


def garden(trials=24):
    rng = np.random.default_rng(0)
    problem = pc.Problem(GRAPH, "Y", ACTIONS, "maximize", constraints={"Waste": (None, 0.3)})
    observations, table = (pd.DataFrame([unit(rng) for _ in range(n)]) for n in (60, trials))
    study = pc.Study(problem, InformedCoCa(scopes=[SCOPE]), 0, observations)
    states = np.where(table["Cuts"] == 4, "failed", "complete")
    study.add_trials(table.assign(state=states), scope=SCOPE)
    return study
