"""Draws the manual's pictures. Run `python -m docs.pictures.draw` in a checkout."""

from pathlib import Path

from matplotlib import pyplot

import pyro_causal as pc
from pyro_causal.models import cosine, many_variables


def draw(folder: Path) -> None:
    readme = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    exec(readme.split("```python")[1].split("```")[0], {})
    pyplot.gcf().set_size_inches(5, 2.8)
    pyplot.savefig(folder / "policy.png", dpi=90)

    pc.plots.graph(many_variables.problem)
    pyplot.savefig(folder / "graph.png", dpi=100)

    study = pc.optimize(cosine.problem, trials=120, seed=0, progress=False)
    axes = pyplot.subplots(2, 2, figsize=(9, 5.6), layout="constrained")[1].flat
    pc.plots.graph(study.problem, study.recommend().scope, ax=axes[0])
    pc.plots.policy(study, ax=axes[1])
    pc.plots.scope_frequencies(study, ax=axes[2])
    pc.plots.best_value(study, ax=axes[3])
    pyplot.savefig(folder / "study.png", dpi=90)


if __name__ == "__main__":
    draw(Path(__file__).parent)
