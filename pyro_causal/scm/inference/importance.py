"""Importance sampling: run the model with the evidence in place, and weigh by its likelihood."""

import torch

from pyro_causal.errors import CausalError
from pyro_causal.scm.inference.evidence import Weighted, impossible
from pyro_causal.scm.inference.solving import Solver
from pyro_causal.scm.messages import Values, is_deterministic
from pyro_causal.scm.runs import Model
from pyro_causal.scm.units import Units, World


class Importance:
    """Draws the other sites from the model itself, unless a proposal supplies some."""

    def __init__(self, model: Model, evidence: Values, pilot: Units) -> None:
        self._model, self._evidence = model, evidence
        self._solver = Solver(model, evidence, pilot)
        self._ever_met: set[str] = set()
        # A rare cause may be the likely one once the evidence is in, so it must get drawn.
        shapes = pilot.sites.shapes
        last = max(([*shapes].index(name) for name in evidence), default=len(shapes))
        self._causes = [n for n in [*shapes][:last] if pilot.sites.unit_shape(n).numel() == 1]
        # Evidence that comes with all its causes is equally likely for every unit.
        self._is_given_causes = {*[*shapes][: last + 1]} == evidence.keys() and not pilot.sites.dim

    def __call__(self, units: Units, proposed: Values | None = None) -> Weighted[torch.Tensor]:
        forced = {**(proposed or {}), **units.repeated(self._evidence)}
        world = units.run(self._model, forced, widened=self._causes)
        self._solver.require_one_kind(world)
        log_weights = world.correction()
        if self._solver.pivots:
            solved = self._solver.solve(world, proposed)
            world, log_weights = solved.world, log_weights + solved.log_weights
            if log_weights.isfinite().any():
                self._ever_met.update(self._solver.pivots)
        for name in dict.fromkeys([*self._evidence, *world.scored, *(proposed or {})]):
            if name in self._solver.pivots:
                continue
            term = self._term(world, name).nan_to_num(-torch.inf, torch.inf, -torch.inf)
            if term.isposinf().any():
                raise CausalError(
                    f"The density of {name!r} is infinite at its evidence. Move it a little from "
                    "the edge of its support."
                )
            if term.isfinite().any():
                self._ever_met.add(name)
            # Solving has already weighed every sampled site.
            if name in self._solver.sites or not self._solver.pivots:
                log_weights += term
        return Weighted(world, log_weights)

    def weighs_alike(self, pilot: Units) -> bool:
        """Whether all units would get the same weight, and one above zero."""
        if not self._is_given_causes or self._solver.sites:
            return False
        batch = self(pilot)
        weights = batch.log_weights
        return not batch.world.scored and bool(
            weights.isfinite().all() and weights.min() == weights.max()
        )

    def impossibility(self) -> CausalError:
        """The error for when no unit got any weight."""
        alone = {name: v for name, v in self._evidence.items() if name not in self._ever_met}
        reason = "no simulated unit could have it, so it is outside the support or extremely rare"
        return impossible(alone or self._evidence, reason)

    def _term(self, world: World, name: str) -> torch.Tensor:
        if name in world.messages and is_deterministic(world.messages[name]):
            return self._solver.matches(world, name).double().log()
        return world.log_prob(name)
