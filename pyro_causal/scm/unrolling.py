"""Turning a transition function into a model with a site for each variable and step."""

from collections.abc import Callable, Iterable
from typing import Any

from pyro.poutine.messenger import Messenger

from pyro_causal.checks import as_count, as_names, require_known
from pyro_causal.errors import CausalError
from pyro_causal.scm.messages import Message, is_echo
from pyro_causal.scm.model import SCM


def unroll(transition: Callable[[int, Any], Any], steps: int, hidden: Iterable[str] = ()) -> SCM:
    """The SCM of `steps` runs of `transition`, in which its site `X` becomes `X_0`, `X_1`, ...

    Args:
        transition: A Pyro function of the step and of what it returned at the step before,
            which is None at step 0.
        steps: The number of steps.
        hidden: Sites that cannot be seen or set at any step, by their bare names.

    Example:
        >>> import pyro, pyro.distributions as dist
        >>> def transition(step, before):
        ...     return pyro.sample("X", dist.Normal(before if step else 0.0, 1.0))
        >>> unroll(transition, steps=3).graph
        CausalGraph([('X_0', 'X_1'), ('X_1', 'X_2')])
    """
    if not callable(transition):
        raise CausalError(f"transition must be a Pyro function, not {transition!r}.")
    steps, hidden = as_count(steps, "steps"), as_names(hidden, "hidden")

    def model() -> Any:
        state = None
        for step in range(steps):
            with _Suffix(step):
                state = transition(step, state)
        return state

    scm = SCM(model)
    if not hidden:
        return scm
    bare = {site: site.rpartition("_")[0] for site in scm._observed}
    for name in hidden:
        require_known(name, set(bare.values()), "hidden variable")
    return SCM(model, hidden=[site for site, name in bare.items() if name in hidden])


class _Suffix(Messenger):
    def __init__(self, step: int) -> None:
        super().__init__()
        self._suffix = f"_{step}"

    def _pyro_sample(self, msg: Message) -> None:
        if not is_echo(msg):
            msg["name"] += self._suffix
