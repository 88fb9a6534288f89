"""The pictures of a report, each as an SVG image within the page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pyro_causal import plots
from pyro_causal.checking.findings import Finding
from pyro_causal.dynamic.study import BaseDynamicStudy
from pyro_causal.errors import CausalError
from pyro_causal.graph.causal_graph import diagram_of
from pyro_causal.graph.scope import Scope, contexts_of
from pyro_causal.plots.canvas import SIZE
from pyro_causal.plots.doses import direct_actions, draw_predictions
from pyro_causal.plots.graphs import draw_sketch, size_of, sketch_for
from pyro_causal.plots.policies import draw_policy
from pyro_causal.problem.dynamic import DynamicProblem
from pyro_causal.problem.problem import Problem
from pyro_causal.report.findings import Findings
from pyro_causal.study.recommendation import PolicyView, Recommendation
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of

_MOST_ACTIONS, _MOST_EDGES, _MOST_SHAPES, _WIDEST_IN_A_COLUMN = 4, 3000, 800, 5.6
_MOST_POLICIES = 4
# Text stays text, so the browser finds fonts for any script. The salt makes files reproducible.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "pyro-causal"}


@dataclass(frozen=True)
class Picture:
    """`address` is a data URL. A browser runs no script in an image, and fetches nothing for it."""

    caption: str
    address: str
    inches: float

    @property
    def is_wide(self) -> bool:
        return self.inches > _WIDEST_IN_A_COLUMN


def result_pictures(found: Findings) -> Iterator[Picture]:
    study, best = found.study, found.best
    if best is not None and best.scope:
        yield from _policy_pictures(study, best)
        if not contexts_of(best.scope) and len(best.scope) > 1:
            caption = "The recommended levels, within their domains."
            yield _picture(caption, partial(draw_policy, study, best, None, None))
        for name in [] if best.gain else direct_actions(study, best.scope)[:_MOST_ACTIONS]:
            caption = (
                f"What the surrogate expects of {study.problem.target} at each level of {name}."
            )
            yield _picture(caption, partial(draw_predictions, study, best, name, None))
    if best is not None and best.gain:
        yield from _overlap_pictures(study, best)
    elif best is not None and len(view_of(study).completed) > 1:
        caption = "The estimated value of what would have been recommended, as trials came in."
        yield _picture(caption, partial(plots.best_value, study))
    if len(view_of(study).tallies()) > 1:
        yield _picture(
            "The scopes that the trials went to.", partial(plots.scope_frequencies, study)
        )


def _overlap_pictures(study: BaseStudy, best: Recommendation) -> Iterator[Picture]:
    graph, table = study.problem.graph, view_of(study).observations
    for name in [name for name in best.scope if diagram_of(graph).parents[name]][:_MOST_ACTIONS]:
        with suppress(CausalError):
            caption = f"Overlap: whether like units got different levels of {name}."
            yield _picture(caption, partial(plots.overlap, graph, table, name))


def _policy_pictures(study: BaseStudy, best: Recommendation) -> Iterator[Picture]:
    adaptive = [n for stage in PolicyView(best).stages if stage.contexts for n in stage.actions]
    for name in adaptive[:_MOST_ACTIONS]:
        # A policy that reads only vectors has no picture.
        with suppress(CausalError):
            caption = f"The policy for {name}."
            caption += " Shaded levels are too near the best to rule out." * (not best.gain)
            yield _picture(caption, partial(draw_policy, study, best, name, None))


def step_pictures(study: BaseDynamicStudy, steps: Sequence[Findings]) -> Iterator[Picture]:
    if decisions := study.decisions:
        yield _picture(
            f"The mean {study.problem.target} at each step.", partial(plots.steps, study)
        )
    for name in list(dict.fromkeys(name for own in decisions for name in own))[:_MOST_ACTIONS]:
        yield _picture(f"The level of {name} at each step.", partial(plots.steps, study, name))
    # A policy can be committed only as it was recommended, so its step's surrogate still shows it.
    ruled = [
        (found.study, found.best)
        for found, decision in zip(steps, decisions, strict=False)
        if found.best and any(map(callable, decision.values()))
    ]
    for own, best in ruled[-_MOST_POLICIES:]:
        yield from _policy_pictures(own, best)


def graph_pictures(
    problem: Problem | DynamicProblem, scope: Scope | None, findings: Sequence[Finding]
) -> Iterator[Picture]:
    """None of a graph that is too large to read."""
    if len(problem.graph.edges) > _MOST_EDGES:
        return
    widened = problem.graph
    for finding in findings:
        # The edges of separate findings may make a cycle.
        with suppress(CausalError):
            widened = finding.added_to(widened)
    caption = "The causal graph, which all results assume."
    if widened != problem.graph:
        caption = "The causal graph, with the links that would explain what contradicts it."
    sketches = [(caption, sketch_for(problem, None, widened))]
    sketches += (
        [("The graph under the recommendation.", sketch_for(problem, scope))] if scope else []
    )
    for caption, sketch in sketches:
        if len(sketch.boxes) + len(sketch.arrows) <= _MOST_SHAPES:
            yield _picture(caption, partial(draw_sketch, sketch), size_of(sketch))


def _picture(caption: str, draw: Callable[..., Axes], size: tuple[float, float] = SIZE) -> Picture:
    return picture_of(caption, lambda figure: draw(ax=figure.add_subplot()), size)


def picture_of(
    caption: str, draw: Callable[[Figure], object], size: tuple[float, float]
) -> Picture:
    svg = io.BytesIO()
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(size, layout="constrained")
        draw(figure)
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    address = f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
    return Picture(caption, address, size[0])
