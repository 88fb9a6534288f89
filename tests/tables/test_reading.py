import io
import subprocess
import sys
import zipfile
from datetime import timedelta

import openpyxl
import pandas as pd
import pytest
import torch

import pyro_causal as pc
from pyro_causal.tables import limits, read_table

NAMES = ["Site", "Größe", "dose_mg", "Ok", "Absent"]
CLEAN = "Site,Größe,dose_mg,Ok\nZürich,-1.5,10,True\nCrème,,2,False\nNone,2.125,3,True\n"
CELLS = [
    NAMES[:4],
    ["Zürich", -1.5, 10, True],
    ["Crème", None, 2, False],
    ["None", 2.125, 3, True],
]
EXPECTED = pd.DataFrame(CELLS[1:], columns=CELLS[0])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, names, **options)

    return read


def workbook(hidden=(), **sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SAVED = {
    **{
        form: CLEAN.encode(form)
        for form in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "semicolons": SEMICOLONS,
    "declared": "sep=;\r\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "header": CLEAN.replace("Site,Größe,dose_mg", " SITE\xa0,GRÖSSE, Dose\xa0mg"),
    "units": CLEAN.replace("Größe,dose_mg", "Größe (µm²),Dose mg [mg/(kg d)]"),
    "row of units": CLEAN.replace("Ok\n", "Ok\n,µm,(per day),-\n"),
    "title": "Site\nTrial 3, spring\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n \n"),
    "extra columns": "".join(f",{n},{line},\n" for n, line in enumerate(CLEAN.splitlines())),
    "padded quotes": CLEAN.replace("Zürich,", '"Zürich" , '),
    "joined files": CLEAN.replace("None", CLEAN.splitlines()[0] + "\nNone"),
    "minus": CLEAN.replace("-", "\u2212"),
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in ("NA", "#N/A", "null", "-", "None")},
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "booleans": CLEAN.replace("True", "TRUE").replace("False", "FALSCH"),
    "xlsx": workbook(Data=CELLS),
    "sheets": workbook(Notes=[["Site", "Lab"]], Blank=CELLS[:1], Data=[["Title"], [], *CELLS]),
    "hidden sheet": workbook(["Old"], Old=CELLS[:2], Data=CELLS),
    "numbers as text": workbook(Data=[line.split(";") for line in SEMICOLONS.splitlines()]),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_equals_a_clean_one(read, form):
    pd.testing.assert_frame_equal(read(SAVED[form]).reset_index(drop=True), EXPECTED)


def test_rows_are_numbered_as_in_a_spreadsheet(read):
    assert read('sep=,\nTitle\n\nX,Y\n1,"a\nb"\n\n2,c\n', ["X"]).index.tolist() == [4, 6]
    assert read(workbook(Data=[[], [], [None, "X"], [], [None, 1]]), ["X"]).index.tolist() == [5]


def test_exact_headings_come_first(read):
    assert read("X,x \n1,2\n", ["x", "X"]).to_dict("list") == {"x": [2], "X": [1]}
    assert read("X,Y\n1,2\n", ["x", "X"]).to_dict("list") == {"X": [1]}
    assert read("x,X\n1,2\n", ["X"]).to_dict("list") == {"X": [2]}


@pytest.mark.parametrize(
    "heading", ["Dose(mM)", "dose [% w/v]", "Dose / mg/L", '"Dose, °C"', "Dose in µM", "Dose_mM"]
)
def test_a_heading_may_have_a_unit(read, heading):
    assert read(f"{heading},Dose (SD)\n1,2", ["Dose"]).to_dict("list") == {"Dose": [1]}
    assert read(f"{heading},DOSE\n1,2", ["Dose"]).to_dict("list") == {"Dose": [2]}
    assert read(f"{heading},Y\n1,2", ["Dose"], unitless=["Dose"]).shape == (1, 0)


@pytest.mark.parametrize("heading", ["Y (s.e.m.)", "Y[t-1]", "Y/Weight", "Y_min", "Y A", "Z (uM)"])
def test_another_quantity_is_not_taken_for_a_name_with_a_unit(read, heading):
    assert read(f"X,{heading}\n1,2", ["X", "Y", "Z (mM)"]).columns.tolist() == ["X"]


def test_a_label_in_two_cases_is_one_label(read):
    content = "X\ntb\nLB\nTB\nTB"
    with pytest.warns(pc.CausalWarning, match="'X' has labels.*'tb' is read as 'TB'"):
        assert read(content, ["X"])["X"].tolist() == ["TB", "LB", "TB", "TB"]
    assert {*read(content, ["X"], text={"X": ["Tb", "LB"]})["X"]} == {"Tb", "LB"}
    assert {*read(content, ["X"], text={"X": ["tb", "TB"]})["X"]} == {"tb", "TB", "LB"}
    assert read("X\nAA\nAa\naa", ["X"])["X"].tolist() == ["AA", "Aa", "aa"]


def test_a_duration_in_a_workbook_is_seconds(read):
    content = workbook(Data=[["X"], [timedelta(hours=25)], [timedelta(seconds=1.5)]])
    assert read(content, ["X"])["X"].tolist() == [90_000, 1.5]


def test_absent_names_are_left_to_the_caller(read):
    frame = read("Title\nA;B\n1;2\n", ["X"])
    assert frame.shape == (1, 0)
    assert frame.attrs["headings"] == ("A", "B")


def test_the_caller_says_what_is_text_and_what_is_not(read):
    content = "X,Y\n01,yes\nNA,No\nTRUE,\n"
    frame = read(content, ["X", "Y"], text=["X"], numbers=["Y"])
    assert frame.to_dict("list") == {"X": ["01", "NA", "TRUE"], "Y": [True, False, None]}
    assert read(content, ["Y"])["Y"].tolist()[:2] == ["yes", "No"]
    assert read(workbook(Data=[["X"], [1], ["01"]]), ["X"], text=["X"])["X"].tolist() == ["1", "01"]


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ('X,Y\n"1,234",1\n"2,345.5",1', [1234, 2345.5]),
        ('X,Y\n"1,234",1\n"2,5",1', [1.234, 2.5]),
        ("X;Y\n1.234;1\n2.345,5;1", [1234, 2345.5]),
        ("X;Y\n1,234;1", [1.234]),
        ("X;Y\n1.234;0.5", [1.234]),
        ("X;Y\n1\u202f234,5;1\n1,5E-3;1", [1234.5, 0.0015]),
        ("Y,X\nnone,1\npartial,2\ntotal,7", [1, 2, 7]),
        ("X\n1,5\n2", [1.5, 2]),
        ("X,Y\n1_000,1\n1e,1\n2,1", ["1_000", "1e", 2]),
    ],
)
def test_numbers_follow_the_conventions_of_their_file(read, content, values):
    assert read(content, ["X", "Y"])["X"].tolist() == values


