"""How the methods rank over random SCMs, and where "auto" loses."""

import pandas as pd

MEASURES = ("mean_regret", "simple_regret")


def rankings(table, left_out):
    """An entry for each checkpoint and measure in the tidy `table` of `pyro-causal bench`.

    Methods in `left_out` are not ranked. Only problems on which every other has a result count.
    """
    rows = pd.DataFrame(table, columns=["problem", "method", "trials", "measure", "mean", "stderr"])
    wanted = rows["problem"].astype(str).str.startswith("random:") & rows["measure"].isin(MEASURES)
    rows = rows[wanted & ~rows["method"].isin(left_out)].astype({"stderr": float})
    found = []
    for (trials, measure), group in rows.groupby(["trials", "measure"]):
        means, errors = (
            group.pivot(index="problem", columns="method", values=column)
            for column in ("mean", "stderr")
        )
        means = means.dropna()
        ranks = means.rank(axis=1)
        found.append(
            {
                "trials": int(trials),
                "measure": measure,
                "problems": len(means),
                "ranks": [
                    {"method": method, "mean_rank": rank, "stderr": ranks[method].sem()}
                    for method, rank in ranks.mean().sort_values().items()
                ],
                "auto_loses": list(_losses(means, errors)) if "auto" in means else [],
            }
        )
    return found


def describe(ranking):
    def text(rows):
        return pd.DataFrame(rows).to_string(index=False, float_format="{:.3g}".format)

    title = "Ranks by {measure} at {trials} trials, over {problems} random SCMs".format_map(ranking)
    losses = ["auto loses:", text(ranking["auto_loses"])] if ranking["auto_loses"] else []
    return "\n".join([title, text(ranking["ranks"]), *losses])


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
