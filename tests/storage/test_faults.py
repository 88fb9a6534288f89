import os
import random
import resource
import shutil
import signal
import socket
import sqlite3
import threading
import traceback
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

import pyro_causal as pc
from pyro_causal.cli import main
from pyro_causal.storage import database as transactions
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
        "host={} password = 'a hunter2'",
        "Host={};Pwd=hunter2",
        "me:hunter2@{}/db",
        "postgresql://me:hunter2@{}/db\0",
        "postgresql://me%3Ahunter2@{}/db",
        "postgresql://{}/db?user=me@corp&password=hunter2",
        "postgresql://{}/db?password=x@hunter2",
        "postgresql://{}?password=x@hunter2",
        "postgresql://{}/db?password=x&hunter2=y",
        "postgresql://{}/db&password=hunter2",
        "postgresql://{}/db;Password=hunter2",
        "postgresql://{}/db?sslmode=require?password=hunter2",
        "postgresql://{}/db?connect_timeout=1;sslpassword=hunter2",
        "postgresql:///db?host={}&port=1;password=hunter2",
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
    "url",
    [
        "postgresql://me:hunter2@host/db",
        "postgresql://me:a hunter2@host/db",
        "postgresql://host:5432/db?password=a@hunter2",
        "postgresql://host/db?PASSWORD=a&hunter2",
        "postgresql://host/db?password=a'hunter2",
        "me:hunter2@host/db",
        "host=h password='a hunter2'",
    ],
)
def test_a_url_in_the_wrong_place_does_not_show_its_password(url, capsys):
    assert main(["scopes", url]) == 2
    with pytest.raises(SystemExit):
        main([url])
    assert "hunter2" not in capsys.readouterr().err


def test_a_url_given_as_a_table_is_not_repeated():
    with pytest.raises(pc.CausalError, match=r"^A table must be .* not a URL\.$"):
        pc.Study(SIMPLE, observations="postgresql://me:hunter2@host/db")


@pytest.mark.parametrize("driver", ["pg8000", "asyncpg", "psycopg_async", "nothing"])
def test_another_driver_is_refused_with_a_remedy(driver):
    with pytest.raises(pc.StorageError, match=f"driver '{driver}'.*start the URL with postgresql:"):
        pc.Study(SIMPLE, storage=f"postgresql+{driver}:///db")


@pytest.mark.parametrize(("encoding", "driver"), [("SQL_ASCII", ""), ("LATIN1", "+psycopg2")])
def test_a_database_of_any_encoding_holds_a_study(server, database, encoding, driver):
    name = database.rpartition("/")[2]
    server.execute(f"DROP DATABASE {name}")
    server.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0")
    url = database.replace(":", f"{driver}:", 1) + "?study=Größe"
    actions = {"Łódź": pc.Categorical(["東", "é"])}
    problem = pc.Problem(pc.CausalGraph([("Łódź", "Y")]), "Y", actions, "maximize")
    pc.Study(problem, "random", storage=url).add_trials({"Łódź": ["東"], "Y": [1]}, scope="Łódź")
    assert pc.Study.load(url).to_dataframe()["Łódź"].tolist() == ["東"]


def test_sqlite_is_given_its_options_by_keyword(file, monkeypatch):
    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda path, **options: connect(path, **options))
    assert pc.Study(SIMPLE, seed=3, storage=file).seed == 3


# These keep a writer from connecting, from beginning and from committing.
LOCKS = ["BEGIN EXCLUSIVE", "BEGIN IMMEDIATE", "BEGIN; SELECT * FROM pyro_causal_format"]
ROW = {"X": [0.5], "C": [0.0], "Y": [1.0]}


@contextmanager
def locked(file, lock):
    with closing(sqlite3.connect(file, isolation_level=None, check_same_thread=False)) as holder:
        holder.executescript(lock)
        yield holder


@contextmanager
def soon(action, *arguments):
    timer = threading.Timer(0.25, action, arguments)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


@contextmanager
def stopped_by_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught, soon(os.kill, os.getpid(), signal.SIGINT):
            yield
    finally:
        signal.signal(signal.SIGINT, before)
    assert not isinstance(caught.value.__context__, pc.StorageError)


@pytest.mark.parametrize("lock", LOCKS)
def test_a_wait_for_a_file_ends_with_ctrl_c_the_limit_or_the_lock(file, lock, monkeypatch):
    study = pc.Study(SIMPLE, "random", storage=file)
    with locked(file, lock) as holder:
        with stopped_by_ctrl_c():
            study.add_trials(ROW, scope="X")
        with monkeypatch.context() as patch:
            patch.setattr(transactions, "SECONDS_TO_WAIT", 0)
            with pytest.raises(pc.StorageError, match=r"was locked.*Nothing was changed"):
                study.add_trials(ROW, scope="X")
        with soon(holder.rollback):
            assert study.add_trials(ROW, scope="X") == [0]
    assert len(pc.Study.load(file).to_dataframe()) == 1


def test_a_wait_for_a_server_ends_with_ctrl_c(database):
    import psycopg

    study = pc.Study(SIMPLE, "random", storage=database)
    with psycopg.connect(database) as holder:
        holder.execute("SELECT * FROM pyro_causal_studies FOR UPDATE")
        with stopped_by_ctrl_c():
            study.add_trials(ROW, scope="X")
    assert study.add_trials(ROW, scope="X") == [0]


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
