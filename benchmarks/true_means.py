"""The regret of each trial in the papers' problems, from closed forms.

A trial is scored by the true mean of its actions in the context that it met, against the best
mean in that context. Luck in the outcome plays no part.
"""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def sets(trials, action):
    """Which trials set `action`. In a scope's text, actions come before any bar."""
    return trials["scope"].str.contains(rf"<[^|>]*\b{action}\b")


def hidden_gain(trials):
    through_x1 = np.exp(-((trials["X1"] + trials["C"]) ** 2)) / 3
    return 1 / 3 - np.where(sets(trials, "X2"), 0.0, through_x1)


def cosine(trials):
    c = trials["C"]
    through_x1 = np.cos(c - (c - trials["X1"]).abs()) * np.sin(0.2) / 0.2
    return 1 - np.where(sets(trials, "X2"), np.cos(c - trials["X2"]), through_x1)


def psa(trials):
    def mean(aspirin, statin):
        risk = 2.2 - 0.05 * trials["Age"] + 0.01 * trials["BMI"] - 0.04 * statin + 0.02 * aspirin
        return 0.55 * aspirin - 0.6 * statin + 1 / (1 + np.exp(-risk))

    return (mean(trials["Aspirin"], trials["Statin"]) - mean(0, 1)).to_numpy()


def psa_personalised(trials):
    need = (trials["Age"] - 55) / 21 * (trials["BMI"] - 27).abs() / 4
    return ((trials["Aspirin"] - need) ** 2 + (trials["Statin"] - need) ** 2).to_numpy()


def many_variables(trials):
    offset = (0.5 * (trials["C1"] - trials["C6"]) - trials["X1"]).to_numpy()
    # |U2| is uniform on [0, 1], and the noise of X2 shrinks a cosine by exp(-variance / 2).
    through_x1 = np.cos(offset[:, None] - 0.15 * (_NODES + 1)) @ _WEIGHTS / 2 * np.exp(-0.005)
    return 1 - np.where(sets(trials, "X2"), np.cos(trials["C1"] - trials["X2"]), through_x1)
