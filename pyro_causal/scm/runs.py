"""One run of a model, and what each of its variables did."""

from collections.abc import Callable
from typing import Self

import torch
from pyro.poutine.messenger import Messenger

from pyro_causal.errors import CausalError
from pyro_causal.scm.fingerprint import Fingerprint, fingerprint
from pyro_causal.scm.messages import Message, Values, is_data, is_variable

Model = Callable[[], object]


class Run(Messenger):
    """Records the variables of one run. Those in `forced` take the given values.

    `scored` holds the model's own observed sites and factors.
    """

    def __init__(self, forced: Values | None = None) -> None:
        super().__init__()
        self.forced = forced or {}
        self.messages: dict[str, Message] = {}
        self.values: dict[str, torch.Tensor] = {}
        self.scored: dict[str, Message] = {}

    def of(self, model: Model) -> Self:
        try:
            with self:
                model()
        except CausalError:
            raise
        except Exception as error:
            last = next(reversed(self.values), None)
            where = "before its first site" if last is None else f"after the site {last!r}"
            raise CausalError(
                f"The model raised {type(error).__name__} {where}: {error}\nIt must run with no "
                "arguments but the args= and kwargs= given to SCM, and accept every "
                "value that an intervention gives it."
            ) from error
        return self

    def _pyro_sample(self, msg: Message) -> None:
        if is_data(msg):
            self.scored[msg["name"]] = msg.copy()
        if not is_variable(msg):
            return
        name = msg["name"]
        if name in self.messages:
            raise CausalError(f"The model has two sites named {name!r}; give each its own name.")
        self.messages[name] = msg.copy()
        if name in self.forced:
            msg["value"] = self._forced_value(msg)

    def _forced_value(self, msg: Message) -> torch.Tensor:
        # A copy, since the model may change it in place.
        return self.forced[msg["name"]].clone()

    def _pyro_post_sample(self, msg: Message) -> None:
        if is_variable(msg):
            self.values[msg["name"]] = self._kept(torch.as_tensor(msg["value"]))

    def _kept(self, value: torch.Tensor) -> torch.Tensor:
        return value.clone()


class FingerprintedRun(Run):
    """A run that also notes each variable's mechanism."""

    def __init__(self, forced: Values | None = None) -> None:
        super().__init__(forced)
        self.fingerprints: dict[str, Fingerprint] = {}

    def _pyro_sample(self, msg: Message) -> None:
        if is_variable(msg):
            self.fingerprints[msg["name"]] = [
                part.clone() if isinstance(part, torch.Tensor) else part
                for part in fingerprint(msg)
            ]
        super()._pyro_sample(msg)
