"""The text of a graph or problem file, and errors that say where in it they arose."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyro_causal.errors import CausalError
from pyro_causal.tables.decoding import decode, unknown_code_page
from pyro_causal.tables.disk import read_bytes

MOST_BYTES = 2_000_000


def read_text(path: Path) -> str:
    return text_of(read_bytes(path, MOST_BYTES), path)


def text_of(content: bytes, path: Path) -> str:
    decoded = decode(content, str(path))
    text = with_plain_line_ends(decoded.text)
    if decoded.code_pages:
        for number, line in enumerate(text.split("\n"), start=1):
            if not line.lstrip().startswith(("#", "//")) and not decoded.is_certain(line):
                raise unknown_code_page(f"{path}, line {number}", line)
    return text


def with_plain_line_ends(text: str) -> str:
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Start the message of any `CausalError` with `place`."""
    try:
        yield
    except CausalError as error:
        raise CausalError(f"{place}: {error}") from None
