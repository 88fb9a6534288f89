"""From a problem's name to its benchmark."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from pyro_causal.bench import constant_means, true_means
from pyro_causal.bench.benchmark import Benchmark
from pyro_causal.bench.lookup import lookup_benchmark
from pyro_causal.bench.networks import network_benchmark
from pyro_causal.bench.playing import scm_of
from pyro_causal.bench.random_scms import random_benchmark
from pyro_causal.bench.scoring import Constant, Contextual, Simulated
from pyro_causal.checks import is_finite_number
from pyro_causal.errors import CausalError
from pyro_causal.files.modules import built_in_models, definitions_of, is_python_file
from pyro_causal.graph.scope import Scope
from pyro_causal.problem.problem import Problem, possibly_optimal
from pyro_causal.scm.model import SCM
from pyro_causal.tables.disk import read_bytes

_FAMILIES = {"random": random_benchmark, "network": network_benchmark}
_RANDOM = re.compile(r"(random|network):(\d{1,9})(?:-(\d{1,9}))?")
_NOISY = re.compile(r"cosine:noise=(\d{1,6}(?:\.\d{1,9})?)")
_TABLE = re.compile(r"(.+?\.(?:csv|tsv|xlsx))((?::.*)?)", re.IGNORECASE)
_MOST_IN_A_RANGE = 10_000
_LARGEST_FILE = 2**26
# What the best scope sets, in the models that have several scopes.
_BEST_ACTIONS = {
    "hidden_gain": {"X1"},
    "cosine": {"X2"},
    "many_variables": {"X2"},
    "toy": {"Z"},
    "linear_chain": {"Z"},
    "funnel_linear": {"X1", "X2", "X3", "X4"},
    "funnel_nonlinear": {"X1", "X2", "X3", "X4"},
    "ecoli_yaem": {"cspG", "lacA", "lacZ"},
    "ecoli_b1583": {"lacY", "eutG", "fixC", "cspG", "asnA"},
    "constrained_toy": {"X"},
    "constrained_synthetic": {"A", "E"},
    "constrained_health": {"Calories", "Aspirin", "Statin"},
    "synthetic_a": {"B", "D"},
    "synthetic_b": {"D", "E"},
    "coral": {"Omega", "TA", "DIC"},
}


@dataclass(frozen=True)
class Source:
    """All that a worker needs to build a benchmark. Only a file has a `path` and a `digest`."""

    name: str
    path: str | None = None
    digest: str | None = None


def sources_of(names: Iterable[str]) -> list[Source]:
    """Check each name, and spell out the ranges."""
    return list(dict.fromkeys(source for name in names for source in _sources(name)))


@cache
def benchmark_of(source: Source) -> Benchmark:
    """Kept, so that a process traces each model once."""
    if source.path is not None:
        return _from_file(source, source.path)
    if match := _RANDOM.fullmatch(source.name):
        return _FAMILIES[match[1]](int(match[2]))
    name = source.name.partition(":")[0]
    defined = definitions_of(name)
    problem, optimum = defined["problem"], defined["optimum"]
    if match := _NOISY.fullmatch(source.name):
        model = partial(defined["model"], noise=float(match[1]))
        scm = SCM(model, problem.system.hidden, problem.graph)
        problem = Problem(scm, problem.target, problem.actions, problem.direction)
    scopes = possibly_optimal(problem)
    best = _best_among(scopes, _BEST_ACTIONS.get(name))
    if problem.contexts:
        return Contextual(problem, optimum, best, getattr(true_means, name))
    return Constant(problem, optimum, best, getattr(constant_means, name))


def _sources(name: str) -> list[Source]:
    if (table := _TABLE.fullmatch(name)) or is_python_file(name):
        file, options = table.groups() if table else (name, "")
        source = Source(f"{Path(file)}{options}", str(Path(file).resolve()), _digest(file))
        # Now, so that a fault in the file is reported once and not by every run.
        benchmark_of(source)
        return [source]
    if match := _RANDOM.fullmatch(name):
        seeds = range(int(match[2]), int(match[3] or match[2]) + 1)
        if 0 < len(seeds) <= _MOST_IN_A_RANGE:
            return [Source(f"{match[1]}:{seed}") for seed in seeds]
    elif (match := _NOISY.fullmatch(name)) and float(match[1]) > 0:
        return [Source(f"cosine:noise={float(match[1]):.9f}".rstrip("0").rstrip("."))]
    if ":" in name or name in _FAMILIES:
        raise CausalError(
            f"Cannot read the problem {name!r}. Write random:SEED, random:FIRST-LAST for up to "
            f"{_MOST_IN_A_RANGE:,} rising seeds, the same with network, or cosine:noise=SD with "
            "SD above 0."
        )
    if name not in built_in_models():
        definitions_of(name)
    return [Source(name)]


def _from_file(source: Source, path: str) -> Benchmark:
    if _digest(path) != source.digest:
        raise CausalError(
            f"{path} is not as it was when the command started. Give every worker the same file "
            "at that path, and leave it alone until the end."
        )
    if table := _TABLE.fullmatch(source.name):
        return lookup_benchmark(path, table[2].split(":")[1:])
    defined = definitions_of(path)
    problem, optimum = defined["problem"], defined.get("optimum")
    scm_of(problem)
    if optimum is not None and not is_finite_number(optimum):
        raise CausalError(
            f"In {source.name}, optimum is {optimum!r}. Make it the target's best mean, as a "
            "finite number, or remove it."
        )
    best = _best_among(possibly_optimal(problem), None)
    return Simulated(problem, None if optimum is None else float(optimum), best)


def _best_among(scopes: list[Scope], actions: set[str] | None) -> Scope | None:
    return scopes[0] if len(scopes) == 1 else next((s for s in scopes if {*s} == actions), None)


def _digest(path: str) -> str:
    return hashlib.sha256(read_bytes(Path(path), _LARGEST_FILE)).hexdigest()
