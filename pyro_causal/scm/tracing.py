"""Finding which sites of a model depend on which.

Provenance gives the edges that pass through torch. A lost edge would make pruning unsound, so
experiments look for those that pass through plain Python: take the other side of each branch;
try the numbers that the code mentions; and hold a site's known parents fixed, vary everything else,
and see whether it moves.
"""

import inspect
import itertools
import random
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pyro
import torch

from pyro_causal.checks import listing
from pyro_causal.errors import CausalError, warn
from pyro_causal.graph.diagram import NOTHING, Names
from pyro_causal.scm.fingerprint import same
from pyro_causal.scm.isolation import draws_noise
from pyro_causal.scm.messages import Values
from pyro_causal.scm.provenance import TracedRun
from pyro_causal.scm.runs import FingerprintedRun, Model, Run
from pyro_causal.scm.sites import Sites

_TRACED_RUNS = 4
_REPEATS, _MANY_REPEATS, _RARELY = 8, 100, 0.1
_MOST_FLIPS, _MOST_LANDMARKS = 50, 200
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 200
# Rounds are cut down for large models, to visit about this many sites in all.
_SITE_VISITS = 60_000


def trace_parents(
    model: Model,
    sites: Sites,
    natural: Sequence[FingerprintedRun],
    noise: "OutsideNoise",
    may_warn: bool,
) -> dict[str, Names]:
    """The parents of every site."""
    with pyro.validation_enabled(False), warnings.catch_warnings():
        # The odd values that are tried make NumPy and the like complain.
        warnings.simplefilter("ignore")
        tracer = _Tracer(model, sites, natural, noise.sites)
        tracer.follow_provenance(_MANY_REPEATS if noise.is_drawn else _TRACED_RUNS)
        tracer.try_landmarks()
        tracer.probe()
    if may_warn and (unexplained := tracer.unexplained()):
        warn(
            f"The model reads {listing(sorted(unexplained))} outside torch, but no effect of that "
            "was found. If there is one in rare cases, pass the true graph as SCM(..., graph=...)."
        )
    if may_warn and noise.may_branch:
        warn(
            "The model seems to branch on randomness from outside pyro.sample, so a cause that "
            "acts only in rare cases may be missing from its graph. Draw that noise with "
            "pyro.sample and list it as hidden, or pass the true graph as SCM(..., graph=...)."
        )
    return tracer.parents


class OutsideNoise(NamedTuple):
    """Randomness that does not come from `pyro.sample`.

    Attributes:
        sites: Those that move even when all others are held.
        may_branch: It moves a site only now and then, or was not seen to move any.
    """

    is_drawn: bool
    sites: Names
    may_branch: bool

    @classmethod
    def of(cls, model: Model, natural: Sequence[FingerprintedRun], function: object) -> Self:
        # With every site held, nothing should draw. If something does, it may rarely show.
        draws = draws_noise(lambda: Run(natural[0].values).of(model), torch_counts=True)
        draws = draws or _has_own_generator(function)
        repeats = _MANY_REPEATS if draws else _REPEATS
        moves = Counter(
            name
            for run in itertools.islice(itertools.cycle(natural), repeats)
            for name, again in FingerprintedRun(run.values).of(model).fingerprints.items()
            if not same(again, run.fingerprints.get(name, again))
        )
        is_rare = min(moves.values()) < _RARELY * repeats if moves else draws
        return cls(draws or bool(moves), frozenset(moves), is_rare)


def _has_own_generator(function: Any) -> bool:
    """Whether the function's code names a random generator that is not a global one."""
    function = getattr(function, "func", function)
    if not inspect.isfunction(function):
        return False
    scope = inspect.getclosurevars(function)
    named = [*scope.nonlocals.values(), *scope.globals.values()]
    kinds = np.random.Generator, np.random.RandomState, random.Random, torch.Generator
    return any(isinstance(item, kinds) for item in named)