def test_a_code_page_is_told_by_the_names_and_matters_only_where_it_is_read(read):
    assert read("Город,Y\n Юг,1".encode("cp1251"), ["Город"])["Город"].tolist() == ["Юг"]
    assert read("X,Y\n Юг,1".encode("cp1251"), ["Y"])["Y"].tolist() == [1]


def test_options_settle_what_is_ambiguous(read):
    assert read("X\n1,234", ["X"], decimal=".")["X"].tolist() == [1234]
    assert read("X\n1,234", ["X"], decimal=",")["X"].tolist() == [1.234]
    assert read("X\nŁódź".encode("cp1250"), ["X"], encoding="cp1250")["X"].tolist() == ["Łódź"]
    assert read(workbook(A=[["X"], [1]], B=[["X"], [2]]), ["X"], sheet="B")["X"].tolist() == [2]


REFUSED = [
    ('X,Y\n\n"1,234",0.5', "row 3, column 'X': '1,234' is ambiguous.*1234 or 1,2340"),
    ("X;Y\n1.234;0,5", "row 2, column 'X': '1.234' is ambiguous"),
    ("X,Y\n1,Łódź".encode("cp1250"), "row 2, column 'Y'.*code page.*UTF-8"),
    ("X,Y\n1,東京".encode("cp932"), "row 2, column 'Y'.*code page"),
    ("X,Y\n1,2\n1,5,2", "row 3 has 3 cells and the header has 2"),
    ('X,Y\n1,"a\n2,b\n3,"c\n', "row 2.*quote is not closed"),
    ("X,Y,X\n1,2,3", "2 columns named 'X', such as columns A and C"),
    ("X,ab\n1,2", "row 1: the heading 'ab' could be any of 'Ab', 'AB'"),
    ("X (mM),X (uM)\n1,2", "2 columns named 'X'"),
    ("\n \n", "is empty"),
    (b"\x89PNG\0\0\1\2", "not text"),
    (CLEAN.encode("utf-16")[:-1], "damaged"),
    (b"\xd0\xcf\x11\xe0", "old .xls"),
    (SAVED["xlsx"][:900], "damaged"),
    (workbook(A=[["X"], [1]], B=[["X"], [2]]), "sheets 'A', 'B'.*different data"),
    ("X\n" * (limits.MOST_ROWS + 1), "limit of 1,048,576 rows"),
    ("X," * limits.MOST_COLUMNS, "limit of 16,384 columns"),
    (workbook(A=[["X"], *[[]] * 2000, {"XFD": 1}]), "limit of 20,000,000 cells"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[text for _, text in REFUSED])
def test_a_fault_is_named_with_its_file(read, content, message):
    with pytest.raises(pc.CausalError, match=f"data.csv.*{message}"):
        read(content, ["X", "Y", "Ab", "AB"])


def test_sizes_in_bytes_are_limited(read, monkeypatch):
    buffer = io.BytesIO(SAVED["xlsx"])
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", " " * 200_000)
    monkeypatch.setattr(limits, "MOST_UNPACKED_BYTES", 100_000)
    with pytest.raises(pc.CausalError, match="limit of 100,000 bytes when unpacked"):
        read(buffer.getvalue())
    monkeypatch.setattr(limits, "MOST_BYTES", 10)
    with pytest.raises(pc.CausalError, match="limit of 10 bytes"):
        read(CLEAN)


def test_frames_and_mappings_keep_their_values():
    frame = pd.DataFrame({"X": ["NA", "01"], "y": [1, 2]}, index=["a", "b"])
    pd.testing.assert_frame_equal(read_table(frame, ["X", "Y"]), frame[["X"]])
    assert not frame.attrs
    columns = {"X": torch.tensor([0.5, 1.0], requires_grad=True), "Y": range(2), "Z": None}
    assert read_table(columns, ["X", "Y"]).to_dict("list") == {"X": [0.5, 1.0], "Y": [0, 1]}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"X": [1], "Y": [1, 2]}, "'X' has 1 and 'Y' has 2"),
        ({"X": 1.0}, "'X' is 1.0"),
        (3, "not int"),
        ("no such.csv", "Cannot read no such.csv"),
        (".", "Cannot read"),
    ],
)
def test_a_bad_source_is_refused(source, message):
    with pytest.raises(pc.CausalError, match=message):
        read_table(source, ["X", "Y"])


def test_importing_loads_neither_pandas_nor_torch():
    code = "import sys, pyro_causal.tables; print({'pandas', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
