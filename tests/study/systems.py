"""Small real-world stand-ins, driven by ask and tell."""

import numpy as np

import pyro_causal as pc

FIGURE_ONE = pc.CausalGraph(
    [("X1", "X2"), ("C", "X2"), ("X2", "Y"), ("C", "Y")], [("X1", "C"), ("X2", "Y")]
)


def direct(actions, contexts=(), direction="maximize", **options):
    """A study in which the actions and contexts are the target's parents."""
    graph = pc.CausalGraph([(name, "Y") for name in [*actions, *contexts]])
    return pc.Study(pc.Problem(graph, "Y", actions, direction), **{"seed": 0} | options)


def drive(study, trials, outcome, context=lambda rng: {}):
    """Run trials whose `outcome` is a function of the variables and a generator."""
    for _ in range(trials):
        trial = study.ask()
        rng = np.random.default_rng(trial.number)
        seen = context(rng)
        study.tell(trial, {"Y": outcome(rng, **seen, **trial.act(seen))})
    return study


def two_scopes(direction="maximize", **options):
    actions = {"X1": pc.Real(-2, 2), "X2": pc.Real(-2, 2)}
    return pc.Study(pc.Problem(FIGURE_ONE, "Y", actions, direction), **{"seed": 0} | options)


def uniform_context(rng):
    return {"C": rng.uniform(-1, 1)}


def cosine(rng, C, X1=None, X2=None):
    u = rng.uniform(-1, 1)
    return np.cos(C - (abs(C - X1) + 0.2 * u if X2 is None else X2)) + 0.1 * u
