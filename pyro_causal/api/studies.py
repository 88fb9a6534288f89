"""`Study` and `DynamicStudy`. Each can lead to the other, and both write reports."""

import os
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from pyro_causal.dynamic.study import BaseDynamicStudy, dynamic_study_on
from pyro_causal.dynamic.timeline import Timeline
from pyro_causal.errors import CausalError
from pyro_causal.problem.background import Background
from pyro_causal.problem.dynamic import DynamicProblem
from pyro_causal.storage.methods import method_data, method_from, needs_own, own_parts
from pyro_causal.study.ledger import Ledger
from pyro_causal.study.loop import AnyMethod, Loop, Storage
from pyro_causal.study.study import BaseStudy, bound, study_on

if TYPE_CHECKING:
    from pyro_causal.data.prior import Prior


class Study(BaseStudy):
    """The trials of one problem, and the choice of the next.

    A call that raises a `CausalError` leaves the study as it was.

    Args:
        problem: What to optimise.
        method: "auto", "coca", "cobo", "cbo", "gc-cbo", "bo", "random", or an object; see
            `pyro_causal.methods`.
        seed: The same seed and outcomes give the same suggestions.
        observations: A DataFrame or a path, with a row for each unit that was left alone. The
            methods "auto", "cbo" and "gc-cbo" use them.
        storage: The path of a file, or a database URL; None keeps the study in memory. If the
            same study is already there, this joins it, and a seed of None adopts the stored one.
        budget: The most that all trials together may cost. If given, it replaces a stored one.
        prior: Your own model of the system, as a `Prior`. It needs the method "auto".
        repair: Let "auto" widen its graph, with a warning, if the data strongly contradict it.
        audit: The share of trials that test the graph. They leave the system alone; or, beside
            100 observations, set actions at random whose effect no observation can test.

    Example:
        >>> from pyro_causal import CausalGraph, Problem, Real
        >>> graph = CausalGraph([("Heat", "Yield"), ("Water", "Yield")])
        >>> study = Study(Problem(graph, "Yield", {"Water": Real(0, 10)}, "maximize"), seed=0)
        >>> for heat in [2, 8, 5, 3, 7] * 6:
        ...     trial = study.ask()
        ...     water = trial.act({"Heat": heat})["Water"]
        ...     study.tell(trial, {"Yield": -((water - heat) ** 2)})
        >>> best = study.recommend()
        >>> best.scope, round(best.act({"Heat": 4})["Water"])
        (<Water | Heat>, 4)
    """

    @staticmethod
    def load(
        storage: Storage, *, method: "AnyMethod | None" = None, prior: "Prior | None" = None
    ) -> "Study | DynamicStudy":
        """The study, static or dynamic, in a file or at a database URL.

        Its problem has a graph in place of any SCM. `method` is needed only if the study's has
        a part of your own, and a `prior` must be given again, since code is never stored.

        Raises:
            StorageError: If there is no study there, or it cannot be read.
        """
        return load(storage, method, prior=prior)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the recommendation, its evidence and its warnings as one offline HTML file."""
        from pyro_causal.report.page import write_report

        write_report(self, path)


class DynamicStudy(BaseDynamicStudy[Study]):
    """At each step: run trials, commit to an intervention, and move on.

    A trial explores the present step, with the earlier decisions in force. It does not move time.

    Args:
        method: "dcbo", or one of the baselines "cbo", "abo", "bo" and "random", or an object.
            Where a policy could be best, "dcbo" runs the "auto" of `Study`.
        seed: The same seed and outcomes give the same suggestions.
        observations: Trajectories that were left alone: a table with a row for each and columns
            `X_0`, `X_1` and so on. Whole steps may be missing.
        storage: As for `Study`. `Study.load` opens it again.

    Example:
        >>> from pyro_causal import CausalGraph, Real
        >>> graph = CausalGraph([("X_0", "Y_0"), ("X_1", "Y_1"), ("Y_0", "Y_1")])
        >>> problem = DynamicProblem(graph, "Y", {"X": Real(0, 4)}, "maximize", steps=2)
        >>> study = DynamicStudy(problem, seed=0)
        >>> for _ in range(12):
        ...     trial = study.ask()
        ...     study.tell(trial, {"Y_0": -((trial.act().get("X_0", 0) - 3) ** 2)})
        >>> round(study.commit()["X"]), study.step
        (3, 1)
    """

    _step_kind = Study

    def report(self, path: str | os.PathLike[str]) -> None:
        """As `Study.report`, with the decisions so far."""
        from pyro_causal.report.page import write_report

        write_report(self, path)


def load(
    storage: object, method: object = None, will_search: bool = True, prior: "Prior | None" = None
) -> Study | DynamicStudy:
    """Unless it `will_search`, a study opens even without the user's own part of its method."""
    from pyro_causal.storage.stored import StoredJournal

    journal = StoredJournal(storage)
    stored = journal.definition

    def get_method() -> Any:
        return method_from(stored.method) if method is None else method

    if method is not None:
        stored.require_same(replace(stored, method=method_data(method)), journal.address.shown)
    elif will_search and (own := own_parts(stored.method)):
        raise needs_own(own)
    if isinstance(stored.problem, DynamicProblem):
        if prior is not None:
            raise CausalError("A study with steps takes no prior. Leave it out.")
        timeline = Timeline(stored.problem, get_method, stored.observations, stored.seed, journal)
        journal.follow(timeline.apply)
        return dynamic_study_on(timeline, DynamicStudy)
    ledger = Ledger(stored.problem, stored.observations)
    journal.follow(ledger.apply)
    background = Background(stored.observations, prior=bound(prior, ledger.problem))
    loop = Loop(
        ledger,
        journal,
        stored.seed,
        lambda: (get_method(), background),
        partial(bound, prior),
        stored.safeguards,
    )
    return study_on(loop, Study)
