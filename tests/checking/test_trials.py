from dataclasses import replace

import numpy as np
import pytest

import pyro_causal as pc
from pyro_causal.checking.findings import FALSE_ALARMS, MOST_FINDINGS, examined, findings_of
from pyro_causal.checking.repairs import Repairs
from pyro_causal.problem.history import Record

EDGES = [("X1", "X2"), ("C", "X2"), ("X2", "Y"), ("C", "Y")]
WRONG = pc.CausalGraph(EDGES, [("X1", "C")])
RIGHT = pc.CausalGraph(EDGES, [("X1", "C"), ("X2", "Y")])
IDLE, SET = pc.Scope(), pc.Scope({"X2": ["C"]})


def findings(*data, **options):
    return findings_of(examined(*data, **options), FALSE_ALARMS, MOST_FINDINGS)


def hidden_gain(rng, policy=None, is_confounded=True):
    c, u, other = rng.uniform(-1, 1, 3)
    x2 = u * np.exp(-4 * c**2) if policy is None else policy(c)
    y = u * x2 + 0.01 * c if is_confounded else np.cos(3 * x2 + c) + other * x2
    return {"X1": c, "C": c, "X2": x2, "Y": y}


def study(seed, observed, trials, audit=0, is_confounded=True):
    """The search closes in on its best trial so far, so its trials cluster and depend on luck."""
    rng, records, best = np.random.default_rng(seed), [], {"X2": 0.0, "Y": -np.inf}
    rows = [hidden_gain(rng, None, is_confounded) for _ in range(observed)]
    for number in range(trials):
        level = best["X2"] / 2 + rng.normal() * 2 / (4 + number) ** 0.4
        is_idle = audit and number % audit == 0
        values = hidden_gain(
            rng, None if is_idle else lambda c, x=level: x - 0.3 * c, is_confounded
        )
        best = max(best, values, key=lambda row: row["Y"])
        records.append(Record(number, IDLE if is_idle else SET, "complete", values))
    return {name: [row[name] for row in rows] for name in WRONG.nodes if rows}, records


def recorded(scope, columns, **fields):
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
    return [Record(n, scope, "complete", row, **fields) for n, row in enumerate(rows)]


def test_trials_show_a_confounder_that_observations_cannot():
    observations, trials = study(0, 200, 100)
    assert findings(WRONG, observations) == []
    (found,) = findings(WRONG, observations, trials)
    assert (found.variables, found.lines) == (("X2", "Y"), ("X2 <-> Y",))
    assert found.finding.startswith("Y behaves differently when X2 is set")
    assert found.added_to(WRONG) == RIGHT
    assert findings(RIGHT, observations, trials) == []


@pytest.mark.parametrize(("highest", "hidden"), [(100, 0.0), (6, 0.5)])
def test_trials_far_beyond_the_observed_levels_are_no_evidence_of_a_confounder(highest, hidden):
    for rng in map(np.random.default_rng, range(4)):
        need, noise = rng.normal(size=(2, 320))
        dose = np.r_[1 + 0.3 * need[:200], rng.uniform(0, highest, 120)]
        response = 3 * np.sin(dose) + hidden * need + 0.3 * noise
        observations = {"X": dose[:200].tolist(), "Y": response[:200].tolist()}
        trials = recorded(pc.Scope({"X": []}), {"X": dose[200:], "Y": response[200:]})
        found = findings(pc.read_graph("X -> Y"), observations, trials)
        assert [finding.lines for finding in found] == [("X <-> Y",)] * (hidden > 0)


@pytest.mark.parametrize(("observed", "trials", "audit"), [(200, 120, 0), (0, 300, 10)])
def test_the_confounder_is_repaired(observed, trials, audit):
    studies = (study(seed, observed, trials, audit) for seed in range(4))
    graphs = [Repairs(WRONG, table, target="Y").graph(records) for table, records in studies]
    assert graphs.count(RIGHT) >= 3


def test_right_graphs_are_seldom_repaired():
    studies = (study(seed, 60, 80, is_confounded=False) for seed in range(20))
    assert sum(bool(Repairs(WRONG, o, target="Y").made(trials)) for o, trials in studies) <= 1


def test_repairs_follow_from_the_trials_alone():
    observations, trials = study(0, 100, 100)
    live = Repairs(WRONG, observations, target="Y")
    graphs = [live.graph(trials[:count]) for count in range(101)]
    (repair,) = Repairs(WRONG, observations, target="Y").made(trials)
    assert graphs == [WRONG] * repair.count + [RIGHT] * (101 - repair.count)
    assert live.made(trials[:5]) == []
    assert live.made(trials) == [repair]
    # Corrected, the trials agree with the observations.
    rng = np.random.default_rng(1)
    assert live.made([replace(trial, values=hidden_gain(rng)) for trial in trials]) == []


