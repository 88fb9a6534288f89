"""A prior's model after a study's trials, as `study.model()` gives it."""

from dataclasses import replace

import pyro
import torch

from pyro_causal.estimate import Posterior
from pyro_causal.problem.formulas import Formulas, sources
from pyro_causal.scm.inference.gradients import CHAINS
from pyro_causal.scm.labels import Labels, for_policy
from pyro_causal.scm.messages import Values
from pyro_causal.scm.model import SCM
from pyro_causal.scm.posterior_draws import DRAW_SITE, at_positions, following_draws
from pyro_causal.scm.question import Question
from pyro_causal.scm.runs import Model, Run
from pyro_causal.scm.training import constants, flattened


class UpdatedSCM(SCM):
    """`scm` under other `draws` of its parameters, and with the problem's formulas.

    The draws of a fitted model are positions among its own.
    """

    def __init__(self, scm: SCM, draws: Values, formulas: Formulas, labels: Labels) -> None:
        source, shared, self._source = scm._structure, scm._shared, scm
        model: Model = source.model
        if DRAW_SITE in draws:
            model = at_positions(model, positions := draws[DRAW_SITE])
            draws = {name: own[positions] for name, own in flattened(scm.parameters).items()}
        elif draws:
            model, shared = following_draws(model, draws), shared | constants(source, draws)
        has = source.sites.shapes.keys()
        self._formulas = {
            n: f for n, f in formulas.items() if n not in has and sources(formulas, n) <= has
        }

        def with_formulas() -> None:
            values = Run().of(model).values
            for name, formula in self._formulas.items():
                read = {
                    parent: for_policy(parent, values[parent], labels) for parent in formula.names
                }
                values[name] = pyro.deterministic(name, formula(read, torch), event_dim=0)

        shared |= {DRAW_SITE} if draws else set()
        is_alike = not self._formulas and shared.isdisjoint(scm._observed)
        hidden, graph = [*scm.hidden, *sorted(shared)], scm.graph if is_alike else None
        super().__init__(
            with_formulas if self._formulas else model, hidden, graph, units=source.units
        )
        self._shared, self._structure.sandbox = self._shared | shared, source.sandbox
        by_chain = {name: own.unflatten(0, (CHAINS, -1)).numpy() for name, own in draws.items()}
        self._parameters = Posterior(by_chain) if draws else None

    @property
    def labels(self) -> dict[str, tuple[str, ...]]:
        return self._source.labels

    def _vet(self, question: Question) -> None:
        targets = {name for target in question.targets for name in sources(self._formulas, target)}
        evidence = {n: value for n, value in question.evidence.items() if n not in self._formulas}
        self._source._vet(replace(question, targets=tuple(sorted(targets)), evidence=evidence))
