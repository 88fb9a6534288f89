"""Decide where to intervene, what to look at first, and how much.

Names load on first use, so that graph work and `--help` do not pay for importing torch.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyro_causal.version import __version__ as __version__

if TYPE_CHECKING:
    from pyro_causal.api.optimize import optimize as optimize
    from pyro_causal.api.optimize import optimize_dynamic as optimize_dynamic
    from pyro_causal.api.studies import DynamicStudy as DynamicStudy
    from pyro_causal.api.studies import Study as Study
    from pyro_causal.data.estimation.effects import estimate_effect as estimate_effect
    from pyro_causal.data.fitted.fitting import fit_scm as fit_scm
    from pyro_causal.data.graph_check import check_graph as check_graph
    from pyro_causal.data.parameters import fit_parameters as fit_parameters
    from pyro_causal.data.prior import Prior as Prior
    from pyro_causal.errors import BudgetExhausted as BudgetExhausted
    from pyro_causal.errors import CausalError as CausalError
    from pyro_causal.errors import CausalWarning as CausalWarning
    from pyro_causal.errors import Conflict as Conflict
    from pyro_causal.errors import Infeasible as Infeasible
    from pyro_causal.errors import NotIdentifiable as NotIdentifiable
    from pyro_causal.errors import StorageError as StorageError
    from pyro_causal.estimate import Estimate as Estimate
    from pyro_causal.estimate import Posterior as Posterior
    from pyro_causal.files.graphs import read_graph as read_graph
    from pyro_causal.files.problems import read_problem as read_problem
    from pyro_causal.graph.adjustment import adjustment_sets as adjustment_sets
    from pyro_causal.graph.causal_graph import CausalGraph as CausalGraph
    from pyro_causal.graph.identification import identify as identify
    from pyro_causal.graph.intervention_sets import mis as mis
    from pyro_causal.graph.intervention_sets import pomis as pomis
    from pyro_causal.graph.policy_scopes import pomps as pomps
    from pyro_causal.graph.scope import Scope as Scope
    from pyro_causal.problem.domains import Categorical as Categorical
    from pyro_causal.problem.domains import Integer as Integer
    from pyro_causal.problem.domains import Ordinal as Ordinal
    from pyro_causal.problem.domains import Real as Real
    from pyro_causal.problem.dynamic import DynamicProblem as DynamicProblem
    from pyro_causal.problem.problem import Problem as Problem
    from pyro_causal.scm.compiler import compile_scope as compile_scope
    from pyro_causal.scm.compiler import do as do
    from pyro_causal.scm.coupling import replay_noise as replay_noise
    from pyro_causal.scm.model import SCM as SCM
    from pyro_causal.scm.unrolling import unroll as unroll
    from pyro_causal.study.loop import Trial as Trial
    from pyro_causal.study.recommendation import Recommendation as Recommendation

_HOMES = {
    "NotIdentifiable": "errors",
    "Posterior": "estimate",
    "identify": "graph.identification",
    "adjustment_sets": "graph.adjustment",
    "estimate_effect": "data.estimation.effects",
    "check_graph": "data.graph_check",
    "fit_scm": "data.fitted.fitting",
    "fit_parameters": "data.parameters",
    "Prior": "data.prior",
    "read_graph": "files.graphs",
    "read_problem": "files.problems",
    "replay_noise": "scm.coupling",
    "BudgetExhausted": "errors",
    "Conflict": "errors",
    "Infeasible": "errors",
    "StorageError": "errors",
    "CausalError": "errors",
    "CausalWarning": "errors",
    "Estimate": "estimate",
    "CausalGraph": "graph.causal_graph",
    "mis": "graph.intervention_sets",
    "pomis": "graph.intervention_sets",
    "pomps": "graph.policy_scopes",
    "Scope": "graph.scope",
    "Categorical": "problem.domains",
    "Integer": "problem.domains",
    "Ordinal": "problem.domains",
    "Real": "problem.domains",
    "Problem": "problem.problem",
    "compile_scope": "scm.compiler",
    "do": "scm.compiler",
    "SCM": "scm.model",
    "DynamicStudy": "api.studies",
    "optimize_dynamic": "api.optimize",
    "unroll": "scm.unrolling",
    "DynamicProblem": "problem.dynamic",
    "Recommendation": "study.recommendation",
    "optimize": "api.optimize",
    "Study": "api.studies",
    "Trial": "study.loop",
}
_SUBPACKAGES = ("bench", "methods", "models", "plots")

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES, "__version__"])


class _CheckoutModels:
    """Finds `pyro_causal.models` in a checkout, where it lies beside the package.

    Python started in a checkout imports this copy even if a wheel is installed, and so
    bypasses the `package_dir` entry that moves models/ into the package.
    """

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != f"{__name__}.models":
            return None
        return PathFinder.find_spec(name, [str(Path(__file__).parents[1])])


if not (Path(__file__).parent / "models").is_dir():
    sys.meta_path.append(_CheckoutModels)
