import json
import os

import pytest

from benchmarks import peers, ranks


def test_ranks_leave_out_who_was_told_and_list_what_auto_loses():
    regrets = {
        "random:1": {"auto": 0.1, "cobo": 0.2, "told": 0.0},
        "random:2": {"auto": 0.1, "cobo": 0.3, "told": 0.0},
        "random:3": {"auto": 0.5, "cobo": 0.4, "told": 0.0},
        "random:4": {"auto": 0.5},
        "cosine": {"auto": 0.9, "cobo": 0.1},
    }
    table = [
        {"problem": p, "method": m, "trials": 9, "measure": "mean_regret", "mean": regret}
        for p, by_method in regrets.items()
        for m, regret in by_method.items()
    ]
    (ranking,) = ranks.rankings(table, ["told"])
    found = {row["method"]: row["mean_rank"] for row in ranking["ranks"]}
    assert found == pytest.approx({"auto": 4 / 3, "cobo": 5 / 3})
    assert [(r["problem"], r["winner"]) for r in ranking["auto_loses"]] == [("random:3", "cobo")]
    assert "over 3 random SCMs" in ranks.describe(ranking)
    assert ranks.rankings([], []) == []


def test_networks_are_ranked_apart_with_their_medians_and_the_ratio_to_botorch():
    regrets = {"network:1": (0.1, 0.8), "network:2": (0.2, 0.1), "network:3": (9, 0.9)}
    table = [
        {"problem": p, "method": m, "trials": 9, "measure": "simple_regret", "mean": regret}
        for p, pair in (regrets | {"random:1": (5, 5)}).items()
        for m, regret in zip(("auto", "botorch-all"), pair, strict=True)
    ]
    networks, others = ranks.rankings(table, [])
    medians = {row["method"]: row["median_regret"] for row in networks["ranks"]}
    assert medians == {"auto": 0.2, "botorch-all": 0.8}
    assert (networks["auto_ratio"], others["auto_ratio"]) == (0.25, 1)
    assert "over 3 networks" in ranks.describe(networks)
    assert "0.25 times that of botorch-all" in ranks.describe(networks)


def test_intervals_are_pooled_over_runs():
    table = [
        {"problem": p, "method": "auto", "trials": 9, "measure": m, "mean": mean, "runs": runs}
        for p, mean, runs in [("toy", 1.0, 3), ("psa", 0.0, 1)]
        for m in ("covered", "optimism")
    ]
    (block,) = ranks.describe_recommendations(table)
    assert block.splitlines()[-1].split() == ["auto", "9", "0.75", "0.75", "4"]
    assert ranks.describe_recommendations([]) == []


def test_botorch_plays_a_network(capsys):
    pytest.importorskip("botorch")
    methods = ["--methods", "random", "botorch-all"]
    assert peers.main(["network:15", *methods, "--trials", "6", "--seeds", "1", "--jobs", "1"]) == 0
    text = capsys.readouterr().out
    assert "<X1, X2 | C1>" in text
    assert "over 1 networks" in text


def test_peers_share_the_table_and_play_their_own_scopes(capsys):
    pytest.importorskip("botorch")
    pytest.importorskip("optuna")
    assert peers.main(["random:7", "--trials", "5", "--seeds", "1", "--jobs", "1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    played = {row["method"]: row["scope"] for row in result["table"] if row["measure"] == "played"}
    assert played["botorch-told"] == "<X1 | C1> <X2 | C1, M>"
    assert played["botorch-all"] == "<X1, X2 | C1>"
    assert played["optuna"] == played["optuna-gp"] == "<X1, X2>"
    assert all(row["mean"] > -1e-9 for row in result["table"] if "regret" in row["measure"])
    assert [len(ranking["ranks"]) for ranking in result["rankings"]] == [4, 4]


ONE_HEBO_RUN = ["random:7", "--methods", "hebo", "--trials", "5", "--seeds", "1", "--jobs", "1"]


def test_hebo_without_its_environment_says_what_to_set(monkeypatch, capsys):
    monkeypatch.delenv("HEBO_PYTHON", raising=False)
    assert peers.main(ONE_HEBO_RUN) == 1
    assert "HEBO_PYTHON is not set" in capsys.readouterr().out


@pytest.mark.skipif("HEBO_PYTHON" not in os.environ, reason="HEBO needs its own environment")
def test_hebo_sets_all_actions_given_the_context(capsys):
    assert peers.main([*ONE_HEBO_RUN, "--json"]) == 0
    table = json.loads(capsys.readouterr().out)["table"]
    assert [row["scope"] for row in table if row["measure"] == "played"] == ["<X1, X2 | C1>"]
    assert all(row["mean"] > -1e-9 for row in table if "regret" in row["measure"])
