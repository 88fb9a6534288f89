from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import pyro_causal as pc
from benchmarks.estimation import CASES
from pyro_causal.data.table import read_columns
from pyro_causal.problem.values import plain

CASE = CASES["linear_back_door"]


@pytest.fixture
def data():
    return CASE.data(100, seed=0)


@pytest.mark.parametrize("name", ["Z", "X", "Y"])
@pytest.mark.parametrize(
    ("cell", "fault"),
    [
        (np.nan, "missing values"),
        (None, "missing values"),
        (" ", "missing values"),
        ("n/a", "text among its numbers"),
        (np.inf, "infinite values"),
    ],
)
def test_a_bad_cell_is_named_and_never_dropped(data, name, cell, fault):
    data[name] = data[name].astype(object)
    data.loc[7, name] = cell
    with pytest.raises(pc.CausalError, match=f"'{name}' has {fault}: 1 in all.*row 7"):
        pc.estimate_effect(CASE.graph, data, "Y", {"X": 1}, missing="refuse")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.drop(columns="Z"), "'Z' is missing"),
        (lambda data: data.rename(columns={"Z": "z "}), "'Z' is missing.*Rename 'z '"),
        (lambda data: data[["Z", "X", "X", "Y"]], "2 columns named 'X'"),
        (lambda data: data[:5], "Too few rows.*'X', 'Y'.*have 5"),
        (lambda data: data[:0], "Too few rows"),
        (lambda data: data.assign(Z=[f"z{i % 45}" for i in data.index]), "Too few rows.*'Z'"),
        (lambda data: data.assign(Z=[f"z{i}" for i in data.index]), "'Z' holds text with 100"),
        (lambda data: data.assign(Z=data["Z"] * 1j), "'Z' holds complex"),
        (lambda data: data.assign(Y=["no", "yes"] * 50), "outcome 'Y' holds text"),
        (lambda data: data.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_a_bad_table_is_refused(data, spoil, message):
    with pytest.raises(pc.CausalError, match=message):
        CASE.estimate(spoil(data))


@pytest.mark.parametrize("dtype", [str, object, "Float64", "float32", "category"])
def test_numbers_are_read_from_any_dtype(data, dtype):
    assert CASE.estimate(data.astype(dtype)).mean == pytest.approx(CASE.estimate(data).mean)


def test_faults_in_columns_that_are_not_needed_do_not_matter(data):
    graph = pc.CausalGraph([*CASE.graph.edges, ("N", "Y"), ("I", "X")])
    found = pc.estimate_effect(graph, data.assign(N=np.nan, notes=None), "Y", {"X": 1}, seed=0)
    assert found == CASE.estimate(data)


def test_a_file_or_a_mapping_gives_the_same_effect_as_a_frame(data, tmp_path):
    path = tmp_path / "data.csv"
    data.rename(columns=str.lower).to_csv(path, sep=";", decimal=",", encoding="utf-16")
    assert CASE.estimate(path) == CASE.estimate(data.to_dict("list")) == CASE.estimate(data)
    fits = [pc.fit_scm(CASE.graph, each, seed=0, mechanisms="linear") for each in (str(path), data)]
    assert np.array_equal(*(fit.parameters.draws["Y.slope.X"] for fit in fits))


def test_labels_in_a_file_are_read_as_the_question_uses_them(data, tmp_path):
    path = tmp_path / "data.csv"
    data = data.assign(X=["NA", "EU"] * 50, Z=["A", "B", "C", "D", "1"] * 20, Y=data["Y"] > 0)
    data.assign(Y=np.where(data["Y"], "yes", "no")).to_csv(path)
    from_file, from_frame = (
        pc.estimate_effect(CASE.graph, each, "Y", {"X": "NA"}, seed=0) for each in (path, data)
    )
    assert from_file == from_frame


@pytest.mark.parametrize(
    ("content", "message"),
    [("Title\nDose,Y\n1,2\n\noops,3\n2,4", "'oops' in row 5"), ("Dos,Y\n1,2", "Rename 'Dos'")],
)
def test_a_fault_in_a_file_names_the_file(tmp_path, content, message):
    (tmp_path / "data.csv").write_text(content)
    with pytest.raises(pc.CausalError, match=f"data.csv: .*{message}"):
        read_columns(tmp_path / "data.csv", ["Dose", "Y"], fewest_rows=1)


@pytest.mark.parametrize("asked", ["TB", "tb", "Tb "])
def test_a_label_in_two_cases_has_one_effect(tmp_path, asked):
    frame = pd.DataFrame({"X": ["LB", "LB", "TB", "tb"] * 6, "Y": [0.1, -0.1, 4, 6] * 6})
    frame.to_csv(tmp_path / "data.csv")
    for source in (frame, tmp_path / "data.csv"):
        with pytest.warns(pc.CausalWarning, match="'tb' is read as 'TB'"):
            found = pc.estimate_effect(pc.CausalGraph([("X", "Y")]), source, "Y", {"X": asked})
        assert found.mean == pytest.approx(5, abs=0.05)


def test_declared_categories_stay_apart():
    frame = pd.DataFrame({"X": pd.Categorical(["mM", "MM", "uM"])})
    assert read_columns(frame, ["X"], 1)["X"].labels == ("MM", "mM", "uM")


@pytest.mark.parametrize("kind", ["timedelta64", "datetime64"])
@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_times_are_seconds_whatever_their_storage(kind, unit):
    array = np.array([20, 90], f"{kind}[s]").astype(f"{kind}[{unit}]")
    series = pd.Series(array)
    frames = [series.astype(dtype).to_frame("T") for dtype in (series.dtype, object, "category")]
    for source in (*frames, {"T": array}, {"T": list(array)}, {"T": series}):
        assert read_columns(source, ["T"], 1)["T"].values.tolist() == [20, 90]
    assert plain("T", array) == plain("T", series) == (20, 90)
    assert plain("T", array[0]) == plain("T", series[0]) == 20
    with pytest.raises(pc.CausalError, match="'T' has missing values"):
        read_columns(series.shift().to_frame("T"), ["T"], 1)


def test_single_times_are_seconds():
    assert plain("T", timedelta(minutes=2)) == 120
    assert plain("T", date(1970, 1, 2)) == plain("T", pd.Timestamp("1970-01-02 01:00+01")) == 86_400
    assert plain("T", np.datetime64("1970-02")) == 31 * 86_400
    assert np.isnan([plain("T", pd.NaT), plain("T", np.timedelta64("NaT", "s"))]).all()
    with pytest.raises(pc.CausalError, match=r"'T' is a duration in months.*Give it as a number"):
        plain("T", np.timedelta64(1, "M"))


def test_a_treatment_may_be_a_duration():
    seconds = np.arange(40)
    frame = pd.DataFrame({"T": pd.to_timedelta(seconds, "s"), "Y": 2 * seconds + seconds % 2 / 10})
    do = {"T": np.timedelta64(10**10, "ns")}
    found = pc.estimate_effect(pc.CausalGraph([("T", "Y")]), frame, "Y", do)
    assert found.mean == pytest.approx(20, abs=0.1)
