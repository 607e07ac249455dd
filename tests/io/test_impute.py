"""`flmmar impute` changes the filled cells, adds its columns, and keeps all else."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from flmmar import ImputedRegressor, read_curves
from flmmar.cli import main

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X, Y = REFERENCE.iloc[:, 2:].to_numpy(), REFERENCE.y.to_numpy()
MODEL = ImputedRegressor().fit(X, Y)
COMPLETED = MODEL.impute(X, Y)


def impute(source, target, *options):
    arguments = ["impute", source, "--response", "y", "-o", target, *options]
    outcome = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome.output


def parts(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    marks=st.sampled_from([",.", ";,", "\t.", "|.", ",,", " ."]),
    encoding=st.sampled_from([("utf-8", ""), ("utf-8", "\ufeff"), ("utf-16-be", "\ufeff"), ("cp1252", "")]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Größe\n\n"]),
    last=st.booleans(),
    copies=st.sampled_from([1, 4]),
)
def test_a_text_file_differs_only_in_the_new_cells(tmp_path_factory, marks, encoding, ending, title, last, copies):
    table = pd.concat([REFERENCE] * copies, ignore_index=True)
    table["id"] = [f'Año "{k}", 007' for k in range(len(table))]
    text = encoding[1] + title + table.to_csv(sep=marks[0], decimal=marks[1], index=False, na_rep="NA")
    text = (text if last else text[:-1]).replace("\n", ending)
    source = tmp_path_factory.mktemp("saved") / "data.txt"
    source.write_bytes(text.encode(encoding[0]))
    impute(source, target := source.with_name("out.txt"))
    written, sep = target.read_bytes().decode(encoding[0]), re.escape(marks[0])
    filled = rf'(007"{sep})"?[\d.,]*?\d{{6}}"?({sep}[^\r\n]*){sep}TRUE'
    assert re.sub(rf"{sep}(FALSE|y_imputed)", "", re.sub(filled, r"\1NA\2", written)) == text
    curves = table.iloc[:, 2:]
    np.testing.assert_allclose(
        read_curves(target, "y").y, ImputedRegressor().fit(curves, table.y).impute(curves, table.y)
    )


def test_guarded_cells_are_counted_and_permissions_kept(tmp_path):
    source = Path(shutil.copy(INPUTS / "roundtrip_cp1252.csv", tmp_path))
    source.chmod(0o640)
    said = impute(source, target := tmp_path / "out.csv")
    count = target.read_bytes().count(b";'")
    assert count > 0 and f"{count} cell(s) that a spreadsheet would run" in said and b"'" not in source.read_bytes()
    assert target.stat().st_mode == source.stat().st_mode and "Größe".encode("cp1252") in target.read_bytes()


def test_a_workbook_differs_only_in_the_new_cells(tmp_path):
    impute(INPUTS / "roundtrip.xlsx", target := tmp_path / "out.xlsx")
    old, new = parts(INPUTS / "roundtrip.xlsx"), parts(target)
    assert list(old) == list(new) and [name for name in old if old[name] != new[name]] == ["xl/worksheets/sheet1.xml"]
    before, after = (openpyxl.load_workbook(path).active for path in (INPUTS / "roundtrip.xlsx", target))
    cells = [(cell, after[cell.coordinate]) for row in before.iter_rows() for cell in row]
    assert all(one.style_id == other.style_id for one, other in cells)
    changed = [one.coordinate for one, other in cells if (one.value, one.data_type) != (other.value, other.data_type)]
    assert changed == [f"G{row + 2}" for row in np.flatnonzero(np.isnan(Y))]
    assert [cell.value for cell in after["P"]] == ["y_imputed", *np.isnan(Y)]
    np.testing.assert_allclose(read_curves(target, "y").y, COMPLETED)


def test_formulas_keep_their_values_when_a_shared_one_is_filled(tmp_path):
    REFERENCE.assign(y=[np.nan, *Y[1:]]).fillna("#N/A").to_excel(source := tmp_path / "in.xlsx", index=False)
    content = parts(source)
    sheet = content["xl/worksheets/sheet1.xml"].decode()
    sheet = re.sub(r'(<c r="B2"[^>]*>)', r'\1<f t="shared" ref="B2:B3" si="0">VLOOKUP(A2,lab,2)</f>', sheet)
    content["xl/worksheets/sheet1.xml"] = re.sub(r'(<c r="B3"[^>]*>)', r'\1<f t="shared" si="0"/>', sheet)
    with zipfile.ZipFile(source, "w") as archive:
        for name, part in content.items():
            archive.writestr(name, part)
    assert "1 of the filled cells held formulas" in impute(source, target := tmp_path / "out.xlsx")
    assert openpyxl.load_workbook(target).active["B3"].value == "=VLOOKUP(A3,lab,2)"
    assert read_curves(target, "y").y[1] == Y[1]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("own_row", [True, False])
def test_curves_in_columns_get_new_rows(suffix, own_row, tmp_path):
    table = REFERENCE.set_index("id").T[0 if own_row else 1 :]
    (table.to_csv if suffix == ".csv" else table.to_excel)(source := tmp_path / f"in{suffix}")
    impute(
        source, target := tmp_path / f"out{suffix}", *(() if own_row else ("--responses", INPUTS / "id_reference.csv"))
    )
    written = (pd.read_csv if suffix == ".csv" else pd.read_excel)(target, index_col=0)
    np.testing.assert_allclose(written.loc["y"].astype(float), COMPLETED)
    assert [flag in ("TRUE", True) for flag in written.loc["y_imputed"]] == np.isnan(Y).tolist()


@pytest.mark.parametrize("name", ["spectra.mat", "folder", "two_sheets.xlsx"])
def test_other_sources_get_a_copy_that_holds_the_responses(name, tmp_path):
    (shutil.copytree if name == "folder" else shutil.copy)(INPUTS / name, tmp_path / name)
    options = ["--responses", str(INPUTS / "id_reference.csv")] * (name == "folder")
    CliRunner().invoke(main, ["impute", str(tmp_path / name), "--response", "y", *options], catch_exceptions=False)
    (target,) = tmp_path.glob("*_imputed.*")
    np.testing.assert_allclose((pd.read_excel if target.suffix == ".xlsx" else pd.read_csv)(target).y, COMPLETED)


def test_a_header_without_a_cell_above_the_row_names_stays_so(tmp_path):
    REFERENCE.set_index("id").to_csv(tmp_path / "r.txt", sep="\t", index_label=False)
    impute(tmp_path / "r.txt", tmp_path / "out.txt")
    assert pd.read_table(tmp_path / "out.txt").y_imputed.to_dict() == dict(zip(REFERENCE.id, np.isnan(Y), strict=True))


def test_ids_stay_text_in_a_new_workbook(tmp_path):
    REFERENCE.assign(id=["12.10", "1E5", *REFERENCE.id[2:]]).to_csv(tmp_path / "in.csv", index=False)
    impute(tmp_path / "in.csv", tmp_path / "out.xlsx")
    assert [cell.value for cell in openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"][1:3]] == ["12.10", "1E5"]


def test_intervals_and_values_beyond_the_observed(tmp_path):
    impute(INPUTS / "reference.csv", tmp_path / "out.csv", "--interval")
    written, missing = pd.read_csv(tmp_path / "out.csv"), np.isnan(Y)
    np.testing.assert_allclose(written[["y_lower", "y_upper"]][missing].T, MODEL.predict_interval(X[missing]))
    assert written.y_lower[~missing].isna().all()
    far = REFERENCE.copy()
    far.iloc[3, 2:] *= 10
    far.to_csv(tmp_path / "far.csv", index=False)
    assert re.search(r"outside the observed range, .*S03", impute(tmp_path / "far.csv", tmp_path / "far_out.csv"))


def test_output_survives_a_console_that_cannot_show_a_name(tmp_path):
    REFERENCE.assign(脂肪=1).to_csv(tmp_path / "in.csv", index=False)
    command = [
        sys.executable,
        "-c",
        "from flmmar.cli import main; main()",
        "impute",
        tmp_path / "in.csv",
        "--response",
        "y",
    ]
    assert b"\\u8102" in subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})


def test_new_rows_go_below_a_closing_comment(tmp_path):
    (tmp_path / "in.csv").write_text(REFERENCE.set_index("id").T.to_csv() + "# end of export\n")
    impute(tmp_path / "in.csv", tmp_path / "out.csv")
    comment, flags = (tmp_path / "out.csv").read_text().splitlines()[-2:]
    assert comment == "# end of export" and flags.startswith("y_imputed,FALSE")
