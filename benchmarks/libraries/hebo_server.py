"""Runs in HEBO's own environment: a line of JSON in for each question, and one out."""

import json
import sys
import warnings
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import torch
from hebo.design_space.design_space import DesignSpace
from hebo.models.model_factory import get_model
from hebo.optimizers.hebo import HEBO

_CANDIDATES = 256


def answer(space, trials, losses, contexts, seed, explore):
    """A point for each context: HEBO's suggestion, or else the best by its model's mean."""
    torch.manual_seed(seed + len(trials))
    np.random.seed(seed + len(trials))
    optimiser = HEBO(DesignSpace().parse(space), scramble_seed=seed)
    if trials:
        optimiser.sobol.fast_forward(len(trials))
        optimiser.observe(pd.DataFrame(trials), np.array(losses)[:, None])
    choose = (lambda seen: optimiser.suggest(1, seen or None)) if explore else _greedy(optimiser)
    distinct = {json.dumps(seen): seen for seen in contexts}
    points = {key: choose(seen).to_dict("records")[0] for key, seen in distinct.items()}
    return [points[json.dumps(seen)] for seen in contexts]


def _greedy(optimiser):
    space = optimiser.space
    sizes = space.num_numeric, space.num_categorical, 1
    model = get_model(optimiser.model_name, *sizes, **optimiser.model_config)
    model.fit(*space.transform(optimiser.X), torch.tensor(optimiser.y, dtype=torch.float32))
    candidates = optimiser.quasi_sample(_CANDIDATES)

    def best(seen):
        points = candidates.assign(**seen)
        return points.iloc[[int(model.predict(*space.transform(points))[0].argmin())]]

    return best


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for line in sys.stdin:
        with redirect_stdout(sys.stderr):
            reply = answer(**json.loads(line))
        print(json.dumps(reply), flush=True)
