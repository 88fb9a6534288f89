"""The structural causal model."""

import math
from collections.abc import Iterable, Mapping

import torch

from pyro_causal.checks import as_count, as_names, as_seed, require_known
from pyro_causal.errors import CausalError, warn
from pyro_causal.estimate import Estimate
from pyro_causal.graph.causal_graph import CausalGraph, diagram_of, from_diagram
from pyro_causal.graph.diagram import Diagram
from pyro_causal.scm.question import Question
from pyro_causal.scm.rules import Rule, rules_by_signature
from pyro_causal.scm.runs import Model
from pyro_causal.scm.sampling import FEWEST_FOR_A_PLATE, batches
from pyro_causal.scm.structure import Structure

_DRAWS_IN_A_PLATE = 100_000
_DRAWS_IN_A_LOOP = 5_000


class SCM:
    """A structural causal model, written as a Pyro function.

    Each `pyro.sample` and `pyro.deterministic` site is a variable. Calling the SCM runs the
    function, so it is a Pyro model too.

    Args:
        model: A function of no arguments that has the same sites in every run.
        hidden: Sites that cannot be seen or set. One that feeds several variables confounds them.
        graph: The graph over the observed variables. By default it is traced from `model`.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> def model():
        ...     u = pyro.sample("U", dist.Normal(0.0, 1.0))
        ...     x = pyro.sample("X", dist.Normal(u, 1.0))
        ...     pyro.sample("Y", dist.Normal(2 * x + u, 1.0))
        >>> scm = SCM(model, hidden=["U"])
        >>> scm.graph
        CausalGraph([('X', 'Y')], confounded=[('X', 'Y')])
        >>> round(scm.expectation("Y", do={"X": 1.5}, seed=0).mean, 1)
        3.0
    """

    # The site that says which posterior draw a unit follows, in a model that was fitted.
    _draw_site: str | None = None

    def __init__(
        self, model: Model, hidden: Iterable[str] = (), graph: CausalGraph | None = None
    ) -> None:
        if not callable(model):
            raise CausalError(f"model must be a Pyro function, not {model!r}; do not call it.")
        self._structure = Structure(model)
        sites = self._structure.sites.shapes
        self._hidden = as_names(hidden, "hidden")
        for name in self._hidden:
            require_known(name, sites, "hidden variable")
        self._observed = tuple(name for name in sites if name not in self._hidden)
        if graph is not None:
            for name in diagram_of(graph).parents:
                require_observed(self, name, "graph node")
            self._structure.stated_edges = graph.edges
        self._graph = graph
        if self._structure.scores_evidence:
            warn(
                "The model has observed sites or factors. Running it keeps those values but does "
                "not update their causes."
            )

    def __call__(self) -> object:
        return self._structure.model()

    def __repr__(self) -> str:
        return f"SCM(observed={list(self._observed)}, hidden={list(self._hidden)})"

    @property
    def hidden(self) -> tuple[str, ...]:
        """The sites that cannot be seen or set."""
        return self._hidden

    @property
    def graph(self) -> CausalGraph:
        """The causal graph over the observed variables."""
        if self._graph is None:
            self._graph = from_diagram(Diagram(self._structure.parents).project({*self._observed}))
        return self._graph

    def sample(
        self, n: int, do: Mapping[str, object] | None = None, seed: int | None = None
    ) -> dict[str, torch.Tensor]:
        """`n` draws of each observed variable, as tensors whose first dimension is `n`.

        Args:
            n: The number of draws.
            do: Maps each variable to set to a constant, a distribution, or a function whose
                parameters name its contexts and that returns either of those.
            seed: Makes the draws repeatable. The caller's random state is never used.
        """
        return draw(self, self._under(do), as_count(n, "n"), as_seed(seed))

    def expectation(
        self,
        target: str,
        do: Mapping[str, object] | None = None,
        *,
        n: int | None = None,
        seed: int | None = None,
    ) -> Estimate:
        """The mean of `target` under `do`, with its Monte Carlo error.

        `n` is the number of draws: by default 100,000, or 5,000 if they must be made one by one.
        """
        require_scalar(self, target, "target")
        model, seed = self._under(do), as_seed(seed)
        vectorised = self._structure.vectorises(model)
        if n is None:
            n = _DRAWS_IN_A_PLATE if vectorised else _DRAWS_IN_A_LOOP
        n = as_count(n, "n", least=2)
        origin, total, squares = None, 0.0, 0.0
        with self._structure.sandbox(seed):
            for batch in batches(model, self._structure.sites, n, vectorised):
                values = batch[target].double()
                # Sums are taken about a typical value, so that a large offset costs no precision.
                origin = float(values.mean()) if origin is None else origin
                total += float((values - origin).sum())
                squares += float((values - origin).square().sum())
        if origin is None or not math.isfinite(squares):
            raise CausalError(
                f"Some draws of {target!r} are NaN or infinite, so it has no mean. Check the "
                "model's equations for these inputs."
            )
        variance = max(0.0, squares - total**2 / n) / (n - 1)
        return Estimate(origin + total / n, math.sqrt(variance / n))

    def _vet(self, question: Question) -> None:
        """Raise or warn if this model cannot be trusted with `question`. A written one can."""

    def _plain(self, name: str, value: object) -> object:
        """A value that a user gave for `name`, as the model holds it."""
        return value

    def _under(self, do: Mapping[str, object] | None) -> Model:
        return intervene(self, rules_by_signature({} if do is None else do, self._observed))


def intervene(scm: SCM, rules: Mapping[str, Rule]) -> Model:
    """The Pyro model of `scm` under `rules`."""
    for action, rule in rules.items():
        require_observed(scm, action, "action")
        for context in rule.contexts:
            require_observed(scm, context, "context")
    return scm._structure.under(rules)


def draw(scm: SCM, model: Model, n: int, seed: int | None) -> dict[str, torch.Tensor]:
    """`n` draws of the observed variables from `model`, which is `scm` under some rules."""
    structure = scm._structure
    vectorised = n >= FEWEST_FOR_A_PLATE and structure.vectorises(model)
    with structure.sandbox(seed):
        parts = [
            [batch[name] for name in scm._observed]
            for batch in batches(model, structure.sites, n, vectorised)
        ]
    return dict(zip(scm._observed, map(torch.cat, zip(*parts, strict=True)), strict=True))


def require_observed(scm: SCM, name: object, role: str) -> None:
    if name in scm.hidden:
        raise CausalError(
            f"{name!r} is hidden, so it cannot be used as {role}. Choose an observed variable, or "
            "remove it from hidden."
        )
    require_known(name, scm._observed, role)


def require_scalar(scm: SCM, name: str, role: str) -> None:
    require_observed(scm, name, role)
    shape = scm._structure.sites.shapes[name]
    if shape.numel() != 1:
        raise CausalError(
            f"The {role} {name!r} is not a scalar: its shape is {tuple(shape)}. Give the one "
            "number that matters a site of its own."
        )
