"""What a study is of. It is stored first, and only a later entry can revise its problem."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from typing import Any

from pyro_causal.checks import listing
from pyro_causal.errors import Conflict
from pyro_causal.problem.dynamic import DynamicProblem
from pyro_causal.problem.problem import Problem
from pyro_causal.problem.safeguards import Safeguards
from pyro_causal.problem.values import Value
from pyro_causal.storage.methods import describe_method, is_same_method
from pyro_causal.storage.problems import differences, problem_data, problem_from, version_for
from pyro_causal.storage.versions import (
    DOUBTED_GRAPHS,
    MEASUREMENTS,
    upgraded_data,
    versioned_text,
)
from pyro_causal.version import __version__


@dataclass(frozen=True)
class Definition:
    """`method` is plain data, so that reading a definition does not load torch."""

    problem: Problem | DynamicProblem
    method: Any
    seed: int
    observations: Mapping[str, Sequence[Value]]
    identity: str = field(default_factory=lambda: secrets.token_hex(16))
    has_prior: bool = False
    safeguards: Safeguards = field(default_factory=Safeguards)

    def to_text(self) -> str:
        is_usual = self.safeguards == Safeguards()
        has_gaps = any(None in column for column in self.observations.values())
        return versioned_text(
            {
                "kind": "definition",
                "identity": self.identity,
                "problem": problem_data(self.problem),
                "method": self.method,
                "seed": self.seed,
                "observations": dict(self.observations),
                "release": __version__,
                "time": datetime.now(UTC).isoformat(),
            }
            | ({"has_prior": True} if self.has_prior else {})
            | ({} if is_usual else {"safeguards": asdict(self.safeguards)}),
            max(version_for(self.problem), MEASUREMENTS if has_gaps else 1)
            if is_usual
            else DOUBTED_GRAPHS,
        )

    @classmethod
    def from_text(cls, text: str) -> "Definition":
        data = upgraded_data(text)
        problem = problem_from(data["problem"])
        rest = data["seed"], data["observations"], data["identity"], data.get("has_prior", False)
        return cls(problem, data["method"], *rest, Safeguards(**data.get("safeguards", {})))

    def require_same(self, given: "Definition", place: str, adopts_seed: bool = False) -> None:
        """Refuse to join this stored study with another's definition."""
        found = []
        if arguments := differences(self.problem, given.problem):
            found.append(f"its problem differs in {listing(arguments)}")
        if not is_same_method(self.method, given.method):
            methods = describe_method(self.method), describe_method(given.method)
            found.append("its method is {}, not {}".format(*methods))
        if self.seed != given.seed and not adopts_seed:
            found.append(f"its seed is {self.seed}, not {given.seed}")
        for name, value in asdict(self.safeguards).items():
            if value != getattr(given.safeguards, name):
                found.append(f"its {name} is {value}, not {getattr(given.safeguards, name)}")
        ours, theirs = self.observations, given.observations
        if columns := [name for name in {**ours, **theirs} if ours.get(name) != theirs.get(name)]:
            found.append(f"its observations differ in {listing(columns)}")
        if found:
            is_revisable = isinstance(given.problem, Problem) and "steps" not in arguments
            is_revisable &= len(found) == 1 and bool(arguments) and "target" not in arguments
            remedy = "To give it this problem and keep its trials, use revise. " * is_revisable
            raise Conflict(
                f"{place} already holds another study: {'; '.join(found)}. Nothing was changed. "
                f"{remedy}Load that study as it is, or choose another file, or another "
                "?study=name in a URL."
            )
