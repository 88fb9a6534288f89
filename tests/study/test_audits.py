"""Audits that set an action at random, to test an edge beside a hidden cause."""

import copy
import warnings

import numpy as np
import pytest

import pyro_causal as pc
from pyro_causal.checking.betting import p_of_no_effect
from pyro_causal.checking.repairs import Repairs
from pyro_causal.report.page import write_report
from pyro_causal.study.view import view_of
from tests.study.test_wrong_graphs import UNIT, run, table_of

GRAPH = "X <-> Y; B -> Y"

pytestmark = pytest.mark.filterwarnings("ignore:'X' cannot reach the target")


def system(effect):
    def unit(levels, rng):
        need, b = rng.normal(), levels.get("B", rng.uniform(-2, 2))
        x = levels.get("X", np.clip(need + rng.normal(0, 0.7), -2, 2))
        return {"X": x, "B": b, "Y": effect * x + 0.5 * need - 0.2 * b**2 + rng.normal(0, 0.1)}

    return unit


def study_of(effect=0.0, graph=GRAPH, rows=150, audit=0.5, storage=None, repair=True, **options):
    actions = {"X": UNIT, "B": UNIT}
    problem = pc.Problem(pc.read_graph(graph), "Y", actions, "maximize", contexts=[], **options)
    table = table_of(system(effect), rows)
    return pc.Study(problem, "auto", 0, table, storage, audit=audit, repair=repair)


def test_probes_find_the_edge_and_the_search_then_uses_it(tmp_path):
    study = study_of(1.0, storage=tmp_path / "study.db")
    assert study.check_graph().empty
    with pytest.warns(pc.CausalWarning, match="at random.*also had 'X -> Y'") as said:
        run(study, system(1.0), 30)
    assert len(said) == 1
    assert study.recommend().act()["X"] > 1.5
    assert study.check_graph()["remedy"].tolist() == ['Add "X -> Y" (an edge) to the graph.']
    assert pc.Study.load(tmp_path / "study.db").scopes == study.scopes
    shown = write_report(study, tmp_path / "report.html").warnings
    assert sum("contradict the graph" in warning for warning in shown) == 1
    assert sum("also had 'X -> Y'" in warning for warning in shown) == 1


def test_an_association_that_is_no_effect_is_left_be():
    study = run(study_of(), system(0.0), 40)
    assert [str(r.scope) for r in view_of(study).records[1::2]] == ["<X>"] * 20
    assert study.check_graph().empty
    assert study.scopes == [pc.Scope({"B": []})]


def test_imported_trials_are_not_taken_for_probes():
    study = study_of(repair=False)
    rows = table_of(system(0.0), 190)
    study.add_trials({name: column[150:] for name, column in rows.items()}, scope=["X"])
    assert probed(study) == {}


def probed(study):
    return view_of(study).examination().probed


def told(study, trials, unit):
    for trial in trials:
        study.tell(trial, unit(trial.act(), np.random.default_rng([0, trial.number])))
    return study


def test_probes_count_in_the_order_asked_and_wait_for_each_other(tmp_path):
    first, second = study_of(1.0), study_of(1.0, storage=tmp_path / "study.db")
    with pytest.warns(pc.CausalWarning, match="X -> Y"):
        told(first, first.ask_many(24), system(1.0))
    plate = second.ask_many(24)
    late, rest = plate[1], sorted(plate[2:], key=lambda trial: trial.act().get("X", 9))
    assert probed(told(second, [plate[0], *rest], system(1.0))) == {}
    assert probed(told(second, [late], system(1.0))) == probed(first) != {}


def test_a_probe_that_fails_holds_up_the_others_no_longer(tmp_path):
    study = study_of(1.0, storage=tmp_path / "study.db")
    _, lost, *rest = study.ask_many(22)
    told(study, rest, system(1.0))
    for look in (study.check_graph, study.recommend):
        with pytest.warns(pc.CausalWarning, match="Trial 1 is a probe.*10 complete probes"):
            look()
    with pytest.warns(pc.CausalWarning, match="X -> Y"):
        study.fail(lost)
    # Nor does its late outcome, which would come after the repair's checkpoint.
    study.correct(lost, {"X": 1.0, "B": 0.0, "Y": 1.0})
    assert pc.Study.load(tmp_path / "study.db").scopes == study.scopes
    assert any("X" in scope for scope in study.scopes)


