"""The random networks' true means and optima, against running their Pyro models."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import differential_evolution

import pyro_causal as pc
from pyro_causal.bench.catalogue import Source, sources_of
from pyro_causal.bench.networks import network_benchmark
from pyro_causal.bench.networks.generator import random_network
from pyro_causal.bench.networks.means import mean_rewards, uniform_codes
from pyro_causal.bench.networks.optimum import Search
from pyro_causal.bench.playing import play_policy, play_trial
from pyro_causal.bench.random_scms.system import Levels
from pyro_causal.bench.run import Run, attempt
from pyro_causal.problem.problem import possibly_optimal

built = cache(network_benchmark)
# Between them: every kind of variable, of noise and of confounder, and an action best left alone.
SEEDS = [1, 7, 9, 13, 14, 23, 26]


def values_of(coding, codes):
    if not isinstance(coding, Levels):
        return coding.value(codes).tolist()
    names = getattr(coding.domain, "choices", range(len(coding.codes)))
    return [names[i] for i in (codes[:, None] == coding.codes).long().argmax(1).tolist()]


class Arbitrary:
    """Each action's level moves with the contexts."""

    def __init__(self, network, actions):
        self.network, self.scope = network, pc.Scope(dict.fromkeys(actions, network.contexts))

    def act(self, seen):
        codes = self.network.read(seen, self.network.contexts).values()
        total, chosen = sum(codes, torch.zeros(len(seen), dtype=torch.float64)), {}
        for phase, name in enumerate(self.scope):
            coding, shares = self.network.codings[name], ((total / 2 + phase).sin() + 1) / 2.001
            chosen[name] = values_of(coding, uniform_codes(coding, shares))
        return pd.DataFrame(chosen, seen.index)


@pytest.mark.parametrize("seed", SEEDS)
def test_true_means_match_simulation_whatever_is_set(seed):
    benchmark = built(seed)
    actions = benchmark.network.actions
    for chosen in [], actions[:1], actions:
        policy = Arbitrary(benchmark.network, chosen)
        units = play_policy(benchmark.problem, policy, 6_000, seed)
        judged = benchmark.judge(policy, 0).value
        assert abs(units["Y"].mean() - judged) < 4 * units["Y"].sem(), chosen
        assert benchmark.regret(judged) > 0
        values = pd.Series(benchmark.trial_values(policy.scope, units[:60].to_dict("records"), 0))
        assert len(values) == 60
        assert abs(values.mean() - judged) < 4 * values.sem() + 1e-6, chosen


@pytest.mark.parametrize("seed", [1, 8, 13, 14])
def test_another_search_finds_the_same_best_mean_and_the_model_earns_it(seed):
    benchmark = built(seed)
    network, scope, row = benchmark.network, benchmark.best_scope, len(benchmark.best) // 3
    seen = benchmark.contexts.table.iloc[[row]]

    def codes_at(shares):
        columns = zip(scope, torch.tensor(shares).reshape(len(scope), -1), strict=True)
        return {name: uniform_codes(network.codings[name], column) for name, column in columns}

    def loss(shares, draws=512):
        known = codes_at(shares)
        count = np.size(shares) // len(scope)
        known |= {n: c.expand(count) for n, c in network.read(seen, network.contexts).items()}
        return -mean_rewards(network, known, draws).numpy()

    options = {"tol": 1e-5, "polish": False, "vectorized": True, "updating": "deferred"}
    box = [(0, 1 - 1e-9)] * len(scope)
    found = differential_evolution(loss, box, (), "rand1bin", 80, 30, seed=0, **options).x
    best = float(benchmark.best[row])
    assert -loss(found, 2**16)[0] == pytest.approx(best, abs=0.002)

    do = {name: float(level) for name, level in seen.iloc[0].items()}
    for name, codes in codes_at(found).items():
        coding = network.codings[name]
        is_discrete = isinstance(coding, Levels)
        do[name] = int((coding.codes == codes).nonzero()) if is_discrete else coding.value(codes)[0]
    outcomes = pd.Series(benchmark.problem.system.sample(200_000, do, seed=0)["Y"])
    assert network.sign * outcomes.mean() == pytest.approx(best, abs=4 * outcomes.sem() + 0.002)


def test_no_scope_beats_the_best_and_it_may_leave_an_action_alone():
    for benchmark in map(built, (8, 13)):
        for scope in possibly_optimal(benchmark.problem):
            search = Search(benchmark.network, {}, scope)
            search.rough()
            assert float(search.exact()) <= benchmark.sign * benchmark.optimum + 1e-9
    assert set(built(9).best_scope) < set(built(9).problem.actions)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_traced_graph_is_that_of_the_equations(seed):
    network, problem = built(seed).network, built(seed).problem
    inputs = {name: habit.inputs for name, habit in network.habits.items()}
    for name, equation in {**network.mediators, "Y": network.reward}.items():
        inputs[name] = [*equation.loadings, *(n for term in equation.terms for n in term.inputs)]
    edges = {(cause, name) for name in inputs for cause in inputs[name] if cause in network.codings}
    assert set(problem.graph.edges) == edges
    pairs = [frozenset(name for name in inputs if u in inputs[name]) for u in network.hidden]
    assert set(map(frozenset, problem.graph.confounded)) == {pair for pair in pairs if pair}
    assert set(problem.graph.nodes) == {*network.codings, "Y"}
    assert set(problem.contexts) == set(network.contexts)


def test_a_labelled_reading_is_text_and_a_study_takes_it():
    policy = Arbitrary(built(28).network, [])
    policy.act = lambda seen: {}
    assert {*play_trial(built(28).problem, policy, 0).values()} & {*"pqrs"}
    assert "checkpoints" in attempt(Run(Source("network:28"), "random", 0, (3,)))


def test_the_networks_vary_within_their_bounds():
    networks = [random_network(seed) for seed in range(100)]
    assert {len(n.actions) for n in networks} == {len(n.mediators) for n in networks} == {2, 3, 4}
    assert {len(n.contexts) for n in networks} == {len(n.late) for n in networks} == {0, 1, 2}
    assert {len(e.terms[0].inputs) for n in networks for e in n.mediators.values()} == {1, 2, 3}
    assert {n.sign for n in networks} == {-1, 1}
    bent = [any(e.swell or e.jitter for e in (*n.mediators.values(), n.reward)) for n in networks]
    assert 15 < sum(bent) < 35


def test_a_seed_keeps_its_problem():
    assert [built(seed).optimum for seed in (1, 13)] == pytest.approx([3.4645, 3.5494], abs=1e-3)


def test_a_range_is_spelt_out_and_a_bad_one_refused():
    assert [source.name for source in sources_of(["network:4-5"])] == ["network:4", "network:5"]
    for name in "network", "network:5-4", "network:x":
        with pytest.raises(pc.CausalError, match="the same with network"):
            sources_of([name])
