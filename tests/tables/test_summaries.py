import io
import random
import warnings

import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.tables import read_table

# Dose has the mean 3 and the SD 1.581, and Growth has 14.26 and 3.419.
BODY = "Well,Dose,Growth\nA1,1,10.1\nA2,2,12.3\nA3,3,13.9\nA4,4,16.0\nA5,5,19.0\n"
GROWTH = [10.1, 12.3, 13.9, 16.0, 19.0]
NAMES = ["Dose", "Growth"]


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        return tmp_path / "data.csv"

    return save


@pytest.mark.parametrize(
    "foot",
    [
        "Mean,3.00,14.26\nSD,1.58,3.42\nn,5,5",
        "\nAVERAGE:,,14.3",
        "Std. Dev.,1.41,3.06",
        "S.E.M.,0.707,1.53",
        "%CV,52.7%,24.0%",
        "Grand Total,15,71.3",
        "Mean ± SD,3.0 ± 1.6,14.3 ± 3.4",
        "Mean (n=5),3,14",
        "Mean growth,,14.26",
        "N,5,5\nMin,1,10.1\nMax,5,19\nMedian,3,13.9",
        "\nn,5,5",
        "Summary,,\nMean,3,14.26",
        "count,5,5\nmean,3,14.26\nstd,1.58,3.42\nmin,1,10.1\n25%,2,12.3\nmax,5,19",
        "Mittelwert,3,14.26\nÉcart-type,1.58,3.42",
        ",Mean,14.26\n,SD,3.42\n,n = 5,",
        "Keskiarvo,3.00,14.26\nHajonta,1.58,3.42\nn,5,5",
        "Mean,#DIV/0!,14.26",
        "Mean,2.5,13.1\nSD,1.3,2.5",
        "\n,3,14.26\n,1.58,3.42",
    ],
)
def test_a_summary_is_left_out_and_named(save, foot):
    first = 8 if foot.startswith("\n") else 7
    with pytest.warns(pc.CausalWarning, match=f"data.csv: left out as a summary.*: row {first}"):
        frame = read_table(save(BODY + foot), NAMES)
    assert frame.to_dict("list") == {"Dose": [1, 2, 3, 4, 5], "Growth": GROWTH}


def test_a_summary_is_found_with_decimal_commas_and_in_a_workbook(save, tmp_path):
    content = BODY + "Mean,3.000,14.26\nSD,1.581,3.419"
    pd.read_csv(io.StringIO(content), index_col=0).rename_axis(None).to_excel(tmp_path / "a.xlsx")
    for path in (save(content.replace(",", ";").replace(".", ",")), tmp_path / "a.xlsx"):
        with pytest.warns(pc.CausalWarning, match=r"row 7 \('Mean'\) and row 8 \('SD'\)\.$"):
            assert read_table(path, NAMES)["Growth"].tolist() == GROWTH


@pytest.mark.parametrize(
    "rows",
    [
        "a,LB,1.0\nb,LB,2.0\nMean,,1.5\nc,TB,5.0\nd,TB,8.0\nMean,,6.5",
        "a,LB,1.0\nb,LB,2.0\n,LB Total,3.00\nc,TB,5.0\nd,TB,8.0\n,TB Total,13.0\n,Total,16",
        "a,LB,1.0\nb,LB,2.0\nc,TB,5.0\nd,TB,8.0\nMean LB,,1.50\nMean TB,,6.50",
        "a,LB,1.0\nb,LB,2.0\nc,TB,5.0\nd,TB,8.0\nMean,LB,1.50\nMean,TB,6.50",
        "Mean,,4\na,LB,1.0\nb,LB,2.0\nc,TB,5.0\nd,TB,8.0",
    ],
)
def test_summaries_of_groups_or_above_the_table_are_left_out(save, rows):
    with pytest.warns(pc.CausalWarning, match="left out"):
        assert read_table(save("Id,X,Y\n" + rows), ["X", "Y"])["Y"].tolist() == [1, 2, 5, 8]


@pytest.mark.parametrize(
    "rows", ["SD,2,11.0", "N,2,11.0\nSE,1,3.2", "Total RNA,2,11.0", "\n,2,11.0", "A6,3,14.26"]
)
def test_an_observation_with_such_a_label_is_kept(save, rows):
    assert len(read_table(save(BODY + rows), NAMES)) == 5 + len(rows.split("\n")) - (
        rows[0] == "\n"
    )


def test_an_observation_just_above_a_summary_is_kept(save):
    with pytest.warns(pc.CausalWarning, match=r"rows: row 8 \('Mean'\)\.$"):
        assert len(read_table(save(BODY + "SD,3,18.7\nMean,3,15.0"), NAMES)) == 6


@pytest.mark.parametrize("row", ["Mean,2,11.0", "Max,5,19.0", "N,5,5"])
def test_a_row_in_doubt_is_kept_and_named(save, row):
    with pytest.warns(pc.CausalWarning, match="read as data.*row 7.*Delete it"):
        assert len(read_table(save(BODY + row), NAMES)) == 6


def test_categories_are_never_taken_for_summaries(save):
    rng, labels = random.Random(0), ["N", "SD", "min", "max", "average", "total", "mean", "P"]
    for _ in range(60):
        rows = [f"{rng.choice(labels)},{rng.randrange(6)}" for _ in range(rng.randrange(3, 25))]
        with warnings.catch_warnings(action="ignore"):
            assert len(read_table(save("X,Y\n" + "\n".join(rows)), ["X", "Y"])) == len(rows), rows


def test_trials_and_observations_leave_a_summary_out(save):
    graph, path = pc.CausalGraph([NAMES]), save(BODY + "Mean,3.00,14.26\nSD,1.58,3.42")
    problem = pc.Problem(graph, "Growth", {"Dose": pc.Real(0, 9)}, "maximize")
    with pytest.warns(pc.CausalWarning, match="left out as a summary"):
        assert len(pc.Study(problem, "random").add_trials(path, scope="Dose")) == 5
    with pytest.warns(pc.CausalWarning, match="left out as a summary"):
        pc.Study(problem, observations=path)
