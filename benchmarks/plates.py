"""What is lost by running trials a plate at a time, and how long a plate takes to choose."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pandas as pd

import pyro_causal as pc
from pyro_causal.bench.catalogue import benchmark_of, sources_of
from pyro_causal.graph.scope import contexts_of

PLATES, WELLS, LARGE_PLATE = 4, 24, 96


def unit_seed(seed, number):
    return 1_000_000 * seed + number


def run(benchmark, seed, plates, wells, storage=None):
    """No outcome of a plate is told before all its levels are chosen."""
    study = pc.Study(benchmark.problem, seed=seed, storage=storage)
    for _ in range(plates):
        trials = study.ask_many(wells)
        rows = [benchmark.play(trial, unit_seed(seed, trial.number)) for trial in trials]
        for trial, row in zip(trials, rows, strict=True):
            study.tell(trial, row)
    return study


def compare_regrets(name, benchmark, seeds):
    regrets = {(PLATES, WELLS): [], (PLATES * WELLS, 1): []}
    for seed in seeds:
        for shape, found in regrets.items():
            verdict = benchmark.judge(run(benchmark, seed, *shape).recommend(), seed)
            found.append(benchmark.regret(verdict.value))
        print(f"{name}, seed {seed}:", *(f"{found[-1]:.4f}" for found in regrets.values()))
    plates, singles = map(statistics.median, regrets.values())
    print(
        f"{name}, median regret over {len(seeds)} seeds: {PLATES} plates of {WELLS} {plates:.4f}, "
        f"single trials {singles:.4f}, ratio {plates / singles:.2f}"
    )


def seconds(*words):
    """Of CPU time, which other work on the machine hardly changes."""
    start = sum(os.times()[2:4])
    command = [sys.executable, "-m", "pyro_causal", *map(str, words)]
    subprocess.run(command, check=True, capture_output=True)
    return sum(os.times()[2:4]) - start


def compare_times(name, benchmark, folder):
    """After one plate. Where levels wait for contexts, the command act counts on both sides."""
    one, many, sheet = folder / f"{name}-1.db", folder / f"{name}.db", folder / f"{name}.csv"
    study = run(benchmark, 0, 1, WELLS, one)
    many.write_bytes(one.read_bytes())
    single = [seconds("ask", one)]
    plate = [seconds("ask", many, "--count", LARGE_PLATE, "--output", sheet)]
    if names := sorted(set().union(*map(contexts_of, study.scopes))):
        seen = benchmark.observe(LARGE_PLATE, 0)[names]
        pd.read_csv(sheet).assign(**seen).to_csv(sheet, index=False)
        single.append(seconds("act", one, WELLS, *(f"{n}={seen[n][0]}" for n in names)))
        plate.append(seconds("act", many, "--table", sheet))
    print(
        f"{name}: a plate of {LARGE_PLATE} takes {sum(plate):.1f} s, which is "
        f"{sum(plate) / sum(single):.1f} times one trial ({sum(single):.1f} s) and "
        f"{sum(plate) / single[0]:.1f} times its ask alone"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["regret", "time"])
    parser.add_argument("problems", nargs="*", default=["greenhouse"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", pc.CausalWarning)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for source in sources_of(options.problems):
        if options.measure == "regret":
            compare_regrets(source.name, benchmark_of(source), seeds)
            continue
        with tempfile.TemporaryDirectory() as scratch:
            compare_times(source.name, benchmark_of(source), Path(scratch))


if __name__ == "__main__":
    main()
