"""Effects and policies from observations alone: real logs, simulated ones, a peer, and scaling."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax
from scipy.stats import qmc

import pyro_causal as pc

# The methods were developed on lower seeds.
FIRST_UNSEEN_SEED = 10_000
COVARIATES = ["Z0", "Z1", "Z2", "Z3"]
NHEFS = "sex race age education smokeintensity smokeyrs exercise active wt71".split()  # noqa: SIM905
ACTG = ["age", "wtkg", "karnof", "cd40", "cd80", "homo", "race", "str2", "symptom"]


def textbook(covariates, treatment, outcome):
    """Every covariate points at the treatment and at the outcome."""
    edges = [(name, effect) for name in covariates for effect in (treatment, outcome)]
    return pc.CausalGraph([*edges, (treatment, outcome)])


@dataclass(frozen=True)
class Log:
    """Units are standard normal but for a binary Z3. `effect` is that of the action on Y's mean."""

    domain: object
    assign: Callable
    effect: Callable
    # Two levels to compare, and all that could be best.
    pair: tuple
    levels: np.ndarray

    @property
    def problem(self):
        return pc.Problem(textbook(COVARIATES, "A", "Y"), "Y", {"A": self.domain}, "maximize")

    def data(self, rows, seed):
        rng = np.random.default_rng(seed)
        z = _units(rng.normal(size=(rows, 4)))
        a = self.assign(z, rng)
        return pd.DataFrame(z, columns=COVARIATES).assign(A=a, Y=rng.normal(self.mean(z, a)))

    def mean(self, z, a):
        return z[:, 0] + 0.5 * z[:, 1] ** 2 + np.sin(z[:, 2]) + 0.5 * z[:, 3] + self.effect(z, a)

    def value(self, actions):
        return BASELINE + self.effect(UNITS, np.broadcast_to(actions, len(UNITS))).mean()

    def value_of(self, best):
        return self.value(best.act(pd.DataFrame(UNITS, columns=COVARIATES))["A"].to_numpy())

    @property
    def optimum(self):
        return (
            BASELINE
            + np.max([self.effect(UNITS, np.full(len(UNITS), a)) for a in self.levels], 0).mean()
        )


def _units(scores):
    return np.column_stack([scores[:, :3], scores[:, 3] > 0])


UNITS = _units(ndtri(qmc.Sobol(4, seed=0).random(512)))
# The mean of Y without the effect.
BASELINE = 0.75


def _arms(effects):
    def assign(z, rng):
        chances = softmax(np.column_stack([0 * z[:, 0], z[:, 0], 0.7 * z[:, 1] - z[:, 3]]), axis=1)
        return (chances.cumsum(1)[:, :-1] < rng.random((len(z), 1))).sum(1)

    def effect(z, a):
        return np.choose(a.astype(int), [0.0, *effects(*z.T)])

    return Log(pc.Categorical([0, 1, 2]), assign, effect, (1, 0), np.arange(3))


def _doses(effect):
    def assign(z, rng):
        return rng.normal(0.5 * z[:, 0] - 0.3 * z[:, 1] + 0.4 * z[:, 3])

    return Log(pc.Real(-3, 3), assign, effect, (0.5, -0.5), np.linspace(-3, 3, 121))


LOGS = {
    "linear_arms": _arms(lambda a, b, c, d: (0.7 * b - 0.2, 0.6 * c + 0.5 * d - 0.3)),
    "stepped_arms": _arms(lambda a, b, c, d: (1.0 * (b > 0.3) - 0.5, 1.2 * (c < 0) * d - 0.3)),
    "wavy_arms": _arms(lambda a, b, c, d: (0.8 * np.sin(2 * b), 0.6 * a * c)),
    "even_arms": _arms(lambda a, b, c, d: (0.3 + 0 * a, 0.1 + 0 * a)),
    "quadratic_dose": _doses(lambda z, a: -0.5 * (a - 0.5 - 0.6 * z[:, 1]) ** 2),
    "peaked_dose": _doses(lambda z, a: 2 * np.exp(-0.5 * (a - np.tanh(z[:, 2])) ** 2)),
}


