import os
import signal
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from sqlalchemy import Engine, event

import pyro_causal as pc
from benchmarks.storage import FORK, in_processes, kill_writers, share_trials
from pyro_causal.cli import main
from pyro_causal.methods import CBO, GCCBO
from pyro_causal.models import cosine
from tests.storage.systems import CONSTANT, OVER_TIME, SIMPLE, chain, observed_chain, run_simple
from tests.study import systems


def test_killed_writers_lose_no_acknowledged_trial(storage):
    found = kill_writers(storage, 10)
    assert found["lost"] == 0 < found["acknowledged"]


@pytest.mark.parametrize("command", ["tell", "revise"])
def test_a_writer_killed_at_any_statement_leaves_all_of_a_change_or_none(
    command, storage, tmp_path
):
    study = pc.Study(SIMPLE, "random", storage=storage)
    study.ask_many(6)
    rows = "".join(f"{number},0.5,0.5,{number}\n" for number in range(6))
    (sheet := tmp_path / "p.csv").write_text(f"number,C,X,Y\n{rows}")
    (file := tmp_path / "p.toml").write_text(
        'graph = ["X -> Y"]\ntarget = "Y"\ndirection = "maximize"\nactions.X = {low = 0, high = 2}'
    )
    words = [command, storage, *(["--table", sheet] if command == "tell" else [file])]

    def write(fatal):
        statements = []

        @event.listens_for(Engine, "after_cursor_execute")
        def die(connection, cursor, statement, *_):
            # Those before the first that writes cannot leave anything behind.
            if statements or statement.startswith(("INSERT", "UPDATE")):
                statements.append(statement)
            if len(statements) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)

        main([*map(str, words)])

    def state():
        loaded = pc.Study.load(storage)
        trials = loaded.to_dataframe()
        return loaded.problem.actions["X"].high, {*trials["state"]}, {*trials["scope"]}

    before, seen = state(), []
    after = (1, {"complete"}, {"<X | C>"}) if command == "tell" else (2, {"pending"}, {"<X>"})
    for fatal in count(1):
        (writer := FORK.Process(target=write, args=(fatal,))).start()
        writer.join()
        seen.append(state())
        assert seen[-1] in (before, after)
        if writer.exitcode != -signal.SIGKILL:
            break
    assert (seen[:2], seen[-1]) == ([before, before], after)


def test_workers_that_start_together_share_one_study(storage):
    found = share_trials(storage, workers=4, trials=40)
    assert found == {"numbers": 40, "distinct levels": 40, "lost": 0, "seeds": 1}


@pytest.mark.filterwarnings("ignore:.*far from what the other trials show")
@pytest.mark.filterwarnings("ignore:.*looks like a penalty")
def test_one_worker_wins_each_trial_and_none_overspends(storage):
    study = pc.Study(SIMPLE, "random", storage=storage, budget=12)
    for _ in range(6):
        study.ask().act({"C": 0.0})

    def race(worker):
        # The parent's own study, with its connection, is what a forked worker inherits.
        won = []
        for number in range(6):
            try:
                study.tell(number, {"Y": worker})
                won.append((number, worker))
            except pc.CausalError as error:
                assert "already complete" in str(error)  # noqa: PT017
        with pytest.raises(pc.BudgetExhausted):
            run_simple(study, 7)
        return won

    winners = sorted(pair for won in in_processes(race, 4) for pair in won)
    assert winners == list(enumerate(study.to_dataframe()["Y"][:6]))
    assert study.spent == len(study.to_dataframe()) == 12


def test_threads_may_share_a_stored_study(file):
    study = pc.Study(SIMPLE, "random", storage=file)
    with ThreadPoolExecutor(3) as pool:
        numbers = list(pool.map(lambda _: study.ask().number, range(15)))
    assert sorted(numbers) == [trial.number for trial in study.pending] == list(range(15))


def test_several_optimizers_run_the_trials_once(storage):
    def work(_):
        pc.optimize(cosine.problem, 16, progress=False, method="random", storage=storage)

    in_processes(work, 3)
    assert pc.Study.load(storage).to_dataframe()["state"].tolist() == ["complete"] * 16


def test_a_step_cannot_be_committed_under_another_workers_trial(file):
    first, second = (pc.DynamicStudy(OVER_TIME, storage=file) for _ in range(2))
    trial = first.ask()
    with pytest.raises(pc.CausalError, match="still has pending trials: 0"):
        second.commit({"X": 1.0})
    second.fail(trial)
    second.commit({"X": 1.0})
    assert (first.decisions, first.ask().number) == ([{"X": 1.0}], 0)


@pytest.mark.parametrize(
    "method", ["auto", CBO(most_observations=0), GCCBO(observe=0)], ids=["auto", "cbo", "gc-cbo"]
)
@pytest.mark.parametrize("told", [0, 10])
def test_pending_trials_push_constant_suggestions_apart(method, told, file):
    first, second = (pc.Study(CONSTANT, method, 0, observed_chain(), file) for _ in range(2))
    for number in range(told):
        trial = first.ask()
        first.tell(trial, chain(np.random.default_rng(number), **trial.act()))
    trials = [worker.ask() for worker in (first, second) * 3]
    levels = [trial.act() for trial in trials if trial.scope]
    assert len(levels) > 1
    for index, own in enumerate(levels):
        for other in (other for other in levels[:index] if other.keys() == own.keys()):
            assert max(abs(own[name] - other[name]) for name in own) > 0.04


@pytest.mark.parametrize("told", [0, 30])
def test_pending_trials_push_suggestions_apart_in_one_context(told, file):
    first, second = (systems.two_scopes(storage=file) for _ in range(2))
    systems.drive(first, told, systems.cosine, systems.uniform_context)
    trials = [worker.ask() for worker in (first, second) * 3]
    levels = [trial.act({"C": 0.3}) for trial in trials]
    for name in ("X1", "X2"):
        assert np.all(np.diff(sorted(own[name] for own in levels if name in own)) > 0.04)
