import os
import secrets

import pytest

SERVER = os.environ.get("PYRO_CAUSAL_TEST_POSTGRES")


@pytest.fixture
def server():
    """A connection for managing the server's databases."""
    if not SERVER:
        pytest.skip("There is no PostgreSQL server; `make test-postgres` starts one.")
    import psycopg

    with psycopg.connect(SERVER, autocommit=True) as connection:
        yield connection


@pytest.fixture
def database(server):
    """The URL of an empty database."""
    name = f"test_{secrets.token_hex(6)}"
    server.execute(f"CREATE DATABASE {name}")
    yield f"{SERVER.rpartition('/')[0]}/{name}"
    server.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "a study #1?%20.db"


@pytest.fixture(params=["file", "database"])
def storage(request):
    return request.getfixturevalue(request.param)
