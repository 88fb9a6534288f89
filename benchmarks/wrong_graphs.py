"""What a wrong graph costs, how much of that repair recovers, and how often it is a false alarm.

`gain`    `hidden_gain` without the confounder of X2 and Y, with observations or with audits.
`faults`  Random systems, each without one edge or confounder whose loss prunes the optimum.
`studies` Random systems on their right graphs: repairs, regret and time, with and without repair.
          Until its first repair a study is the same without, so only some are run twice.
`tables`  `check_graph` on tables from right graphs, and from graphs that lack one link.
"""

import argparse
import itertools
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed

import pyro_causal as pc
from pyro_causal.bench.catalogue import benchmark_of, sources_of
from pyro_causal.bench.random_scms import REPORTING_SEEDS, random_benchmark
from pyro_causal.bench.random_scms.optimum import Axis, best_rewards, context_axes, over_contexts
from pyro_causal.bench.random_scms.quadrature import expected_reward
from pyro_causal.bench.random_scms.system import SIGNAL
from pyro_causal.graph.causal_graph import diagram_of, find_cycle
from pyro_causal.graph.scope import contexts_of
from pyro_causal.models import hidden_gain
from pyro_causal.problem.problem import possibly_optimal
from pyro_causal.study.view import view_of

OBSERVATIONS, AUDIT = 200, 0.1
# A fault counts if every scope that is left falls this far short. The target's spread is about 1.
LEAST_LOSS = 0.05
NOISES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "heavy": lambda rng, size: rng.standard_t(2, size) * 0.6,
    "skewed": lambda rng, size: rng.lognormal(size=size) * 0.6,
    "uneven": lambda rng, size: rng.normal(size=size),
}
ROWS = (60, 200, 400, 2000)


def without(graph, link):
    kind, pair = link
    links = {"edges": graph.edges, "confounded": graph.confounded}
    links[kind] = [other for other in links[kind] if other != pair]
    return pc.CausalGraph(**links, nodes=graph.nodes)


def links_of(graph):
    return [("edges", e) for e in graph.edges] + [("confounded", c) for c in graph.confounded]


def on_graph(problem, graph):
    scm = pc.SCM(problem.system, problem.system.hidden, graph=graph)
    return pc.Problem(scm, problem.target, problem.actions, problem.direction, problem.contexts)


def ceiling(system, scope):
    """At least what the scope's best policy earns: each action may read all its contexts."""
    axes, seen = context_axes(system), contexts_of(scope)
    if SIGNAL in seen or axes.keys() <= seen:
        return over_contexts(best_rewards(system, scope), axes)
    grid = axes | {name: Axis.of(system.coding(name), 33) for name in scope}
    known = {n: a.nodes.reshape([-1 if o == n else 1 for o in grid]) for n, a in grid.items()}
    chances, rewards = expected_reward(system, known)
    table = (chances * rewards).sum(-1)
    for position, (name, axis) in reversed(list(enumerate(axes.items()))):
        if name not in seen:
            table = torch.tensordot(table, axis.weights, ([position], [0]))
    read = {name: axis for name, axis in axes.items() if name in seen}
    return over_contexts(table.reshape(*table.shape[: len(read)], -1).amax(-1), read)


def fault_of(benchmark, seed):
    """One of the links whose loss prunes the optimum, at random, or None."""
    graph, best = benchmark.problem.graph, benchmark.sign * benchmark.optimum
    links = links_of(graph)
    for position in np.random.default_rng(seed).permutation(len(links)):
        scopes = possibly_optimal(on_graph(benchmark.problem, without(graph, links[position])))
        # Without some edges, a scope would read what comes after it, and no trial could be run.
        if any(find_cycle(diagram_of(graph).under(scope).parents) for scope in scopes):
            continue
        if all(ceiling(benchmark.system, scope) < best - LEAST_LOSS for scope in scopes):
            return links[position]
    return None


def random_table(seed, noise, rows, variables=None):
    """A graph and its table, with curves, kinks, interactions, labels, confounders and gaps."""
    rng = np.random.default_rng(seed)
    names = [f"V{number}" for number in range(variables or rng.integers(4, 9))]
    pairs = list(itertools.combinations(names, 2))
    edges = [pair for pair in pairs if rng.random() < min(0.4, 2.5 / len(names))]
    confounded = [pair for pair in pairs if rng.random() < 0.4 / len(names)]
    hidden = {pair: rng.normal(size=rows) for pair in confounded}
    codes, table = {}, {}
    for name in names:
        causes = [codes[cause] for cause, effect in edges if effect == name]
        causes += [values for pair, values in hidden.items() if name in pair]
        curves = [lambda x: x, np.tanh, np.abs, lambda x: np.sin(2 * x), lambda x: x**2 / 2]
        value = sum(rng.choice([-1, 1]) * curves[rng.integers(5)](cause) for cause in causes)
        if len(causes) > 1 and rng.random() < 0.5:
            value = value + np.tanh(causes[0]) * causes[1]
        size = 10 ** rng.uniform(-1, 0) if causes else 1.0
        if noise == "uneven" and causes:
            size = size * np.exp(np.clip(causes[0], -2, 2))
        value = value + size * NOISES[noise](rng, rows)
        if rng.random() < 0.2:
            levels = np.digitize(value, np.quantile(value, [0.3, 0.8]))
            codes[name], table[name] = (
                rng.permutation([-1, 0, 1])[levels],
                np.array([*"abc"])[levels],
            )
        else:
            codes[name], table[name] = (value - value.mean()) / value.std(), value
    frame = pd.DataFrame(table)
    if rng.random() < 0.3:
        frame = frame.mask(rng.random(frame.shape) < 0.1)
    return pc.CausalGraph(edges, confounded, names), frame


