"""HEBO, with the contexts held fixed. It needs an old NumPy, so it runs in another process."""

import json
import os
import subprocess
import weakref
from functools import partial
from pathlib import Path

import pyro_causal as pc
from benchmarks.libraries.one_scope import Actor


class Hebo:
    """`scope` has one stage. `python` is the interpreter of HEBO's environment."""

    def __init__(self, benchmark, seed, scope, python):
        self.problem, self.sign, self.seed = benchmark.problem, benchmark.sign, seed
        self.scope, self.rows = scope, []
        self.server = subprocess.Popen(
            [python, Path(__file__).with_name("hebo_server.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"OMP_NUM_THREADS": "1"},
        )
        weakref.finalize(self, self.server.communicate)

    def ask(self):
        return Actor(self.problem, self.scope, partial(self._choose, explore=True))

    def tell(self, trial, outcome):
        self.rows.append(trial.values | outcome)

    def recommend(self):
        return Actor(self.problem, self.scope, partial(self._choose, explore=False))

    def _choose(self, stage, rows, explore):
        domains = {name: self.problem.actions[name] for name in stage.actions}
        contexts = [{name: float(row[name]) for name in stage.inputs} for row in rows]
        trials = [
            {name: float(row[name]) for name in stage.inputs}
            | {name: _code(domain, row[name]) for name, domain in domains.items()}
            for row in self.rows
        ]
        question = {
            "space": [_range(name, [*trials, *contexts]) for name in stage.inputs]
            + [{"name": name} | _space(domain) for name, domain in domains.items()],
            "trials": trials,
            "losses": [-self.sign * row[self.problem.target] for row in self.rows],
            "contexts": contexts,
            "seed": self.seed,
            "explore": explore,
        }
        print(json.dumps(question), file=self.server.stdin, flush=True)
        if not (reply := self.server.stdout.readline()):
            raise pc.CausalError("HEBO stopped, for the reason above. Check HEBO_PYTHON.")
        return [{n: _level(d, point[n]) for n, d in domains.items()} for point in json.loads(reply)]


def _range(name, rows):
    low, high = min(row[name] for row in rows), max(row[name] for row in rows)
    return {"name": name, "type": "num", "lb": low, "ub": high + (low == high)}


def _space(domain):
    if isinstance(domain, pc.Categorical):
        return {"type": "cat", "categories": list(range(len(domain.choices)))}
    kind = "int" if isinstance(domain, pc.Integer) else "pow" if domain.log else "num"
    return {"type": kind, "lb": domain.low, "ub": domain.high}


def _code(domain, level):
    return domain.choices.index(level) if isinstance(domain, pc.Categorical) else level


def _level(domain, code):
    if isinstance(domain, pc.Categorical):
        return domain.choices[int(code)]
    # HEBO works in single precision, which can round past a bound.
    level = min(max(code, domain.low), domain.high)
    return int(level) if isinstance(domain, pc.Integer) else level
