"""How the methods rank over each family of random systems, and where "auto" loses."""

import pandas as pd

from pyro_causal.bench.summary import COLUMNS

MEASURES = ("mean_regret", "simple_regret")
FAMILIES = {"random": "random SCMs", "network": "networks"}
RIVAL = "botorch-all"


def rankings(table, left_out):
    """An entry for each family, checkpoint and measure in the tidy `table` of `pyro-causal bench`.

    Methods in `left_out` are not ranked. Only problems on which every other has a result count.
    """
    rows = pd.DataFrame(table, columns=["problem", "method", "trials", "measure", "mean", "stderr"])
    rows["family"] = [problem.rpartition(":")[0] for problem in rows["problem"]]
    wanted = rows["family"].isin(FAMILIES) & rows["measure"].isin(MEASURES)
    rows = rows[wanted & ~rows["method"].isin(left_out)].astype({"stderr": float})
    found = []
    for (family, trials, measure), group in rows.groupby(["family", "trials", "measure"]):
        means, errors = (
            group.pivot(index="problem", columns="method", values=column)
            for column in ("mean", "stderr")
        )
        means = means.dropna()
        ranks, medians = means.rank(axis=1), means.median()
        has_ratio = "auto" in medians and medians.get(RIVAL, 0) > 0
        found.append(
            {
                "family": family,
                "trials": int(trials),
                "measure": measure,
                "problems": len(means),
                "ranks": [
                    {
                        "method": method,
                        "mean_rank": rank,
                        "stderr": ranks[method].sem(),
                        "median_regret": medians[method],
                    }
                    for method, rank in ranks.mean().sort_values().items()
                ],
                "auto_ratio": medians["auto"] / medians[RIVAL] if has_ratio else None,
                "auto_loses": list(_losses(means, errors)) if "auto" in means else [],
            }
        )
    return found


def describe(ranking):
    title = "Ranks by {measure} at {trials} trials, over {problems} ".format_map(ranking)
    lines = [title + FAMILIES[ranking["family"]], _text(ranking["ranks"])]
    if ranking["auto_ratio"] is not None:
        lines.append(f"auto's median regret is {ranking['auto_ratio']:.3g} times that of {RIVAL}.")
    if ranking["auto_loses"]:
        lines += ["auto loses:", _text(ranking["auto_loses"])]
    return "\n".join(lines)


def describe_recommendations(table):
    """Each problem's median regret, and then each method's intervals over all its runs."""
    rows = pd.DataFrame(table, columns=COLUMNS)
    regrets = rows[rows["measure"] == "simple_regret"]
    claims = rows[rows["measure"].isin(["covered", "optimism"])]
    blocks = []
    if len(regrets):
        medians = regrets.pivot(index=["problem", "trials"], columns="method", values="median")
        blocks.append(f"Median simple_regret over seeds\n{_text(medians.reset_index())}")
    if len(claims):
        totals = claims.assign(total=claims["mean"] * claims["runs"])
        sums = totals.groupby(["method", "trials", "measure"])[["total", "runs"]].sum().unstack()
        pooled = (sums["total"] / sums["runs"]).assign(runs=sums["runs", "covered"])
        blocks.append(f"95% intervals over all problems\n{_text(pooled.reset_index())}")
    return blocks


def _text(rows):
    return pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format)


def _losses(means, errors):
    for problem, regrets in means.iterrows():
        winner = regrets.idxmin()
        if regrets[winner] < regrets["auto"]:
            yield {
                "problem": problem,
                "winner": winner,
                "regret": regrets[winner],
                "stderr": errors.at[problem, winner],
                "auto": regrets["auto"],
                "auto_stderr": errors.at[problem, "auto"],
            }
