"""The one way in which a study changes: by entries, applied in order."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from pyro_causal.storage.definition import Definition
from pyro_causal.storage.entries import Entry

Kept = TypeVar("Kept", bound=Entry)


class Journal:
    """That of a study in memory, which no one else writes to.

    Attributes:
        identity: Equal for all journals of one study.
        definition: What a stored study is of.
    """

    definition: Definition | None = None

    def __init__(self, apply: Callable[[Entry], None]) -> None:
        self._apply = apply
        self.identity: object = object()

    def catch_up(self) -> None:
        """Apply what other workers have added."""

    def change(self, decide: Callable[[], Sequence[Kept]], is_slow: bool = False) -> Sequence[Kept]:
        """Keep and apply what `decide` returns, with nothing added by others in between.

        `decide` must change nothing itself, since it may be called again. If it `is_slow`, it
        runs without keeping other workers waiting, unless one of them overtakes it.
        """
        entries = decide()
        for entry in entries:
            self._apply(entry)
        return entries
