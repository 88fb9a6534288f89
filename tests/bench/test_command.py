import json
import os
import socket
import sys

import numpy as np
import pandas as pd
import pytest

from pyro_causal.bench.summary import summarise
from pyro_causal.cli import main
from pyro_causal.cli.bench import describe

SMALL = ("--trials", 8, "--checkpoints", 5, "--seeds", 2)
USER_FILE = """
import os
import pyro, pyro.distributions as dist
import pyro_causal as pc

def model():
    weight = pyro.sample("Weight", dist.Normal(0.0, 1.0))
    dose = pyro.sample("Dose", dist.Normal(0.0, 0.1))
    pyro.sample("Pain", dist.Normal((dose - weight) ** 2, 0.1))

print("chatter")
problem = pc.Problem(pc.SCM(model), "Pain", {"Dose": pc.Real(-2, 2)}, "minimize")
with open(__file__ + ".loads", "a") as loads:
    print(os.getpid(), file=loads)
"""


@pytest.fixture
def bench(capfd, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments):
        place = () if {"--jobs", "--scheduler"} & {*arguments} else ("--jobs", 1)
        code = main(["bench", *map(str, (*arguments, *place))])
        out, err = capfd.readouterr()
        return code, json.loads(out) if "--json" in arguments else out, err

    return run


def user_file(folder, name="dose.py", ending=""):
    (folder / name).write_text(USER_FILE + ending)
    return folder / name


def untimed(result):
    return [row for row in result["table"] if row["measure"] != "cpu_seconds"]


def test_one_table_as_text_as_json_and_as_a_file(bench, tmp_path):
    output, table = tmp_path / "runs.jsonl", tmp_path / "table.csv"
    arguments = ("hidden_gain", "toy", "--methods", "random", "cobo", *SMALL, "--output", output)
    code, result, _ = bench(*arguments, "--json", "--table", table)
    assert (code, result["failures"]) == (0, [])
    rows = {tuple(row.values())[:5]: row for row in result["table"]}
    assert rows["hidden_gain", "cobo", 8, "cumulative_regret", None]["mean"] == pytest.approx(8 / 3)
    assert rows["hidden_gain", "cobo", 5, "simple_regret", None]["mean"] == pytest.approx(1 / 3)
    assert rows["hidden_gain", "cobo", 5, "cost", None]["mean"] == 10
    assert rows["hidden_gain", "cobo", 8, "played", "<X1, X2 | C>"]["mean"] == 1
    regrets = [
        record["checkpoints"][1]["measures"]["mean_regret"]
        for record in map(json.loads, output.read_text().splitlines()[1:])
        if (record["problem"], record["method"]) == ("toy", "random")
    ]
    row = rows["toy", "random", 8, "mean_regret", None]
    assert (row["mean"], row["stderr"]) == pytest.approx((np.mean(regrets), np.ptp(regrets) / 2))
    assert [*pd.read_csv(table)["mean"]] == pytest.approx([row["mean"] for row in rows.values()])
    lines = [" ".join(line.split()) for line in bench(*arguments)[1].splitlines()]
    assert any(line.startswith("hidden_gain cobo 8 2 0.3333 ± 0 ") for line in lines)


def test_the_text_has_the_median_regret_and_the_honesty_of_intervals():
    runs = [(0.1, 1.0, 0.3), (0.2, 0.0, 0.1), (0.9, 1.0, -0.1)]
    names = "simple_regret", "covered", "optimism"
    common = {"trials": 5, "played": {}, "recommended": None}
    checkpoints = [common | {"measures": dict(zip(names, run, strict=True))} for run in runs]
    table = summarise([{"problem": "p", "method": "m", "checkpoints": checkpoints}])
    text = describe({"table": table, "failures": []})
    assert [" ".join(line.split()) for line in text.splitlines()[-2:]] == [
        "problem method trials runs median_simple_regret covered optimism",
        "p m 5 3 0.2 0.6667 ± 0.33 0.1 ± 0.12",
    ]


def test_resuming_redoes_only_what_is_missing(bench, tmp_path):
    output = tmp_path / "runs.jsonl"
    arguments = ("cosine", *SMALL, "--output", output, "--json")
    whole = bench(*arguments)[1]
    header, first, second = output.read_bytes().splitlines(keepends=True)
    for kept in header + first + second[:40], header[:10]:
        output.write_bytes(kept)
        assert untimed(bench(*arguments)[1]) == untimed(whole)
        lines = output.read_bytes().splitlines(keepends=True)
        assert len(lines) == 3
        assert b"".join(lines).startswith(kept)
    before = output.read_bytes()
    assert {row["runs"] for row in bench(*arguments, "--seeds", 3)[1]["table"]} == {3}
    assert output.read_bytes().removeprefix(before).count(b"\n") == 1


