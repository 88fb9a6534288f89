"""Time and memory of a million interventional or counterfactual draws, beside Pyro and ChiRho."""

import importlib.util
import resource
import statistics
import sys
import time

import pyro
import pyro.distributions as dist
import torch

import pyro_causal as pc

DRAWS = 1_000_000
REPEATS = 15
FACTS = {"Z": 0.5, "X": 1.0, "M": 1.5, "Y": 3.0}


def model():
    z = pyro.sample("Z", dist.Normal(0.0, 1.0))
    x = pyro.sample("X", dist.Normal(z, 1.0))
    m = pyro.sample("M", dist.Normal(2 * x, 1.0))
    return pyro.sample("Y", dist.Normal(m + torch.tanh(z), 1.0))


def by_hand():
    with pyro.plate("units", DRAWS):
        z = pyro.sample("Z", dist.Normal(0.0, 1.0))
        m = pyro.sample("M", dist.Normal(2 * torch.tensor(2.0), 1.0))
        return pyro.sample("Y", dist.Normal(m + torch.tanh(z), 1.0)).mean()


def by_pyro_do():
    with pyro.plate("units", DRAWS):
        return pyro.do(model, {"X": torch.tensor(2.0)})().mean()


def by_chirho_do():
    from chirho.interventional.handlers import do

    with do(actions={"X": torch.tensor(2.0)}), pyro.plate("units", DRAWS):
        return model().mean()


def explicit_noise():
    """ChiRho shares noise between worlds only where the model samples it as a site."""
    z = pyro.sample("Z", dist.Normal(0.0, 1.0))
    x = pyro.sample("X", dist.Normal(z, 1.0))
    m = 2 * x + pyro.sample("noise", dist.Normal(0.0, 1.0))
    return pyro.deterministic("Y", m + torch.tanh(z), event_dim=0)


def by_chirho_counterfactual():
    from chirho.counterfactual.handlers import TwinWorldCounterfactual
    from chirho.interventional.handlers import do

    seen = pyro.condition(explicit_noise, {"Z": torch.tensor(0.5), "X": torch.tensor(1.0)})
    with TwinWorldCounterfactual(-2), do(actions={"X": torch.tensor(2.0)}), pyro.plate("u", DRAWS):
        return seen()[1].mean()


def compare(contenders):
    """Median CPU times, taken in turns so that all meet the same conditions."""
    times, means = {name: [] for name in contenders}, {}
    for _ in range(REPEATS):
        for name, contender in contenders.items():
            start = time.process_time()
            means[name] = float(contender())
            times[name].append(time.process_time() - start)
    reference = statistics.median(next(iter(times.values())))
    for name, seconds in times.items():
        median = statistics.median(seconds)
        print(
            f"{name:34} {1e3 * median:6.1f} ms {median / reference:5.2f}x  mean {means[name]:.3f}"
        )


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def main():
    torch.set_num_threads(1)
    scm, explicit = pc.SCM(model), pc.SCM(explicit_noise, hidden=["noise"])
    for n in (DRAWS, 100 * DRAWS):
        scm.expectation("Y", {"X": 2.0}, n=n)
        print(f"Peak memory after {n:,} draws: {peak_megabytes():.0f} MB")
    has_chirho = importlib.util.find_spec("chirho") is not None
    compare(
        {
            "plate, by hand": by_hand,
            "plate, with pyro.do": by_pyro_do,
            "expectation": lambda: scm.expectation("Y", {"X": 2.0}, n=DRAWS).mean,
            "sample": lambda: scm.sample(DRAWS, {"X": 2.0})["Y"].mean(),
        }
        | ({"ChiRho do": by_chirho_do} if has_chirho else {})
    )
    causes = {"Z": 0.5, "X": 1.0}
    compare(
        {
            "counterfactual, causes seen": lambda: (
                explicit.counterfactual("Y", causes, {"X": 2.0}, DRAWS).mean
            ),
            "counterfactual, everything seen": lambda: (
                scm.counterfactual("Y", FACTS, {"X": 2.0}, DRAWS).mean
            ),
        }
        | ({"ChiRho twin world, causes seen": by_chirho_counterfactual} if has_chirho else {})
    )


if __name__ == "__main__":
    main()
