"""Storage under killed writers and many workers, and its cost beside Optuna's.

Run it under .ci/with-postgres to include PostgreSQL. Workers are forked from this process and use
the method "random", so that nearly all their time goes to storage.
"""

import multiprocessing
import os
import random
import statistics
import tempfile
import time
from itertools import count
from pathlib import Path

import pandas as pd

import pyro_causal as pc
from pyro_causal.models import cosine

GRAPH = pc.CausalGraph([("C", "Y"), ("X", "Y")])
PROBLEM = pc.Problem(GRAPH, "Y", {"X": pc.Real(0, 1)}, "maximize")
FORK = multiprocessing.get_context("fork")
PATIENCE = 300


def join(storage):
    return pc.Study(PROBLEM, "random", storage=storage)


def run_trial(study):
    """Returns its number and outcome."""
    trial = study.ask()
    outcome = trial.act({"C": 0.5})["X"]
    study.tell(trial, {"Y": outcome})
    return trial.number, outcome


def count_lost(storage, acknowledged):
    outcomes = pc.Study.load(storage).to_dataframe()["Y"].to_dict()
    return sum(outcomes.get(number) != outcome for number, outcome in acknowledged)


def in_processes(work, workers):
    """The results of `work(0)`, `work(1)` and so on, all started at one moment."""
    gate, results = FORK.Barrier(workers), FORK.Queue()

    def run(worker):
        try:
            gate.wait(PATIENCE)
            results.put(work(worker))
        except BaseException as error:
            results.put(RuntimeError(f"Worker {worker}: {error!r}"))

    processes = [FORK.Process(target=run, args=(n,), daemon=True) for n in range(workers)]
    for process in processes:
        process.start()
    found = [results.get(timeout=PATIENCE) for _ in processes]
    for process in processes:
        process.join()
    for result in found:
        if isinstance(result, RuntimeError):
            raise result
    return found


def kill_writers(storage, writers):
    """Each writer opens the study afresh, and is killed at a random moment of its writing."""
    rng, acknowledged, torn = random.Random(0), [], 0
    join(storage)

    def write(pipe):
        study = pc.Study.load(storage)
        for _ in count():
            pipe.send(run_trial(study))

    for _ in range(writers):
        ours, theirs = FORK.Pipe(duplex=False)
        writer = FORK.Process(target=write, args=(theirs,), daemon=True)
        writer.start()
        theirs.close()
        # This raises if the writer could not open the study.
        acknowledged.append(ours.recv())
        time.sleep(rng.uniform(0, 0.03))
        writer.kill()
        writer.join()
        torn += Path(f"{storage}-journal").exists()
        try:
            while True:
                acknowledged.append(ours.recv())
        except EOFError:
            ours.close()
    return {
        "acknowledged": len(acknowledged),
        "lost": count_lost(storage, acknowledged),
        "left pending": len(pc.Study.load(storage).pending),
        "rollback journals left": torn,
    }


def share_trials(storage, workers, trials):
    """The workers also race to create the study, each with a seed of its own."""
    join(None)

    def work(_):
        study = join(storage)
        return study.seed, [run_trial(study) for _ in range(trials // workers)]

    results = in_processes(work, workers)
    acknowledged = [pair for _, pairs in results for pair in pairs]
    return {
        "numbers": len({number for number, _ in acknowledged}),
        "distinct levels": len({outcome for _, outcome in acknowledged}),
        "lost": count_lost(storage, acknowledged),
        "seeds": len({seed for seed, _ in results}),
    }


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def compare_with_optuna(folder, trials=300, block=30):
    """Wall time a trial. The four take turns, so that they meet the same disk and load."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def optuna_trial(study):
        trial = study.ask()
        study.tell(trial, trial.suggest_float("X", 0, 1))

    def optuna_study(storage):
        return optuna.create_study(storage=storage, sampler=optuna.samplers.RandomSampler(0))

    rivals = {
        "ours": (run_trial, join(folder / "ours.db")),
        "ours in memory": (run_trial, join(None)),
        "Optuna": (optuna_trial, optuna_study(f"sqlite:///{folder / 'optuna.db'}")),
        "Optuna in memory": (optuna_trial, optuna_study(None)),
    }
    times = dict.fromkeys(rivals, 0.0)
    for _ in range(trials // block):
        for name, (run, study) in rivals.items():
            times[name] += 1000 * sum(seconds(run, study) for _ in range(block)) / trials
    ours, theirs = (times[name] - times[f"{name} in memory"] for name in ("ours", "Optuna"))
    print(f"Storage a trial: {ours:.1f} ms, Optuna's {theirs:.1f} ms, ratio {ours / theirs:.2f}")


def compare_opening(storage):
    study, times = join(storage), []
    for more in (700, 6300):
        for _ in range(more):
            run_trial(study)
        times.append(statistics.mean(seconds(pc.Study.load, storage) for _ in range(10)))
    small, large = (1000 * each for each in times)
    print(f"Opening 700 trials: {small:.0f} ms, 7,000: {large:.0f} ms, ratio {large / small:.1f}")


def time_a_fresh_worker(folder):
    """What each command `ask` pays, beside the start of Python and torch."""
    for trials in (100, 700):
        path = folder / "cosine.db"
        pc.optimize(cosine.problem, trials, progress=False, seed=0, storage=path)
        study = pc.Study.load(path)
        start = time.perf_counter()
        (trial := study.ask()).act({"C": 0.0})
        print(f"The first suggestion after loading {trials}: {time.perf_counter() - start:.1f} s")
        study.fail(trial)
    contexts = pd.DataFrame(cosine.scm.sample(5000, seed=0))
    print(f"Acting on 5,000 contexts: {seconds(study.recommend().act, contexts):.1f} s")


def main():
    server = os.environ.get("PYRO_CAUSAL_TEST_POSTGRES")
    with tempfile.TemporaryDirectory() as scratch:
        folder, run = Path(scratch), Path(scratch).name
        places = {"SQLite": lambda name: folder / f"{name}.db"}
        if server:
            places["PostgreSQL"] = lambda name: f"{server}?study={run}-{name}"
        compare_with_optuna(folder)
        time_a_fresh_worker(folder)
        for database, place in places.items():
            print(f"{database}\n200 killed writers: {kill_writers(place('killed'), 200)}")
            start, found = time.perf_counter(), share_trials(place("shared"), 8, 1000)
            print(f"8 workers, 1,000 trials in {time.perf_counter() - start:.0f} s: {found}")
            compare_opening(place("long"))


if __name__ == "__main__":
    main()
