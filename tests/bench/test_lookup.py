import itertools
import json

import pandas as pd
import pytest

from pyro_causal.cli import main

ROWS = [
    {"Site": site, "Base": base, "Heat": heat, "Yield": 10 * ("ab".index(site) == index) + heat}
    for site, (index, base), heat in itertools.product("ab", enumerate("xyz"), [1, 2, 4])
]


def measures(path, options, capsys, trials=18):
    arguments = f"bench {path}{options} --seeds 1 --jobs 1 --json --trials {trials}"
    assert main(arguments.split()) == 0
    return {row["measure"]: row["mean"] for row in json.loads(capsys.readouterr().out)["table"]}


@pytest.fixture
def path(tmp_path):
    pd.DataFrame(ROWS[:-1]).to_csv(tmp_path / "screen.csv", index=False)
    return tmp_path / "screen.csv"


@pytest.mark.parametrize(("options", "best"), [("", 14), (":minimize:target=Yield", 1)])
def test_a_table_is_searched_for_its_best_row(path, options, best, capsys):
    found = measures(path, options, capsys)
    assert (found["best_value"], found["recommended_value"]) == (best, best)


def test_a_column_may_be_a_context(path, capsys):
    found = measures(path, ":context=Site", capsys, trials=30)
    assert (found["recommended_value"], found["simple_regret"]) == (14, 0)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (pd.DataFrame(ROWS), ":context=site", "Did you mean 'Site'"),
        (pd.DataFrame(ROWS), ":target=Base", "The target 'Base' is 'x' in row 2"),
        (pd.DataFrame(ROWS).reset_index(), "", "18 of its factors' 324 combinations"),
        (pd.DataFrame(ROWS)[["Yield"]], "", "at least one for a factor"),
    ],
)
def test_an_unfit_table_is_refused(table, options, message, tmp_path, capsys):
    table.to_csv(tmp_path / "screen.csv", index=False)
    assert main(["bench", f"{tmp_path / 'screen.csv'}{options}"]) == 2
    assert message in " ".join(capsys.readouterr().err.split())