@pytest.mark.filterwarnings("ignore::pyro_causal.CausalWarning")
@pytest.mark.parametrize(
    "change",
    [
        {"costs": {"B": 2}},
        {"rules": ["X <= 1.9"]},
        {"actions": {"X": pc.Real(-2, 9), "B": UNIT}},
        {"system": pc.read_graph(f"{GRAPH}; C -> Y; B -> W"), "constraints": {"W": (None, 5)}},
    ],
)
def test_a_revision_keeps_what_probes_have_shown(change):
    def unit(levels, rng):
        return system(1.0)(levels, rng) | {"C": 0.0}

    graph, actions = pc.read_graph(f"{GRAPH}; C -> Y"), {"X": UNIT, "B": UNIT}
    settings = {"target": "Y", "actions": actions, "direction": "maximize", "contexts": ["C"]}
    study = pc.Study(pc.Problem(graph, **settings), seed=0, observations=table_of(unit), audit=0.5)
    for _ in range(20):
        trial = study.ask()
        study.tell(trial, unit(trial.act({"C": 0.0}), np.random.default_rng(trial.number)))
    study.revise(pc.Problem(**{"system": graph} | settings | change))
    assert [repair.finding.lines for repair in view_of(study).repairs] == [("X -> Y",)]


@pytest.mark.filterwarnings("ignore::pyro_causal.CausalWarning")
def test_a_repair_that_is_lost_is_named_unless_the_graph_now_has_it():
    study = study_of(1.0)
    told(study, study.ask_many(20), system(1.0))

    def losses(graph):
        revised = copy.deepcopy(study)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            revised.revise(pc.Problem(graph, "Y", study.problem.actions, "maximize", contexts=[]))
        return sum("no longer searches as if the graph had 'X -> Y'" in str(w) for w in said)

    assert losses([pc.read_graph(GRAPH), pc.read_graph(f"{GRAPH}; B -> X")]) == 1
    assert losses(pc.read_graph(f"{GRAPH}; X -> Y")) == 0


def test_two_findings_of_one_checkpoint_make_no_cycle():
    def probe(graph, _):
        open_edges = [(a, b) for a, b in ("AB", "BA") if (a, "Y") not in graph.edges]
        return {((a, "Y"), *[(a, b)] * ((b, a) not in graph.edges)): 0.001 for a, b in open_edges}

    graph = pc.read_graph("A <-> Y; B <-> Y; A <-> B")
    repaired = Repairs(graph, {}, probe=probe).graph([])
    assert {*repaired.edges} == {("A", "Y"), ("A", "B"), ("B", "Y")}


@pytest.mark.parametrize(
    ("contexts", "is_mediated"), [([], False), (["M"], True), (["M"], False), (["C"], False)]
)
def test_an_effect_may_run_through_a_confounded_mediator(contexts, is_mediated):
    def unit(levels, rng):
        need, habit = rng.normal(size=2)
        x = levels.get("X", np.clip(need + rng.normal(0, 0.7), -2, 2))
        m = 2 * x * is_mediated + 0.3 * need + habit / 2
        return {
            "X": x,
            "M": m,
            "C": m + rng.normal(),
            "Y": m + habit / 2 + 2 * x * (not is_mediated),
        }

    graph = pc.read_graph("X <-> M; M <-> Y; M -> Y; M -> C")
    problem = pc.Problem(graph, "Y", {"X": UNIT}, "maximize", contexts=contexts)
    study = pc.Study(problem, seed=0, observations=table_of(unit), audit=0.5, repair=False)
    (edges,) = probed(run(study, unit, 40))
    # An edge towards a context would forbid reading it, so it needs evidence of its own.
    assert edges == (("X", "Y"), ("X", "M"))[: 1 + (is_mediated or not contexts)]


