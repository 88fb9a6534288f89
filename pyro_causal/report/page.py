"""Putting a report together, and writing it."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined

from pyro_causal.checking import findings as checks
from pyro_causal.checking.examination import Examination
from pyro_causal.dynamic.study import BaseDynamicStudy, DynamicView
from pyro_causal.errors import Conflict
from pyro_causal.graph.causal_graph import Pair
from pyro_causal.problem.problem import with_graph
from pyro_causal.report import pictures, tables
from pyro_causal.report.doubts import doubts_about
from pyro_causal.report.findings import Findings, findings_of
from pyro_causal.report.mechanisms import mechanisms_section
from pyro_causal.report.summary import dynamic_summary, progress_words, summary_of
from pyro_causal.study.study import BaseStudy
from pyro_causal.study.view import view_of
from pyro_causal.study.working_graph import repair_words
from pyro_causal.tables.disk import as_path, replace_file
from pyro_causal.version import __version__
from pyro_causal.wording import and_list

_SIGNATURE, _DATABASE = b'<meta name="generator" content="pyro-causal', b"SQLite format 3\0"


# The chance that a report on a true graph has any such warning.
FALSE_ALARMS, _MOST_FINDINGS = 0.01, 5


class Gist(NamedTuple):
    summary: list[str]
    warnings: list[str]


def write_report(study: BaseStudy | BaseDynamicStudy, path: object) -> Gist:
    target = as_path(path, "path")
    if _head(target).startswith(_DATABASE):
        raise Conflict(
            f"{target} is a database, perhaps a study. Name the report like report.html."
        )
    content = _dynamic(study) if isinstance(study, BaseDynamicStudy) else _static(study)
    templates = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = templates.get_template("page.html").render(
        content,
        problem=study.problem,
        roles=tables.problem_table(study.problem),
        seed=study.seed,
        false_alarms=f"{FALSE_ALARMS:.0%}",
        version=__version__,
        time=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    )
    replace_file(target, page.encode("utf-8", "backslashreplace"))
    return Gist(content["summary"], content["warnings"])


def is_report(path: Path) -> bool:
    return _SIGNATURE in _head(path)


def _head(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(500)
    except OSError:
        return b""


def _static(study: BaseStudy) -> dict[str, Any]:
    (view := view_of(study)).catch_up()
    found = findings_of(study)
    scope = None if found.best is None else found.best.scope
    conflicts, tests = _contradictions([view.examination()])
    problem, shown = (
        with_graph(study.problem, view.stated_graph),
        [{*c.variables} for c in conflicts],
    )
    return {
        "summary": summary_of(found),
        "progress": progress_words([found]),
        "lead_table": tables.policy_table(found),
        "pictures": list(pictures.result_pictures(found)),
        "graphs": list(pictures.graph_pictures(problem, scope, conflicts)),
        "mechanisms": mechanisms_section(found),
        "evidence": [tables.evidence_table(found)],
        "warnings": [
            *map(_words, conflicts),
            *_rivals(study),
            *(repair_words(r, {*r.finding.variables} in shown) for r in view.repairs),
            *doubts_about(found),
        ],
        "has_fit": found.best is not None,
        "untested": _untested(view.untested_edges),
        "tests": tests,
    }


def _dynamic(study: BaseDynamicStudy) -> dict[str, Any]:
    steps: list[Findings] = [findings_of(step) for step in study.studies]
    observed = checks.examined(study.problem.graph, DynamicView(study).trajectories)
    conflicts, tests = _contradictions(
        [observed, *(view_of(s).examination() for s in study.studies)]
    )
    doubts = [
        f"Step {n}: {doubt}" for n, found in enumerate(steps) for doubt in doubts_about(found)
    ]
    # A committed step may have gone against its recommendation, so only an open one shows it.
    present = pictures.result_pictures(steps[-1]) if study.step < study.problem.steps else ()
    return {
        "summary": dynamic_summary(study, steps),
        "progress": progress_words(steps),
        "lead_table": tables.decisions_table(study, steps) or tables.policy_table(steps[-1]),
        "pictures": [*present, *pictures.step_pictures(study, steps)],
        "graphs": list(pictures.graph_pictures(study.problem, None, conflicts)),
        "mechanisms": next(filter(None, map(mechanisms_section, reversed(steps))), None),
        "evidence": [tables.evidence_table(found, f"Step {n}") for n, found in enumerate(steps)],
        "warnings": [*map(_words, conflicts), *doubts],
        "has_fit": any(found.best for found in steps),
        "untested": "",
        "tests": tests,
    }


def _contradictions(examinations: Sequence[Examination]) -> tuple[list[checks.Finding], int]:
    """With the number of tests."""
    level = FALSE_ALARMS / len(examinations)
    found = [f for each in examinations for f in checks.findings_of(each, level, _MOST_FINDINGS)]
    return found[:_MOST_FINDINGS], sum(len(each.p) + len(each.probed) for each in examinations)


def _words(finding: checks.Finding) -> str:
    return f"The data contradict the graph. {finding.finding} {finding.remedy}"


def _untested(edges: Sequence[Pair]) -> str:
    if not edges:
        return ""
    lines = and_list((f'"{cause} -> {effect}"' for cause, effect in edges), _MOST_FINDINGS)
    return (
        f"The graph lacks {lines}, which these data cannot test: a hidden common cause would "
        "explain any association, and too few trials have set the action. If you are unsure of "
        "such an edge, add it with revise."
    )


def _rivals(study: BaseStudy) -> list[str]:
    if len(weights := study.graph_weights()) == 1:
        return []
    return [
        f"The problem's graphs have the probabilities {and_list(f'{w:.0%}' for w in weights)}. "
        "The recommendation weighs them; the pictures and the tests are of the likeliest."
    ]
