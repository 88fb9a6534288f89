import random
import resource
import shutil
import socket
import traceback
from contextlib import contextmanager
from pathlib import Path

import pytest

import pyro_causal as pc
from tests.storage.systems import SIMPLE, assert_same_trials, contents, run_simple, sql


@contextmanager
def no_room_beyond(size):
    """The kernel then refuses writes, as on a full disk."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("share", [0, 1], ids=["at the journal", "at the file"])
def test_a_full_disk_changes_nothing(file, share):
    study, twin = (run_simple(pc.Study(SIMPLE, seed=0, storage=s), 4) for s in (file, None))
    table = {"X": [0.5] * 500, "C": range(500), "Y": range(500)}
    before = contents(file)
    with no_room_beyond(share * file.stat().st_size), pytest.raises(pc.StorageError) as caught:
        study.add_trials(table, scope="X")
    assert caught.match("cannot be written.*Nothing was changed. Free some space")
    assert contents(file) == before
    assert_same_trials(run_simple(study, 2), run_simple(twin, 2))


def disconnect(server, database):
    server.execute(
        "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s",
        [database.rpartition("/")[2]],
    )


def test_a_lost_server_changes_nothing_and_is_found_again(server, database):
    study, twin = (run_simple(pc.Study(SIMPLE, seed=0, storage=s), 4) for s in (database, None))
    name = database.rpartition("/")[2]
    server.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    disconnect(server, database)
    with pytest.raises(pc.StorageError, match=r"cannot be reached.*Nothing was changed"):
        study.ask()
    server.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    run_simple(study, 1)
    disconnect(server, database)
    assert_same_trials(run_simple(study, 1), run_simple(twin, 2))


def test_a_connection_lost_within_a_call_changes_nothing(server, database):
    def cost(level):
        if level == 0.123:
            disconnect(server, database)
        return 1.0

    problem = pc.Problem(SIMPLE.graph, "Y", SIMPLE.actions, "maximize", costs={"X": cost})
    study = pc.Study(problem, storage=database)
    trial = study.ask()
    with pytest.raises(pc.StorageError, match="cannot be reached"):
        study.tell(trial, {"X": 0.123, "C": 0.0, "Y": 1.0})
    assert study.pending == [trial]
    study.tell(trial, {"X": 0.5, "C": 0.0, "Y": 1.0})
    assert pc.Study.load(database).to_dataframe()["X"].tolist() == [0.5]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@{}/db",
        "postgres://me@{}/db?password=hunter2",
        "postgresql://me:x@hunter2@{}/db",
        "postgresql+nothing://me:hunter2@{}/db",
        "postgresql:/me:hunter2@{}/db",
        "postgresql://me:hunter2@{}x/db",
        "mysql://me:hunter2@{}/db",
        "host={} password=hunter2",
    ],
)
def test_no_error_shows_a_password(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with socket.socket() as closed:
        # A port of our own, on which nothing listens.
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(pc.CausalError) as caught:
            pc.Study(SIMPLE, storage=url.format("{}:{}".format(*closed.getsockname())))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (
            "UPDATE pyro_causal_format SET version = 99",
            "format version 99, which is newer.*Upgrade",
        ),
        ("UPDATE pyro_causal_entries SET body = replace(body, 'Y', 'Z')", "entry 0 does not match"),
        ("DELETE FROM pyro_causal_entries WHERE position = 4", "entry 4 does not match"),
        ("DELETE FROM pyro_causal_entries WHERE position = 7", "7 entries in place of 8"),
    ],
    ids=["newer", "edited", "gap", "cut short"],
)
def test_a_newer_or_altered_study_is_refused(storage, statement, message):
    run_simple(pc.Study(SIMPLE, storage=storage), 2)
    sql(storage, statement)
    before = contents(storage)
    for attempt in (pc.Study.load, lambda storage: pc.Study(SIMPLE, storage=storage)):
        with pytest.raises(pc.StorageError, match=message):
            attempt(storage)
    assert contents(storage) == before


def test_a_damaged_file_is_refused_or_reads_true(file):
    study = run_simple(pc.Study(SIMPLE, "random", 0, storage=file), 20)
    whole, rng, copy = file.read_bytes(), random.Random(0), file.with_name("copy.db")
    cuts = [whole[:size] for size in (0, 50, 4096, len(whole) // 2, len(whole) - 100)]
    places = [rng.randrange(len(whole) - 40) for _ in range(100)]
    blots = [whole[:at] + rng.randbytes(40) + whole[at + 40 :] for at in places]
    refused = 0
    for content in [b"X,Y\n1,2\n" * 100, *cuts, *blots]:
        copy.write_bytes(content)
        try:
            assert_same_trials(pc.Study.load(copy), study)
        except pc.StorageError:
            refused += 1
        assert copy.read_bytes() == content
    assert refused > 30


def test_a_file_that_is_no_database_is_not_overwritten(file):
    file.write_text("X,Y\n1,2\n")
    with pytest.raises(pc.StorageError, match="is damaged, or is not a study"):
        pc.Study(SIMPLE, storage=file)
    assert file.read_text() == "X,Y\n1,2\n"


def test_a_file_that_is_swapped_or_removed_is_noticed(file):
    study = run_simple(pc.Study(SIMPLE, storage=file), 1)
    backup = Path(shutil.copy(file, file.with_name("backup.db")))
    run_simple(study, 1)
    backup.replace(file)
    with pytest.raises(pc.StorageError, match="was replaced"):
        study.ask()
    file.unlink()
    with pytest.raises(pc.StorageError, match="cannot be opened"):
        study.ask()
    assert not file.exists()


def test_another_programs_database_is_left_alone(file):
    sql(file, "CREATE TABLE bookmarks (url TEXT)")
    before = file.read_bytes()
    with pytest.raises(pc.Conflict, match="with the tables 'bookmarks'"):
        pc.Study(SIMPLE, storage=file)
    assert file.read_bytes() == before


def test_a_file_holds_several_studies_by_name(tmp_path):
    path = tmp_path / "studies.db"
    pc.Study(SIMPLE, seed=2, storage=f"sqlite:///{path}?study=two")
    with pytest.raises(pc.CausalError, match="Did you mean 'study'"):
        pc.Study(SIMPLE, storage=f"sqlite:///{path}?stdy=two")
    with pytest.raises(pc.StorageError, match=r"are: 'two'\. Name one as sqlite:///FILE\?study="):
        pc.Study.load(path)
    assert pc.Study.load(f"sqlite:///{path}?study=two").seed == 2
