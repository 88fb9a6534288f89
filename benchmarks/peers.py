"""`pyro-causal bench` with other libraries among the methods, and ranks over random systems."""

import argparse
import json
import os
import sys
from contextlib import redirect_stdout

import pyro_causal as pc
from benchmarks import ranks
from pyro_causal.cli import bench, exits
from pyro_causal.cli.wording import strict

# Each library loads only in the runs that use it.


def botorch_told(benchmark, seed):
    from benchmarks.libraries.botorch_ucb import GPUCB

    if benchmark.best_scope is None:
        raise pc.CausalError("This problem's best scope is not known; leave out botorch-told.")
    return GPUCB(benchmark, seed, benchmark.best_scope)


def botorch_all(benchmark, seed):
    from benchmarks.libraries.botorch_ucb import GPUCB

    return GPUCB(benchmark, seed, _scope_of("cobo", benchmark))


def optuna_tpe(benchmark, seed, sampler="TPESampler"):
    from benchmarks.libraries.optuna_samplers import Optuna

    return Optuna(benchmark, seed, _scope_of("bo", benchmark), sampler)


def optuna_gp(benchmark, seed):
    return optuna_tpe(benchmark, seed, "GPSampler")


def hebo(benchmark, seed):
    from benchmarks.libraries.hebo_client import Hebo

    if not (python := os.environ.get("HEBO_PYTHON")):
        raise pc.CausalError("HEBO_PYTHON is not set. Set it to a Python that has HEBO installed.")
    return Hebo(benchmark, seed, _scope_of("cobo", benchmark), python)


def _scope_of(method, benchmark):
    (scope,) = pc.Study(benchmark.problem, method).scopes
    return scope


PEERS = {
    "botorch-told": botorch_told,
    "botorch-all": botorch_all,
    "optuna": optuna_tpe,
    "optuna-gp": optuna_gp,
    "hebo": hebo,
}
TOLD_THE_SCOPE = ["botorch-told"]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"Peers: {', '.join(PEERS)}.")
    bench.add_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(methods=["auto", *(name for name in PEERS if name != "hebo")])
    options = parser.parse_args(arguments)
    try:
        with redirect_stdout(sys.stderr):
            result = bench.compute(options, PEERS)
    except pc.CausalError as error:
        parser.exit(exits.BAD_INPUT, f"error: {error}\n")
    rankings = ranks.rankings(result["table"], TOLD_THE_SCOPE)
    if options.json:
        print(json.dumps(strict(result | {"rankings": rankings}), indent=2))
    else:
        recommendations = ranks.describe_recommendations(result["table"])
        print(bench.describe(result), *recommendations, *map(ranks.describe, rankings), sep="\n\n")
    return bench.exit_code(result)


if __name__ == "__main__":
    sys.exit(main())
