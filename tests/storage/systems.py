"""Studies to store, and ways to look into their databases."""

import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd

import pyro_causal as pc

CHAIN = pc.CausalGraph([("X", "Z"), ("Z", "Y"), ("X", "Y")])
LEVELS = {"X": pc.Real(-2, 2), "Z": pc.Real(-4, 4)}
CONSTANT = pc.Problem(CHAIN, "Y", LEVELS, "maximize", contexts=[], narrow=["Z"])
SIMPLE = pc.Problem(pc.CausalGraph([("C", "Y"), ("X", "Y")]), "Y", {"X": pc.Real(0, 1)}, "maximize")
OVER_TIME = pc.DynamicProblem(
    pc.CausalGraph([("X_0", "Y_0"), ("X_1", "Y_1"), ("Y_0", "Y_1")]),
    "Y",
    {"X": pc.Real(0, 4)},
    "maximize",
    steps=2,
    costs={"X": lambda level: 1 + level},
)


def chain(rng, X=None, Z=None):
    X = rng.normal() if X is None else X
    Z = X + rng.normal() if Z is None else Z
    return {"X": X, "Z": Z, "Y": -((Z - 1) ** 2) - 0.5 * X**2 + 0.1 * rng.normal()}


def observed_chain(rows=30):
    rng = np.random.default_rng(0)
    return pd.DataFrame([chain(rng) for _ in range(rows)])


def run_simple(study, trials):
    for _ in range(trials):
        trial = study.ask()
        context = np.random.default_rng(trial.number).random()
        study.tell(trial, {"Y": -((trial.act({"C": context})["X"] - context) ** 2)})
    return study


def assert_same_trials(first, second):
    pd.testing.assert_frame_equal(first.to_dataframe(), second.to_dataframe(), check_exact=True)


def sql(storage, statement):
    """Run one statement behind the library's back, and return its rows."""
    if isinstance(storage, Path):
        connection = sqlite3.connect(storage, isolation_level=None)
    else:
        import psycopg

        connection = psycopg.connect(storage, autocommit=True)
    with closing(connection):
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else []


def contents(storage):
    tables = ("format", "studies", "entries")
    return [sorted(sql(storage, f"SELECT * FROM pyro_causal_{table}")) for table in tables]
