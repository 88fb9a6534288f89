"""Where a study is stored, and how to name that place without its password."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, unquote_plus

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from pyro_causal.checks import require_known
from pyro_causal.errors import CausalError

DEFAULT_STUDY = "default"

_PASSWORD_KEY = r"(?:password|passwd|pwd)\s*=\s*"
_PASSWORD = re.compile(rf"{_PASSWORD_KEY}([^&]*)", re.IGNORECASE)
# A URL that has lost its scheme, or a slash in pathlib, must not become the name of a file.
_MEANT_AS_URL = re.compile(
    r"^\s*[a-z][\w+]+:/|://|^\s*postgres\w*:|/postgres[\w+]*:/|^\s*(?://)?[\w.-]{2,}:\S*@|"
    + _PASSWORD_KEY,
    re.IGNORECASE,
)
# With an @ among its options, a URL's port, database and options pass for a password.
_UP_TO_OPTIONS = re.compile(r"[0-9]*(/[^?]*)?\?\w+=")
_STUDY_NAME = re.compile(r"[\w.-]{1,100}")
_EXAMPLE = "postgresql://user:password@host/database?study=name"


@dataclass(frozen=True)
class Address:
    """A SQLite file or a server's URL, and one study in it. `shown` is fit for messages."""

    database: Path | URL = field(repr=False)
    study: str
    shown: str
    secrets: tuple[str, ...] = field(default=(), repr=False)

    def without_secrets(self, text: str) -> str:
        for secret in sorted(self.secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        return _PASSWORD.sub("password=***", text)


def address_of(storage: object) -> Address:
    text = os.fsdecode(storage) if isinstance(storage, str | os.PathLike) else ""
    if "\0" in text:
        raise CausalError("storage holds a null character. Give a file's path or a database URL.")
    if not text:
        given = repr(text) if isinstance(storage, str) else f"a {type(storage).__name__}"
        raise CausalError(f"storage must be the path of a file or a database URL, not {given}.")
    if not _MEANT_AS_URL.search(text):
        return _file(text, DEFAULT_STUDY)
    url = _parsed(text)
    study = url.query.get("study", DEFAULT_STUDY)
    if not isinstance(study, str) or not _STUDY_NAME.fullmatch(study):
        raise CausalError("The URL's study= must be one name of letters, digits, '_', '-' and '.'.")
    if url.get_backend_name() == "sqlite":
        for option in url.query:
            require_known(option, ["study"], "option of a sqlite URL")
        return _file(url.database or ":memory:", study)
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise CausalError(
            f"A study cannot be stored in {url.get_backend_name()!r}. Give the path of a file, or "
            f"a URL such as {_EXAMPLE}."
        )
    public = URL.create("postgresql", url.username, None, url.host, url.port, url.database)
    driver = url.drivername.partition("+")[2] or "psycopg"
    private = url.set(drivername=f"postgresql+{driver}").difference_update_query(["study"])
    return Address(private, study, _with_study(str(public), study), _secrets(url, text))


def _parsed(text: str) -> URL:
    try:
        # With a second @, part of the password would pass for the host, and be shown.
        is_clear = text.startswith("sqlite") or text.count("@") <= 1
        if is_clear and not _is_misread(url := make_url(text)):
            return url
    except (ArgumentError, ValueError):
        pass
    raise CausalError(
        f"The storage URL cannot be read. Give it as text, in the form {_EXAMPLE}, with any @ "
        "in the user, the password or an option written as %40, and any ? in them as %3F."
    )


def _is_misread(url: URL) -> bool:
    """Whether a password may have landed in a part of the URL that messages show."""
    user = url.username or ""
    return bool(
        _UP_TO_OPTIONS.match(url.password or "")
        or re.search("[:?]", user)
        or any(_PASSWORD.search(unquote(part or "")) for part in (user, url.host, url.database))
    )


def _secrets(url: URL, text: str) -> tuple[str, ...]:
    found = [url.password or ""]
    for option in _PASSWORD.finditer(text):
        found += [option[1], unquote_plus(option[1])]
        # After an & in a password comes what a driver will quote as an unknown option.
        found += [f'"{unquote_plus(key)}"' for key in re.findall("&([^&=]+)", text[option.end() :])]
    return tuple(filter(None, found))


def _file(name: str, study: str) -> Address:
    if name == ":memory:":
        raise CausalError("That storage names no file. To keep a study in memory, pass None.")
    # Absolute, so that the study outlives a change of the working directory.
    return Address(Path(os.path.abspath(os.path.expanduser(name))), study, _with_study(name, study))


def _with_study(place: str, study: str) -> str:
    return place if study == DEFAULT_STUDY else f"{place}?study={study}"
