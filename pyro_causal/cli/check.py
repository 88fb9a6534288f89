"""Test the graph against a study's data, or against a table."""

import argparse
from typing import Any

from pyro_causal.api.studies import Study, load
from pyro_causal.errors import CausalError
from pyro_causal.wording import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="STUDY|PROBLEM.toml", help="a study, or a problem file")
    parser.add_argument(
        "table", nargs="?", metavar="TABLE", help="for a problem file, units that were left alone"
    )


def compute(options: argparse.Namespace) -> dict[str, Any]:
    if options.source.lower().endswith(".toml") != (options.table is not None):
        raise CausalError("Give a study alone, or a problem file and then a table of observations.")
    if options.table is None:
        if not isinstance(study := load(options.source, will_search=False), Study):
            raise CausalError(
                "This study has steps. Check its problem file against a table instead."
            )
        found, weights = study.check_graph(), study.graph_weights()
        return {"findings": found.to_dict("records"), "graph_weights": weights}
    from pyro_causal.data.graph_check import check_graph
    from pyro_causal.files.problems import read_problem

    problem = read_problem(options.source)
    if len(getattr(problem, "graphs", ())) > 1:
        raise CausalError("To weigh several graphs, start a study with the table, and check that.")
    # A computed end, such as a profit, needs no column and claims nothing.
    ends = getattr(problem, "formulas", {}).keys() - {cause for cause, _ in problem.graph.edges}
    graph = problem.graph.project([name for name in problem.graph.nodes if name not in ends])
    return {"findings": check_graph(graph, options.table).to_dict("records")}


def describe(result: dict[str, Any]) -> str:
    lines = [
        f"{each['finding']} (p = {each['p']:.1g})\n  {each['remedy']}"
        for each in result["findings"]
    ]
    lines = lines or ["Nothing in these data contradicts the graph. That does not prove it right."]
    if len(weights := result.get("graph_weights", ())) > 1:
        shares = ", ".join(f"{weight:.0%}" for weight in weights)
        lines.insert(0, f"The graphs have the probabilities {shares}. The likeliest was tested.")
    return "\n".join(printable(line) for text in lines for line in text.split("\n"))
