"""CPU time of a trial beside a BoTorch step, peak memory, and the time to list scopes."""

import resource
import subprocess
import sys
import time

import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from threadpoolctl import threadpool_limits

import pyro_causal as pc
from pyro_causal.models import cosine, many_variables

# Wide enough to hold a refit of the hyperparameters, so that its cost is counted.
WINDOW = 250, 350
SEEDS = range(3)


def cpu_time(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def our_trial(seed):
    """The time of a trial in the window, its simulation included, and the trials before 300."""
    (early, _), (late, study) = (
        cpu_time(pc.optimize, cosine.problem, trials, progress=False, seed=seed)
        for trials in WINDOW
    )
    return (late - early) / (WINDOW[1] - WINDOW[0]), study.to_dataframe()[:300]


def botorch_step(inputs, rewards, bounds, fixed=None):
    """Refit a Gaussian process to the trials, and maximise its upper bound."""
    X, y = torch.tensor(inputs.to_numpy(float)), torch.tensor(rewards.to_numpy(float))[:, None]
    model = SingleTaskGP(X, y, input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    bounds = torch.tensor(bounds, dtype=torch.float64).T
    optimize_acqf(UpperConfidenceBound(model, beta=4.0), bounds, 1, 10, 256, fixed_features=fixed)


def cosine_step(trials, context):
    botorch_step(trials[["C", "X2"]], trials["Y"], [(-2, 2), (-2, 2)], {0: context})


def compare_with_botorch():
    cosine_step(our_trial(0)[1][:30], 0.0)
    ours, theirs = [], []
    for seed in SEEDS:
        seconds, trials = our_trial(seed)
        ours.append(seconds)
        theirs += [cpu_time(cosine_step, trials, context)[0] for context in (-0.6, 0.1, 0.7)]
    trial, step = sum(ours) / len(ours), sum(theirs) / len(theirs)
    print(f"Near trial 300 of cosine: {1e3 * trial:.1f} ms, BoTorch {1e3 * step:.0f} ms")
    print(f"Ratio: 1/{step / trial:.0f}")


def long_runs():
    """Each in a process of its own, the shorter first, since the peak is that of all children."""
    unit, seconds = 1 if sys.platform == "darwin" else 1024, []
    for trials in (700, 7000):
        script = (
            "import time, pyro_causal as pc; from pyro_causal.models.cosine import problem; "
            "pc.optimize(problem, 5, progress=False); start = time.process_time(); "
            f"pc.optimize(problem, {trials}, progress=False, seed=0).recommend(); "
            "print(time.process_time() - start)"
        )
        seconds.append(float(subprocess.check_output([sys.executable, "-c", script])))
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit
        print(f"{trials:,} trials: {seconds[-1]:.1f} s, at most {peak / 1e6:.0f} MB", flush=True)
    print(f"Ratio: {seconds[1] / seconds[0]:.1f}")


def scopes_of_the_large_graph():
    tracing, graph = cpu_time(lambda: pc.SCM(many_variables.model, ["U1", "U2"]).graph)
    listing, scopes = cpu_time(pc.pomps, graph, "Y", many_variables.actions)
    print(f"{len(graph.nodes)} variables: traced in {1e3 * tracing:.0f} ms")
    print(f"{len(scopes)} scopes: listed in {1e3 * listing:.1f} ms")


if __name__ == "__main__":
    torch.set_num_threads(1)
    long_runs()
    with threadpool_limits(1):
        scopes_of_the_large_graph()
        compare_with_botorch()
