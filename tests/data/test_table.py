import numpy as np
import pytest

import pyro_causal as pc
from benchmarks.estimation import CASES
from pyro_causal.data.table import read_columns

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
        CASE.estimate(data)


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
