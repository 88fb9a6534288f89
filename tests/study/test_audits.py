"""Audits that set an action at random, to test an edge beside a hidden cause."""

import numpy as np
import pytest

import pyro_causal as pc
from pyro_causal.checking.betting import p_of_no_effect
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
    warnings = write_report(study, tmp_path / "report.html").warnings
    assert sum("contradict the graph" in warning for warning in warnings) == 1
    assert sum("also had 'X -> Y'" in warning for warning in warnings) == 1


def test_an_association_that_is_no_effect_is_left_be():
    study = run(study_of(), system(0.0), 40)
    assert [str(r.scope) for r in view_of(study).records[1::2]] == ["<X>"] * 20
    assert study.check_graph().empty
    assert study.scopes == [pc.Scope({"B": []})]


def test_imported_levels_that_follow_the_hidden_cause_are_not_taken_for_random():
    study = study_of(repair=False)
    rows = table_of(system(0.0), 190)
    study.add_trials({name: column[150:] for name, column in rows.items()}, scope=["X"])
    (p,) = view_of(study).examination().probed.values()
    assert p > 0.1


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
    def page(audit):
        write_report(run(study_of(audit=audit), system(0.0), 4), tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    assert "X -&gt; Y&#34;, which these data cannot test" in page(0.0)
    assert "cannot test" not in page(0.5)


def bet(seed, effect, trials=25):
    """The observations promise an effect of 1, and the noise has no variance."""
    rng = np.random.default_rng(seed)
    observed = rng.uniform(-2, 2, (40, 1))
    tried = (rng.uniform(0, 4, (trials, 1)) + np.arange(8) / 2) % 4 - 2
    outcomes = effect * tried[:, 0] + 0.3 * rng.standard_t(2, trials)
    return p_of_no_effect([observed], observed[:, 0], [tried[..., None]], outcomes)


def test_the_bets_keep_their_level_and_find_an_effect_of_either_sign():
    idle = np.array([bet(seed, 0.0) for seed in range(150)])
    assert (idle < 0.05).mean() <= 0.05
    assert (idle < 0.3).mean() <= 0.3
    assert max(bet(seed, effect) for seed in range(3) for effect in (1.0, -1.0)) < 0.01


def test_one_trial_wins_at_most_the_odds_of_its_level():
    levels = np.linspace(-2, 2, 4)
    observed = np.linspace(-2, 2, 30)[:, None]

    def winnings(first):
        tried = np.roll(levels, -first)[None, :, None]
        return 1 / p_of_no_effect([observed], observed[:, 0], [tried], np.array([2.0]))

    *lost, won = map(winnings, range(4))
    assert lost[:2] == [1.0, 1.0]
    assert 2 < won < 4