class _Tracer:
    def __init__(
        self, model: Model, sites: Sites, natural: Sequence[FingerprintedRun], unruly: Names
    ) -> None:
        self.model, self.sites, self.natural = model, sites, natural
        self.parents = dict.fromkeys(sites.shapes, NOTHING)
        self.escaped = NOTHING
        self.escaped_before = dict.fromkeys(sites.shapes, NOTHING)
        self.landmarks: set[tuple[str, float]] = set()
        self.unruly = unruly
        self.rng = np.random.default_rng(0)

    def follow_provenance(self, runs: int) -> None:
        for turn, natural in zip(range(runs), itertools.cycle(self.natural)):
            run = TracedRun(natural.values).of(self.model)
            self.sites.check(run)
            self._absorb(run)
            flips = _MOST_FLIPS if turn < _TRACED_RUNS else 0
            for index, deciders in enumerate(run.provenance.branches[:flips]):
                flipped = TracedRun(natural.values, flipped_branch=index)
                if self._completes(flipped):
                    self._absorb(flipped)
                    for name in self._moved(run, flipped):
                        self.parents[name] |= deciders

    def try_landmarks(self) -> None:
        """Set each value that left torch at and beside the numbers in the code that read it."""
        base = FingerprintedRun(self.natural[0].values).of(self.model)
        for name, number in sorted(self.landmarks)[:_MOST_LANDMARKS]:
            for nudge in (0.0, 1e-3, -1e-3):
                value = torch.full_like(
                    base.values[name], number + nudge * (abs(number) or 1), dtype=torch.float64
                )
                run = FingerprintedRun(base.values | {name: value.to(base.values[name].dtype)})
                for child in self._moved(base, run) if self._completes(run) else ():
                    self.parents[child] |= {name}

    def unexplained(self) -> Names:
        """Sites whose values left torch before other sites, of which none was seen to use them."""
        lost = NOTHING.union(*self.escaped_before.values())
        return lost.difference(*(self.parents[n] & e for n, e in self.escaped_before.items()))

    def probe(self) -> None:
        visits_a_round = len(self.parents) * (1 + len(set(self.parents.values())))
        affordable = min(_MOST_ROUNDS, _SITE_VISITS // visits_a_round) if self.escaped else 0
        for _ in range(_FEWEST_ROUNDS + affordable):
            base, other = FingerprintedRun(self._odd_values()), self._odd_values()
            if not self._completes(base):
                continue
            pending = list(dict.fromkeys(self.parents.values()))
            while pending:
                known = pending.pop()
                varied = FingerprintedRun({**other, **{name: base.values[name] for name in known}})
                if not self._completes(varied):
                    continue
                for name in self._moved(base, varied):
                    if self.parents[name] == known and (cause := self._blame(name, base, varied)):
                        self.parents[name] |= {cause}
                        pending.append(self.parents[name])

    def _absorb(self, run: TracedRun) -> None:
        self.escaped |= run.provenance.escaped
        self.landmarks |= run.provenance.landmarks
        for name, parents in run.parents.items():
            self.parents[name] |= parents
            self.escaped_before[name] |= run.escaped_before[name]
            if name in self.unruly:
                # It cannot be probed, so every lost value counts as a parent.
                self.parents[name] |= run.escaped_before[name]

    def _completes(self, run: Run) -> bool:
        """Make the run. A model may rightly reject values that it would never produce."""
        try:
            run.of(self.model)
        except CausalError:
            return False
        self.sites.check_names(run)
        return all(run.values[name].shape == shape for name, shape in self.sites.shapes.items())

    def _moved(self, first: FingerprintedRun, second: FingerprintedRun) -> list[str]:
        return [
            name
            for name, mechanism in first.fingerprints.items()
            if name not in self.unruly and not same(mechanism, second.fingerprints[name])
        ]

    def _blame(self, name: str, base: FingerprintedRun, varied: FingerprintedRun) -> str | None:
        """Bisect between the two runs for one site that moves `name` by itself."""
        earlier = [*base.values][: [*base.values].index(name)]
        suspects = [site for site in earlier if site not in self.parents[name]]
        still, moving = 0, len(suspects)
        while moving - still > 1:
            middle = (still + moving) // 2
            run = FingerprintedRun(base.values | {s: varied.values[s] for s in suspects[:middle]})
            if not self._completes(run):
                return None
            if same(run.fingerprints[name], base.fingerprints[name]):
                still = middle
            else:
                moving = middle
        return suspects[moving - 1] if suspects else None

    def _odd_values(self) -> Values:
        """A value for each site: natural, or of a kind that only an intervention would set."""
        odd_share = self.rng.choice([0.0, 0.15, 0.5, 1.0])
        values = {}
        for name in self.parents:
            value = self.natural[int(self.rng.integers(len(self.natural)))].values[name]
            values[name] = _displaced(value, self.rng) if self.rng.random() < odd_share else value
        return values


def _displaced(value: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    if value.dtype == torch.bool:
        return ~value
    kind = rng.integers(4)
    if kind == 0:
        return torch.full_like(value, int(rng.integers(3)))
    if kind == 1 or not value.is_floating_point():
        return value + int(rng.integers(-3, 4))
    size = float(10 ** rng.uniform(-1.5, 2.5))
    return value * size if kind == 2 else value + size * float(rng.choice([-1, 1]))


def with_edges(parents: Mapping[str, Names], edges: Sequence[tuple[str, str]]) -> dict[str, Names]:
    """`parents` and those of `edges` that point forward in the order of sampling."""
    position = {name: index for index, name in enumerate(parents)}
    joined = dict(parents)
    for cause, effect in edges:
        if position[cause] < position[effect]:
            joined[effect] |= {cause}
    return joined