def test_trials_beyond_the_observations_are_no_evidence():
    rng, graph = np.random.default_rng(0), pc.CausalGraph([("X", "Y")])
    seen, set_to = rng.uniform(0, 1, 150), rng.uniform(3, 3.2, 100)
    table, tried = (
        {"X": x, "Y": np.sin(3 * x) + rng.normal(0, 0.1, len(x))} for x in (seen, set_to)
    )
    (p,) = examined(graph, table, recorded(pc.Scope({"X": []}), tried)).p.values()
    assert p > 0.05


def mediated(rng, x, direct=0.0):
    m = x + rng.normal(size=x.shape)
    return {"X": x, "M": m, "Y": m**2 + direct * x + rng.normal(0, 0.3, x.shape)}


CHAIN, SET_X = pc.CausalGraph([("X", "M"), ("M", "Y")]), pc.Scope({"X": []})


def test_an_edge_and_a_confounder_that_explain_alike_are_both_added():
    rng = np.random.default_rng(0)
    wider = Repairs(CHAIN, mediated(rng, rng.normal(size=200), direct=1), target="Y").graph([])
    assert set(wider.edges) == {*CHAIN.edges, ("X", "Y")}
    assert ("M", "Y") in wider.confounded


def test_setting_the_cause_tells_an_edge_from_its_confounder():
    trials = recorded(SET_X, mediated(np.random.default_rng(0), np.linspace(-2, 2, 150), direct=1))
    (found,) = findings(CHAIN, {}, trials)
    assert "X -> Y" in found.lines
    assert "X <-> Y" not in found.lines


def test_means_of_units_are_compared_only_by_their_actions():
    """The mean of M squared is not the square of its mean, and that is no contradiction."""
    rng, levels = np.random.default_rng(0), np.linspace(-1.5, 1.5, 60)
    table = mediated(rng, rng.normal(size=300))
    means = {n: v.mean(axis=1) for n, v in mediated(rng, np.tile(levels[:, None], 50)).items()}
    assert findings(CHAIN, table, recorded(SET_X, means)) != []
    assert findings(CHAIN, table, recorded(SET_X, means, samples=50)) == []
    shifted = recorded(SET_X, means | {"Y": means["Y"] + 2}, samples=50)
    assert [found.variables for found in findings(CHAIN, table, shifted)] == [("X", "Y")]


def test_a_reading_with_a_stated_error_is_not_held_fixed():
    rng = np.random.default_rng(0)
    tried = mediated(rng, rng.uniform(0, 4, 200))
    tried["M"] = tried["M"] + rng.normal(size=200)
    assert findings(CHAIN, {}, recorded(SET_X, tried)) != []
    assert findings(CHAIN, {}, recorded(SET_X, tried, errors={"M": 1.0})) == []


def test_trials_that_report_only_the_target_are_still_compared():
    rng = np.random.default_rng(0)
    table, tried = (mediated(rng, rng.normal(size=150)) for _ in range(2))
    assert findings(CHAIN, table, recorded(SET_X, {"X": tried["X"], "Y": tried["Y"]})) == []
    (found,) = findings(CHAIN, table, recorded(SET_X, {"X": tried["X"], "Y": tried["Y"] + 2}))
    assert "X <-> Y" in found.lines


def test_a_context_that_drifts_is_reported_but_repairs_nothing():
    observations, trials = study(0, 100, 60, is_confounded=False)
    graph = pc.CausalGraph([("C", "X2")])
    observations["C"] = [c + 1 for c in observations["C"]]
    (found,) = findings(graph, observations, trials)
    assert found.lines == ()
    assert "same conditions" in found.remedy
    assert Repairs(graph, observations).graph(trials) is graph


def test_an_edge_of_unknown_direction_does_not_cut_off_a_context():
    c, x, y = np.random.default_rng(0).normal(size=(3, 200))
    graph = pc.CausalGraph([("C", "Y"), ("X", "Y")])
    wider = Repairs(graph, {"C": c, "X": c + x, "Y": c + x + y}, target="Y").graph([])
    assert wider == pc.CausalGraph(graph.edges, [("C", "X")])


def test_known_variables_gain_no_cause_and_failing_scopes_are_left_out():
    rng = np.random.default_rng(0)
    trials = recorded(SET_X, mediated(rng, rng.normal(size=100), direct=1))
    assert findings(CHAIN, {}, trials) != []
    assert findings(CHAIN, {}, trials, known=["Y"]) == []
    assert findings(CHAIN, {}, trials + [Record(0, SET_X, "failed")] * 20) == []
