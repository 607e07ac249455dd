"""Files as people save them, and the command line."""

import csv
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from flmmar import ImputedRegressor, linearity_test, read_curves
from flmmar.cli import main
from flmmar.io.formats import cells
from flmmar.support.runtime import running_once

rng = np.random.default_rng(0)
X = rng.normal(size=(20, 5)).cumsum(axis=1).round(4)
Y = np.where(np.arange(20) % 5 == 1, np.nan, X[:, 2] + rng.normal(size=20)).round(4)
WIDE = pd.DataFrame({"id": [f"Año {i}" for i in range(20)], "age": np.arange(20) ** 2, "fat": Y}).join(
    pd.DataFrame(X, columns=["850", "852.5", "855", "860", "870"])
)
LONG = WIDE.melt(["id", "age", "fat"], var_name="t")


@pytest.fixture
def file(tmp_path):
    WIDE.to_csv(tmp_path / "data.csv", index=False)
    return tmp_path / "data.csv"


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    long=st.booleans(),
    marks=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), (",", ","), ("|", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    missing=st.sampled_from(["", "NA", "N/A", "NaN", ".", "#N/A", "-999"]),
    title=st.sampled_from(["", "Lab export, March 2024\n\n"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    trailing=st.booleans(),
    row_names=st.booleans(),
    response=st.sampled_from(["fat", " FAT "]),
    scale=st.sampled_from([1, 1e-7, 1e6]),
)
def test_what_is_written_is_read_back(
    tmp_path_factory, long, marks, encoding, missing, title, ending, trailing, row_names, response, scale
):
    table = WIDE.assign(**dict(zip(WIDE.columns[3:], scale * X.T, strict=True)))
    if long:
        table = table.melt(["id", "age", "fat"], var_name="t").astype({"t": float})
    text = table.rename(columns={"fat": response}).to_csv(
        sep=marks[0], decimal=marks[1], na_rep=missing, index=row_names
    )
    path = tmp_path_factory.mktemp("saved") / "data.csv"
    path.write_bytes(
        (title + "".join(line + marks[0] * trailing + ending for line in text.splitlines())).encode(encoding)
    )
    data = read_curves(path, response="fat", na_values=[-999])
    np.testing.assert_array_equal(data.X, scale * X)
    np.testing.assert_array_equal(data.y, Y)
    assert data.grid.tolist() == [850, 852.5, 855, 860, 870] and data.ids.tolist() == WIDE.id.tolist()
    assert data.extra.age.tolist() == WIDE.age.tolist()


@pytest.mark.parametrize("table", [WIDE, LONG], ids=["wide", "long"])
def test_workbooks_with_a_title_and_another_sheet(table, tmp_path):
    with pd.ExcelWriter(tmp_path / "data.xlsx") as writer:
        pd.DataFrame({"notes": ["none"]}).to_excel(writer, sheet_name="about")
        table.to_excel(writer, sheet_name="data", index=False, startrow=2, startcol=1)
        writer.sheets["data"]["A1"] = "Results"
    data = read_curves(tmp_path / "data.xlsx", "fat")
    np.testing.assert_array_equal(np.column_stack([data.y, data.X]), np.column_stack([Y, X]))


def test_a_workbooks_numbers_are_not_read_by_the_marks_of_its_text(tmp_path):
    book = openpyxl.Workbook()
    for row in (["y", 850, 852], ["0,5", 1.234, 2.345], [1.125, "3,5", 4]):
        book.active.append(row)
    book.save(tmp_path / "mixed.xlsx")
    data = read_curves(tmp_path / "mixed.xlsx", "y")
    assert data.y.tolist() == [0.5, 1.125] and data.X.tolist() == [[1.234, 2.345], [3.5, 4]]


def test_responses_are_joined_by_id(tmp_path):
    curves, responses = tmp_path / "curves.csv", tmp_path / "responses.csv"
    WIDE.drop(columns="fat").to_csv(curves, index=False)
    WIDE[["fat", "id"]].dropna()[::-1].to_csv(responses, sep=";", decimal=",", index=False)
    data = read_curves(curves, "fat", responses=responses)
    np.testing.assert_array_equal(data.y, Y)
    assert "4 curves have no row" in data.repairs.notes[0]
    responses.write_text("id,fat\nnobody,1\n")
    with pytest.raises(ValueError, match="'nobody' have a response but no curve"):
        read_curves(curves, "fat", responses=responses)


@pytest.mark.parametrize(
    "message, text",
    [
        (r"'<0.1' in row 2 \(line 3\)", "id,y,1,2\na,1,2,3\nb,<0.1,3,4\n"),
        ("no column 'y'.*'fat'", "id,fat,1,2\na,1,2,3\n"),
        ("2 columns are named", "y,y,1,2\n1,1,2,3\n"),
        ("repeated points", "y,1,2,2\n1,1,2,3\n"),
        ("gaps.*'b'", "id,y,1,2\na,1,2,3\nb,1,,3\n"),
        ("Line 3 has 5 cells", "id,y,1,2\na,1,2,3\nb,1,5,2,3\n"),
        ("marks a summary", "id,y,1,2\na,1,2,3\nTotal,1,2,3\n"),
        ("thousands mark", "y\t1\t2\n1,234\t2\t3\n"),
        ("decimal mark ','.*mixed", "y;1;2\n1;0,5;1\n2;0.25;1\n"),
        ("repeated: '\\(a, 1\\)'", "id,t,value,y\na,1,2,3\na,1,4,3\n"),
        ("holds no table", ""),
    ],
)
def test_doubtful_files_name_the_cause(message, text, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_curves(tmp_path / "data.csv", "y")
    failed = cli("test", tmp_path / "data.csv", "--response", "y")
    assert failed.exit_code == 1 and not failed.stdout and failed.stderr.count("\n") == 1


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as huge:
        huge.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 500 MB"):
        read_curves(tmp_path / "huge.csv", "y")


def test_the_command_gives_the_librarys_result(file, tmp_path):
    options = ["test", file, "--response", "fat", "--seed", 3, "--resamples", 99, "--multiplier", "webb"]
    report = json.loads(cli(*options, "--covariate", "AGE", "--json", "--plot", tmp_path / "one.png").stdout)
    with running_once():  # as a command does, which spares it loading the kernels
        expected = linearity_test(WIDE.iloc[:, 3:], Y, covariates=WIDE.age, multiplier="webb", n_resamples=99, rng=3)
    assert [report[key] for key in ("statistic", "pvalue", "n", "n_observed")] == [
        expected.statistic,
        expected.pvalue,
        20,
        16,
    ]
    assert (tmp_path / "one.png").read_bytes().startswith(b"\x89PNG")
    text = cli(*options, "--estimator", "all", "--plot", tmp_path / "six.pdf").stdout
    assert "'850' to '870'" in text and "Left out: 'id', 'age'" in text and "ipw_lasso" in text


def test_the_weather_file_needs_no_option(data_file):
    report = json.loads(cli("test", data_file("aemet.csv"), "--response", "sunny_days", "--json").stdout)
    assert (report["n"], report["n_observed"], len(report["curve_columns"])) == (73, 60, 365)


@pytest.mark.parametrize("table", [WIDE, LONG], ids=["wide", "long"])
def test_impute_fills_flags_and_keeps_the_rest(table, tmp_path):
    dialect = {"sep": ";", "decimal": ","} if table is WIDE else {}
    table.to_csv(tmp_path / "in.csv", index=False, **dialect)
    assert cli("impute", tmp_path / "in.csv", "--response", "fat").exit_code == 0
    written = pd.read_csv(tmp_path / "in_imputed.csv", **dialect)
    curves = WIDE.iloc[:, 3:]
    np.testing.assert_allclose(written.fat[:20], ImputedRegressor().fit(curves, Y).impute(curves, Y))
    assert written.fat_imputed.tolist() == table.fat.isna().tolist() and written.id.tolist() == table.id.tolist()


def test_impute_never_overwrites_its_input(file, tmp_path):
    before, link, other = file.read_bytes(), tmp_path / "link.csv", tmp_path / "other.csv"
    link.symlink_to(file)
    other.write_text("mine")
    for options in (["-o", file, "--force"], ["-o", link, "--force"], ["-o", other]):
        assert cli("impute", file, "--response", "fat", *options).exit_code == 1
    assert file.read_bytes() == before and other.read_text() == "mine"


def test_impute_writes_formulas_as_text(file, tmp_path):
    WIDE.assign(id=["=1+1", "@x", "-3", "007", *WIDE.id[4:]]).to_csv(file, index=False)
    for name in ("out.csv", "out.xlsx"):
        cli("impute", file, "--response", "fat", "-o", tmp_path / name)
    rows = list(csv.reader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines()))
    assert [row[0] for row in rows[1:5]] == ["'=1+1", "'@x", "-3", "007"]
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert [(sheet[cell].value, sheet[cell].data_type) for cell in ("A2", "A5", "B3")] == [
        ("=1+1", "s"),
        ("007", "s"),
        (1, "n"),
    ]


def test_help_loads_no_numerical_library():
    code = "import sys, flmmar.cli; flmmar.cli.main(['test', '--help'], standalone_mode=False);"
    code += "print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split()[-1] == "False"


def test_plugins_are_listed():
    assert ["statistic", "adaptive", "flmmar"] in map(str.split, cli("plugins").stdout.splitlines())
