"""Runs against whichever ArviZ is installed: 0.x on Python 3.11, and 1.x on later ones."""

import arviz
import matplotlib
import numpy as np
import pytest

import pyro_causal as pc

matplotlib.use("Agg")


def test_an_estimate_keeps_its_mean_error_and_diagnostics():
    exported = pc.Estimate(3.0, 0.5, name="Y", ess=250.0).to_arviz()
    summary = arviz.summary(exported, round_to="none")
    assert summary.loc["Y", ["mean", "sd"]].tolist() == pytest.approx([3.0, 0.5], rel=1e-3)
    assert exported.posterior.attrs["ess"] == 250


def test_a_posterior_keeps_its_chains_and_shapes():
    draws = np.random.default_rng(0).normal([0, 10], 1, (4, 100, 2))
    exported = pc.Posterior({"w": draws}).to_arviz()
    assert (exported.posterior["w"].values == draws).all()
    means = arviz.summary(exported, round_to="none")["mean"]
    assert means.to_dict() == pytest.approx(
        {"w[0]": draws[..., 0].mean(), "w[1]": draws[..., 1].mean()}
    )


@pytest.mark.parametrize("plot", ["plot_trace", "plot_forest"])
def test_plots_show_the_estimate(plot):
    from matplotlib import pyplot

    getattr(arviz, plot)(pc.Estimate(300.0, 1.0, name="Y").to_arviz())
    limits = [pair for axes in pyplot.gcf().axes for pair in (axes.get_xlim(), axes.get_ylim())]
    pyplot.close("all")
    assert any(290 < low < 300 < high < 310 for low, high in limits)
