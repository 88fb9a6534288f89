import csv
import errno
import math
import os
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pyro_causal as pc
from pyro_causal.tables import read_table, write_table

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "a;=1", "a\n=1"]
LABELS = ["<X1, X2 | C>", "None", "NA", "01", "1,5", "TRUE", "", " a ", "'=1", "'t", "#N/A", "Łódź"]


@pytest.fixture(params=["csv", "tsv", "xlsx"])
def path(request, tmp_path):
    return tmp_path / f"table.{request.param}"


def round_trip(frame, path, **options):
    write_table(frame, path)
    return read_table(path, frame.columns, **options).reset_index(drop=True)


def test_values_and_headings_read_back(path):
    texts = FORMULAS + LABELS
    frame = pd.DataFrame({"=text": texts, "n": range(-3, len(texts) - 3), "1": True})
    frame["gaps"] = [1.234, None] * (len(texts) // 2)
    frame["mixed"] = ["off", 1.5, None, 2] * (len(texts) // 4)
    frame["lone"] = "None"
    pd.testing.assert_frame_equal(round_trip(frame, path), frame)
    pd.testing.assert_frame_equal(round_trip(frame, path, text=["=text", "lone"]), frame)


def test_numbers_read_back_exactly(path):
    rng = np.random.default_rng(0)
    floats = [*rng.normal(size=200) * 10.0 ** rng.integers(-300, 300, 200), -0.0, 5e-324, -math.inf]
    back = round_trip(pd.DataFrame({"X": floats, "N": 2**60 + 1}), path)
    assert [value.hex() for value in back["X"]] == [value.hex() for value in floats]
    assert set(back["N"]) == {2**60 + 1}


def test_random_text_reads_back(path):
    rng = random.Random(0)
    pieces = [*"=+-@'\",;|\t\r\n 1.eé\xa0<&", "NA", "none", "true", "_x000D_", "_x0041"]
    texts = ["".join(rng.choices(pieces, k=rng.randrange(5))) for _ in range(2000)]
    frame = pd.DataFrame({"A": texts[::2], "B": texts[1::2]})
    assert round_trip(frame, path).to_dict("list") == frame.to_dict("list")


def test_text_never_becomes_a_formula(tmp_path):
    frame = pd.DataFrame({"=head": FORMULAS})
    write_table(frame, tmp_path / "t.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"]
    assert {cell.data_type for cell in cells} == {"s"}
    assert cells[1].value == "=1+1"
    write_table(frame, tmp_path / "t.csv")
    for separator in ",;":
        with (tmp_path / "t.csv").open(newline="") as file:
            starts = {cell[:1] for row in csv.reader(file, delimiter=separator) for cell in row}
        assert starts == {"'", "a"}


def test_a_failed_write_changes_nothing(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path.write_text("before")
    with pytest.raises(pc.CausalError, match=r"row 3, column 'X'.*control characters"):
        write_table(pd.DataFrame({"X": ["a", "\0"]}), path)
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(pc.CausalError, match="No space left"):
        write_table(pd.DataFrame({"X": [1]}), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["before"]


@pytest.mark.parametrize(("name", "message"), [("t.json", "End it in"), ("a/t.csv", "folder")])
def test_a_bad_path_is_refused(tmp_path, name, message):
    with pytest.raises(pc.CausalError, match=message):
        write_table(pd.DataFrame({"X": [1]}), tmp_path / name)