def test_an_output_is_refused_and_left_alone_unless_it_fits(bench, tmp_path):
    output, path = tmp_path / "runs.jsonl", user_file(tmp_path)
    arguments = (path, "--trials", 3, "--seeds", 1, "--output", output)
    assert bench(*arguments)[0] == 0

    def refusal(*more):
        before = output.read_bytes()
        code, _, err = bench(*arguments, *more)
        assert (code, output.read_bytes()) == (2, before)
        return err

    assert "trials 3, not 4" in refusal("--trials", 4)
    assert "observations 0, not 9" in refusal("--observations", 9)
    user_file(tmp_path, ending="optimum = 0")
    assert "dose.py has changed" in refusal()
    output.write_bytes(output.read_bytes()[:-20] + b"\n")
    assert "Line 2" in refusal()
    output.write_text("my notes")
    assert "does not hold benchmark results" in refusal()


def test_a_file_has_regret_only_with_an_optimum(bench, tmp_path):
    paths = user_file(tmp_path), user_file(tmp_path, "known.py", ending="optimum = -1")
    table = bench(*paths, "--trials", 6, "--seeds", 1, "--json")[1]["table"]
    plain, known = (
        {row["measure"]: row["mean"] for row in table if row["problem"] == str(path)}
        for path in paths
    )
    assert not any("regret" in measure for measure in plain)
    assert known["mean_regret"] == pytest.approx(plain["mean_value"] + 1)
    assert known["simple_regret"] == pytest.approx(plain["recommended_value"] + 1)


def test_observations_reach_the_method(bench):
    arguments = ("linear_chain", "--methods", "gc-cbo", "--trials", 3, "--seeds", 1)
    assert "observations" in bench(*arguments)[2]
    assert bench(*arguments, "--observations", 30)[0] == 0


def test_a_failed_run_is_reported_and_the_others_are_kept(bench, tmp_path):
    output = tmp_path / "runs.jsonl"
    arguments = ("coral", "--methods", "bo", "random", "--trials", 2, "--seeds", 1)
    code, out, _ = bench(*arguments, "--output", output)
    assert code == 1
    assert "Failed: coral, bo, seed 0: The scope" in out
    assert json.loads(output.read_text().splitlines()[1])["method"] == "random"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["cosin"], "Did you mean 'cosine'"),
        (["random:9-3"], "random:FIRST-LAST"),
        (["cosine:noise=0"], "SD above 0"),
        (["missing.py"], "Cannot read missing.py"),
        (["cosine", "--methods", "atuo"], "Did you mean 'auto'"),
        (["cosine", "--checkpoints", 700], "raise --trials"),
        (["cosine", "--seeds", 0], "--seeds must be"),
        (["cosine", "--table", "table.txt"], ".csv, .tsv or .xlsx"),
        (["cosine", "--output", "."], "not an ordinary file"),
    ],
)
def test_bad_input_is_refused_before_any_run(bench, arguments, message):
    code, out, err = bench(*arguments)
    assert (code, out) == (2, "")
    assert message in err


def test_processes_and_a_cluster_give_the_same_results(bench, tmp_path):
    distributed = pytest.importorskip("distributed")
    arguments = ("random:7", user_file(tmp_path), "--trials", 8, "--seeds", 2, "--json")
    local = bench(*arguments, "--jobs", 2)[1]
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path),
    ) as cluster:
        code, remote, _ = bench(*arguments, "--scheduler", cluster.scheduler_address)
    assert (code, local["failures"]) == (0, [])
    assert untimed(local) == untimed(remote)
    processes = (tmp_path / "dose.py.loads").read_text().split()
    assert len(processes) == len(set(processes)) >= 3


def test_a_scheduler_that_does_not_answer_is_named(bench):
    dask = pytest.importorskip("dask")
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": 0.1}):
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        code, _, err = bench("toy", "--scheduler", address)
    assert code == 2
    assert f"Cannot reach a Dask scheduler at '{address}'" in err


def test_a_process_that_dies_loses_only_its_own_run(bench, tmp_path):
    path = user_file(tmp_path, ending=f"if os.getpid() != {os.getpid()}: os._exit(1)")
    code, result, _ = bench("toy", path, "--trials", 3, "--seeds", 1, "--jobs", 2, "--json")
    assert code == 1
    assert [failure["error"][:16] for failure in result["failures"]] == ["Its process died"]
    assert {row["problem"] for row in result["table"]} == {"toy"}