@pytest.mark.parametrize(
    ("options", "scope"),
    [
        ({"rows": 60}, "<observe only>"),
        ({"graph": "X <-> Y; X -> Y; B -> Y"}, "<observe only>"),
        ({"graph": "X <-> Y; X -> B -> Y"}, "<B, X>"),
        ({"graph": "B <-> Y; X -> B -> Y"}, "<B, X>"),
        ({"graph": "X <-> Y; X -> B -> Y", "max_actions": 1}, "<observe only>"),
        ({"max_actions": 1}, "<X>"),
        ({"rules": ["X <= 1.5"]}, "<observe only>"),
    ],
)
def test_what_an_audit_sets(options, scope):
    assert str(study_of(repair=False, **options).ask_many(2)[1].scope) == scope


def test_a_probe_keeps_within_the_budget():
    study = study_of(costs={"X": 10, "B": 1})
    study.budget = 15
    assert [str(t.scope) for t in study.ask_many(4)[1::2]] == ["<X>", "<observe only>"]


def test_the_report_names_an_edge_that_nothing_has_tested(tmp_path):
    def page(audit, trials=4, **options):
        study = study_of(audit=audit, **options)
        write_report(told(study, study.ask_many(trials), system(0.0)), tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    assert "X -&gt; Y&#34;, which these data cannot test" in page(0.0)
    assert "cannot test" not in page(0.5, 10)
    assert "cannot test" in page(0.5)
    assert "cannot test" in page(0.5, 10, rules=["X <= 1.5"])


def bet(seed, effect, trials=25, wild=0.0, shift=0.0):
    """The observations promise an effect of 1, and the noise has no variance."""
    rng = np.random.default_rng(seed)
    observed = rng.uniform(-2, 2, (40, 1))
    tried = (rng.uniform(0, 4, (trials, 1)) + np.arange(8) / 2) % 4 - 2
    outcomes = shift + effect * tried[:, 0] + 0.3 * rng.standard_t(2, trials)
    outcomes[0] += wild
    return p_of_no_effect([observed], observed[:, 0], [tried[..., None]], outcomes)


def test_the_bets_keep_their_level_and_find_an_effect_of_either_sign():
    idle = np.array([bet(seed, 0.0) for seed in range(150)])
    assert (idle < 0.05).mean() <= 0.05
    assert (idle < 0.3).mean() <= 0.3
    assert max(bet(seed, effect) for seed in range(3) for effect in (1.0, -1.0)) < 0.01
    assert max(bet(seed, 1.0, 15, wild=100.0) for seed in range(3)) < 0.01


def test_the_bets_follow_an_outcome_that_leaves_the_observed_range():
    assert max(bet(seed, 1.0, 32, shift=shift) for seed in range(3) for shift in (8, -1000)) < 0.02
    assert np.mean([bet(seed, 0.0, 16, shift=8) < 0.1 for seed in range(40)]) <= 0.1


def test_levels_that_no_trial_could_have_had_give_no_winnings():
    rng = np.random.default_rng(0)
    observed = rng.uniform(-2, 2, (40, 1))
    tried = np.tile([[1.0], [-1.0]], (20, 1, 1))
    data = [observed], observed[:, 0], [tried], rng.normal(1, 0.1, 20)
    assert p_of_no_effect(*data) < 0.01
    assert p_of_no_effect(*data, tried[..., 0] > 0) == pytest.approx(1)


def test_one_trial_wins_at_most_the_odds_of_its_level():
    levels = np.linspace(-2, 2, 4)
    observed = np.linspace(-2, 2, 30)[:, None]

    def winnings(first):
        tried = np.roll(levels, -first)[None, :, None]
        return 1 / p_of_no_effect([observed], observed[:, 0], [tried], np.array([2.0]))

    *lost, won = map(winnings, range(4))
    assert lost[:2] == [1.0, 1.0]
    assert 2 < won < 4
