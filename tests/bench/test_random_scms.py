"""The random SCMs' quadrature, against running their Pyro models."""

import itertools
from functools import cache

import pandas as pd
import pytest
import torch

import pyro_causal as pc
from pyro_causal.bench.playing import play_policy
from pyro_causal.bench.random_scms import REPORTING_SEEDS, TUNING_SEEDS, random_benchmark
from pyro_causal.bench.random_scms.optimum import best_rewards, context_axes, over_contexts
from pyro_causal.bench.random_scms.quadrature import expected_reward
from pyro_causal.bench.random_scms.system import Levels

built = cache(random_benchmark)
# Between them: no context, discrete and real ones, two stages, and every kind of action.
SEEDS = [3, 4, 7, 12, 20, 39]


def subsets(names):
    return [s for size in range(len(names) + 1) for s in itertools.combinations(names, size)]


def levels_of(coding, count):
    if not isinstance(coding, Levels):
        return coding.value(torch.linspace(-1, 1, count, dtype=torch.float64)).tolist()
    return list(getattr(coding.domain, "choices", range(len(coding.codes))))


class Arbitrary:
    """Each action's level moves with all that it may see."""

    def __init__(self, benchmark, actions):
        visible = {*benchmark.problem.contexts}
        self.scope = pc.Scope({a: visible - {"M"} if a == "X1" else visible for a in actions})
        self.system = benchmark.system

    def act(self, seen):
        chosen = {}
        for action, contexts in self.scope.items():
            if contexts <= {*seen}:
                levels = levels_of(self.system.coding(action), 50)
                codes = [self.system.coding(c).read(seen[c].tolist()) for c in contexts]
                shares = (sum(codes, torch.ones(len(seen))).sin() + 1) / 2.001
                chosen[action] = [levels[int(share * len(levels))] for share in shares.tolist()]
        return pd.DataFrame(chosen, seen.index)


@pytest.mark.parametrize("seed", SEEDS)
def test_true_means_match_simulation_for_every_set_of_actions(seed):
    benchmark = built(seed)
    for actions in subsets(benchmark.problem.actions):
        policy = Arbitrary(benchmark, actions)
        units = play_policy(benchmark.problem, policy, 2_000, seed)
        values = pd.Series(benchmark.trial_values(policy.scope, units.to_dict("records"), 0))
        gaps = units["Y"] - values
        assert abs(gaps.mean()) < 4 * gaps.sem(), actions
        judged = benchmark.judge(policy, 0).value
        assert abs(judged - values.mean()) < 4 * values.sem() + 0.02, actions
        assert benchmark.regret(judged) > 0


class Exhaustive:
    """The best policy of the best scope, by trying all levels in the very context that is met."""

    def __init__(self, benchmark):
        self.system, self.scope = benchmark.system, benchmark.best_scope
        levels = [levels_of(self.system.coding(name), 25) for name in self.scope]
        self.shape = [len(own) for own in levels]
        self.options = pd.DataFrame(itertools.product(*levels), columns=[*self.scope])

    def act(self, seen):
        coding, known = self.system.coding, {}
        for name in self.system.contexts:
            # A context that the scope does not read has no bearing on what is best.
            values = seen[name].tolist() if name in seen else levels_of(coding(name), 1)[:1]
            known[name] = coding(name).read(values)[:, None]
        known |= {name: coding(name).read(self.options[name].tolist())[None] for name in self.scope}
        chances, rewards = (
            part.expand(len(seen), -1, -1).reshape(len(seen), self.shape[0], -1, part.shape[-1])
            for part in expected_reward(self.system, known)
        )
        rows = torch.arange(len(seen))
        first = (chances[:, :, 0] * rewards.amax(2)).sum(-1).argmax(1)
        rest = rewards[rows, first, :, seen["M"].tolist() if "M" in seen else 0].argmax(1)
        chosen = self.options.iloc[(first * rewards.shape[2] + rest).tolist()]
        return chosen.set_axis(seen.index)[[a for a in self.scope if self.scope[a] <= {*seen}]]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_optimum_is_attained_in_simulation_and_no_set_of_actions_beats_it(seed):
    benchmark = built(seed)
    system, policy = benchmark.system, Exhaustive(benchmark)
    outcomes = play_policy(benchmark.problem, policy, 300 if seed == 39 else 1_500, seed)["Y"]
    assert abs(outcomes.mean() - benchmark.optimum) < 4 * outcomes.sem() + 0.01
    assert -0.002 < benchmark.regret(benchmark.judge(policy, 0).value) < 0.01
    axes = context_axes(system)
    earnings = [over_contexts(best_rewards(system, s), axes) for s in subsets(system.actions)]
    assert max(earnings) == pytest.approx(system.sign * benchmark.optimum, abs=0.002)


def test_the_traced_graph_has_every_edge_of_the_equations():
    for benchmark in map(built, SEEDS):
        system, graph = benchmark.system, benchmark.problem.graph
        inputs = {name: mechanism.inputs for name, mechanism in system.mechanisms.items()}
        inputs["Y"] = [name for term in system.terms for name in term.inputs]
        edges = {(cause, name) for name in inputs for cause in inputs[name] if cause in graph.nodes}
        assert set(graph.edges) == edges


def test_the_problems_vary():
    benchmarks = [built(seed) for seed in (*SEEDS, 1, 8, 18, 19)]
    assert {len(b.best_scope) for b in benchmarks} >= {0, 1, 2}
    assert len({b.best_scope for b in benchmarks}) >= 7
    assert len({b.problem.graph for b in benchmarks}) == len(benchmarks)
    kinds = {type(domain) for b in benchmarks for domain in b.problem.actions.values()}
    assert kinds == {pc.Real, pc.Integer, pc.Categorical}
    assert not {*TUNING_SEEDS} & {*REPORTING_SEEDS}


def test_a_seed_keeps_its_problem():
    assert [built(seed).optimum for seed in (3, 20)] == pytest.approx([-1.683, 1.818], abs=1e-3)