def recommend(problem, data, seed=0):
    return pc.Study(problem, observations=data, seed=seed).recommend()


def holds(estimate, truth):
    return abs(estimate.mean - truth) <= 1.96 * estimate.stderr


def real_effects(options):
    nhefs = pd.read_csv(options.data / "nhefs.csv")
    nsw, cps = (pd.read_csv(options.data / name) for name in ("nsw.csv", "cps.csv"))
    jobs = pd.concat([nsw[nsw["treat"] == 1], cps], ignore_index=True)
    lalonde = textbook(jobs.columns[1:-1], "treat", "re78"), jobs, "re78", "treat"
    questions = {
        "NHEFS": (textbook(NHEFS, "qsmk", "wt82_71"), nhefs, "wt82_71", "qsmk", None),
        "NSW and CPS, everyone": (*lalonde, None),
        "NSW and CPS, the treated": (*lalonde, {"treat": 1}),
    }
    for title, (graph, data, outcome, name, among) in questions.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = pc.estimate_effect(
                graph, data, outcome, {name: 1}, versus={name: 0}, among=among
            )
        print(f"{title}: {found}", *(f"\n  {warning.message}" for warning in caught))


def warfarin(options):
    """Each patient got a random band, and the reward says if it was the right one."""
    patients = pd.read_csv(options.data / "iwpc.csv")
    dose, bands = patients.pop("true_dose"), np.array(["low", "middle", "high"])
    right = bands[1 * (dose > 21) + (dose >= 49)]
    graph = textbook(patients.columns, "band", "reward")
    problem = pc.Problem(graph, "reward", {"band": pc.Categorical(bands.tolist())}, "maximize")
    found = []
    for seed in _seeds(options, 10):
        rng = np.random.default_rng(seed)
        given, seen = rng.choice(bands, len(right)), rng.permutation(len(right)) % 2 == 0
        best = recommend(problem, patients.assign(band=given, reward=1.0 * (given == right))[seen])
        found.append((np.mean(best.act(patients[~seen])["band"] == right[~seen]), best.value.mean))
    scores, promises = np.transpose(found)
    print(
        f"Warfarin, {len(found)} splits: right for {scores.mean():.3f} of held-out patients "
        f"({scores.min():.3f} to {scores.max():.3f}), promised {promises.mean():.3f}"
    )


def actg(options):
    """The trial was randomised, so a policy's held-out value is the mean of those who got it."""
    patients = pd.read_csv(options.data / "actg175.csv")
    graph = pc.CausalGraph([(name, "cd420") for name in [*ACTG, "arms"]])
    problem = pc.Problem(graph, "cd420", {"arms": pc.Categorical([0, 1, 2, 3])}, "maximize")
    best_arm, found = patients.groupby("arms")["cd420"].mean().idxmax(), []
    for seed in _seeds(options, 20):
        seen = np.random.default_rng(seed).permutation(len(patients)) % 2 == 0
        best, rest = recommend(problem, patients[seen]), patients[~seen]
        got = rest["cd420"][best.act(rest)["arms"] == rest["arms"]]
        both = pc.Estimate(best.value.mean, np.hypot(best.value.stderr, got.sem()))
        constant = rest["cd420"][rest["arms"] == best_arm].mean()
        is_constant = not any(best.scope.values())
        checks = holds(best.value, got.mean()), holds(both, got.mean()), is_constant
        found.append((best.value.mean, got.mean(), constant, *checks))
    means, counts = np.mean(found, axis=0), np.sum(found, axis=0).astype(int)
    print(
        f"ACTG175, {len(found)} splits: promised {means[0]:.1f}, delivered {means[1]:.1f}, best "
        f"constant {means[2]:.1f}; {counts[5]} constants. The held-out value is in the promise's "
        f"own interval in {counts[3]}, and in one with its own error too in {counts[4]}."
    )


