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
from pyro_causal.bench.playing import play_trial
from pyro_causal.graph.scope import contexts_of
from pyro_causal.models import cosine, greenhouse, many_variables

# The trials to time, wide enough to hold refits of the hyperparameters, so that these are counted.
WINDOWS = {cosine: (250, 350), greenhouse: (50, 70)}
SEEDS = range(3)


def cpu_time(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def our_trial(model, seed):
    """The time of a trial in the window, its simulation included, and the trials to its middle."""
    first, last = WINDOWS[model]
    study = pc.Study(model.problem, seed=seed)
    play(study, range(first))
    seconds, _ = cpu_time(play, study, range(first, last))
    return seconds / (last - first), study.to_dataframe()[: (first + last) // 2]


def play(study, numbers):
    for number in numbers:
        trial = study.ask()
        row = play_trial(study.problem, trial, 1000 * study.seed + number)
        study.tell(trial, {name: value for name, value in row.items() if name not in trial.scope})


def botorch_step(inputs, rewards, bounds, fixed=None):
    """Refit a Gaussian process to the trials, and maximise its upper bound."""
    X, y = torch.tensor(inputs.to_numpy(float)), torch.tensor(rewards.to_numpy(float))[:, None]
    model = SingleTaskGP(X, y, input_transform=Normalize(X.shape[1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    bounds = torch.tensor(bounds, dtype=torch.float64).T
    optimize_acqf(UpperConfidenceBound(model, beta=4.0), bounds, 1, 10, 256, fixed_features=fixed)


def step_in_scope(problem, scope, trials, row):
    """BoTorch's step for the actions of `scope`, in the context of an earlier trial."""
    contexts = sorted(contexts_of(scope))
    bounds = [(trials[name].min(), trials[name].max()) for name in contexts]
    bounds += [(problem.actions[name].low, problem.actions[name].high) for name in scope]
    fixed = dict(enumerate(trials[contexts].iloc[row].tolist()))
    botorch_step(trials[[*contexts, *scope]], trials[problem.target], bounds, fixed)


def compare_with_botorch(model, scope):
    ours, theirs = [], []
    for seed in SEEDS:
        seconds, trials = our_trial(model, seed)
        ours.append(seconds)
        # The first step loads code, so it is not timed.
        step_in_scope(model.problem, scope, trials[:30], 0)
        theirs += [cpu_time(step_in_scope, model.problem, scope, trials, row)[0] for row in SEEDS]
    trial, step = sum(ours) / len(ours), sum(theirs) / len(theirs)
    name = model.__name__.rpartition(".")[2]
    print(f"Near trial {len(trials)} of {name}: {1e3 * trial:.1f} ms, BoTorch {1e3 * step:.0f} ms")
    print(f"Ratio: 1/{step / trial:.1f}", flush=True)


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
        compare_with_botorch(cosine, pc.Scope({"X2": ["C"]}))
        levers, seen = greenhouse.problem.actions, greenhouse.problem.contexts
        compare_with_botorch(greenhouse, pc.Scope(dict.fromkeys(levers, seen)))