def studied(benchmark, graph, seed, trials, observations=OBSERVATIONS, **options):
    """The true regret of the recommendation, the trial of the first repair, and the time."""
    warnings.simplefilter("ignore", pc.CausalWarning)
    problem = on_graph(benchmark.problem, graph)
    table = benchmark.observe(observations, seed) if observations else None
    start = time.process_time()
    study = pc.optimize(problem, trials, progress=False, seed=seed, observations=table, **options)
    seconds, view = time.process_time() - start, view_of(study)
    made = view.repairs
    regret = benchmark.regret(benchmark.judge(study.recommend(), seed).value)
    return {"regret": regret, "repaired at": made[0].count if made else np.nan, "seconds": seconds}


def gain(seed, options):
    benchmark = benchmark_of(*sources_of(["hidden_gain"]))
    wrong = without(hidden_gain.problem.graph, ("confounded", ("X2", "Y")))
    cases = {"observations": {}, "audit": {"observations": 0, "audit": AUDIT}}
    return [
        {"case": case, **studied(benchmark, wrong, seed, options.trials, **settings)}
        for case, settings in cases.items()
    ]


def faults(seed, options):
    benchmark = random_benchmark(seed)
    right, link = benchmark.problem.graph, fault_of(benchmark, seed)
    wrong = without(right, link)
    # A confounder excuses any dependence, so only setting the cause can show an edge beside it.
    kind = "edge beside a confounder" if tuple(sorted(link[1])) in wrong.confounded else link[0]
    cases = {
        "right": (right, {"repair": False}),
        "wrong": (wrong, {"repair": False}),
        "repaired": (wrong, {}),
        "audited": (wrong, {"audit": AUDIT}),
    }
    regrets = {
        case: studied(benchmark, graph, seed, options.trials, **settings)["regret"]
        for case, (graph, settings) in cases.items()
    }
    return [{"lost": kind, **regrets}]


def studies(seed, options):
    benchmark = random_benchmark(seed)
    settings = {"observations": OBSERVATIONS * (seed % 4 > 0), "audit": AUDIT * (seed % 8 > 3)}
    run = partial(studied, benchmark, benchmark.problem.graph, seed, options.trials, **settings)
    found, twin = run(), {"regret": np.nan, "seconds": np.nan}
    if seed % 9 == 0 or not np.isnan(found["repaired at"]):
        twin = run(repair=False)
    return [settings | found | {f"{name} without": twin[name] for name in ("regret", "seconds")}]


def tables(seed, _):
    warnings.simplefilter("ignore", pc.CausalWarning)
    noise, rows = list(NOISES)[seed // len(ROWS) % len(NOISES)], ROWS[seed % len(ROWS)]
    graph, table = random_table(seed, noise, rows)
    found = {"noise": noise, "rows": rows, "false alarm": len(pc.check_graph(graph, table)) > 0}
    if links := links_of(graph):
        wrong = without(graph, links[np.random.default_rng(seed).integers(len(links))])
        found["fault found"] = len(pc.check_graph(wrong, table)) > 0
    return [found]


def summary(part, table):
    if part == "tables":
        shares = table.astype({"false alarm": float, "fault found": float}).assign(all="all")
        means = (
            shares.groupby(by)[["false alarm", "fault found"]] for by in ("noise", "rows", "all")
        )
        return pd.concat(group.mean() for group in means)
    if part == "faults":
        groups = pd.concat([table, table.assign(lost="all")]).groupby("lost")
        means = groups.mean().assign(systems=groups.size())
        for case in ("repaired", "audited"):
            means[f"recovered, {case}"] = means.eval(f"(wrong - {case}) / (wrong - right)")
        return means
    table = table.assign(repaired=table["repaired at"].notna())
    if part == "gain":
        return table.assign(close=table["regret"] < 0.1).groupby("case").mean()
    twins = table.dropna(subset="regret without").drop(columns=["observations", "audit"])
    print(table.groupby(["observations", "audit"])["repaired"].agg(["size", "sum"]))
    return twins.groupby("repaired").mean().assign(studies=twins.groupby("repaired").size())


PARTS = {
    "gain": (gain, 20),
    "faults": (faults, 30),
    "studies": (studies, 200),
    "tables": (tables, 200),
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--trials", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    run, count = PARTS[options.part]
    seeds = (s for s in REPORTING_SEEDS if run is not faults or fault_of(random_benchmark(s), s))
    seeds = itertools.islice(seeds, options.seeds or count)
    results = Parallel(options.jobs, return_as="generator")(delayed(run)(s, options) for s in seeds)
    rows = []
    for result in results:
        print(*result, file=sys.stderr, flush=True)
        rows += result
    print(summary(options.part, pd.DataFrame(rows)).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