def coverage(options):
    print("| Log | Data sets | Difference | Policy's value | Its gain | Bias | Stderr | Regret |")
    print("|---" * 8 + "|")
    for name in options.logs:
        log, found = LOGS[name], []
        first, second = log.pair
        usual = log.data(1_000_000, 0)["Y"].mean()
        for seed in _seeds(options, 200):
            data, problem = log.data(options.rows, seed), log.problem
            difference = pc.estimate_effect(
                problem.graph, data, "Y", {"A": first}, versus={"A": second}
            )
            value = log.value_of(best := recommend(problem, data))
            truths = log.value(first) - log.value(second), value, value - usual
            covered = map(holds, (difference, best.value, best.gain), truths)
            found.append(
                (*covered, best.value.mean - value, best.value.stderr, log.optimum - value)
            )
        means = np.mean(found, axis=0)
        cells = [*(f"{share:.1%}" for share in means[:3]), *(f"{mean:.3f}" for mean in means[3:])]
        print(f"| {name} | {len(found)} | {' | '.join(cells)} |", flush=True)


def peer(options):
    script = Path(__file__).parent / "libraries" / "econml_forest.py"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    print("| Log | Data sets | Our regret | DRPolicyForest's | Ours is no worse in |")
    print("|---" * 5 + "|")
    with (
        subprocess.Popen([options.econml, script], **pipes) as forest,
        tempfile.TemporaryDirectory() as folder,
    ):
        for name in (name for name in options.logs if name.endswith("arms")):
            log, path, values = LOGS[name], Path(folder) / "log.npz", []
            for seed in _seeds(options, 20):
                data = log.data(options.rows, seed)
                np.savez(
                    path, outcomes=data["Y"], arms=data["A"], contexts=data[COVARIATES], new=UNITS
                )
                print(path, file=forest.stdin, flush=True)
                theirs = log.value(np.array(json.loads(forest.stdout.readline())))
                values.append((log.value_of(recommend(log.problem, data)), theirs))
            ours, theirs = log.optimum - np.transpose(values)
            wins = np.sum(ours <= theirs + 1e-9)
            print(
                f"| {name} | {len(ours)} | {ours.mean():.3f} | {theirs.mean():.3f} | {wins} |",
                flush=True,
            )


def scaling(options):
    """CPU time, against importing the rows as trials, which was once the only way."""

    def seconds(run, rows):
        data, start = log.data(rows, 0), time.process_time()
        run(data).act(dict.fromkeys(COVARIATES, 0.0))
        return time.process_time() - start

    def as_trials(data):
        study = pc.Study(log.problem, seed=0)
        study.add_trials(data, scope=study.scopes[0])
        return study.recommend()

    for name in options.logs:
        log = LOGS[name]
        sizes = 1000, 10_000, 32_000, 100_000
        _, small, middle, large = (seconds(lambda d: recommend(log.problem, d), n) for n in sizes)  # noqa: B023
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            1e9 if sys.platform == "darwin" else 1e6
        )
        print(
            f"{name}: {small:.1f} s for 10,000 rows, {middle:.1f} s for 32,000, {large:.1f} s for "
            f"100,000 ({large / small:.1f} times the first); peak memory {peak:.2f} GB",
            flush=True,
        )
    ratio = seconds(as_trials, 32_000) / middle
    print(f"As trials, the last one's 32,000 rows take {ratio:.0f} times as long.")


def _seeds(options, count):
    return range(options.first_seed, options.first_seed + (options.seeds or count))


def main():
    parts = {
        part.__name__: part for part in (real_effects, warfarin, actg, coverage, peer, scaling)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data", type=Path, default=Path(), help="the folder with the real logs")
    parser.add_argument("--econml", default=sys.executable, help="a Python that has EconML")
    parser.add_argument("--logs", nargs="+", choices=LOGS, default=list(LOGS))
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--seeds", type=int, help="the number of splits or data sets")
    parser.add_argument("--first-seed", type=int, default=FIRST_UNSEEN_SEED)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pc.CausalWarning)
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
