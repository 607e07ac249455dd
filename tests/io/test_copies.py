"""A copy of a file keeps all that it does not fill or add, or says beforehand what it cannot keep."""

import datetime
import io
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from flmmar import read_curves
from flmmar.io.reader import read_file
from flmmar.io.writing.edit_text import is_risky
from flmmar.io.writing.file_copy import default_output
from flmmar.io.writing.imputed_file import write_imputed
from flmmar.io.writing.predicted_file import write_columns

X = np.random.default_rng(0).normal(size=(6, 4)).round(3)
GRID = [900, 950, 1000, 1050]
Y = np.array([np.nan, np.nan, 3, 4, 5, 6])
COMPLETED = np.array([1.25, 2.5, 3, 4, 5, 6])
FLAGS = np.isnan(Y).tolist()
TABLE = pd.concat([pd.DataFrame({"id": list("abcdef"), "y": Y}), pd.DataFrame(X, columns=map(str, GRID))], axis=1)


def fill(source, suffix=None, completed=COMPLETED, **options):
    """Return the path of a filled copy, and what was said before it existed."""
    parsed, cells = read_file(source, **{"response": "y", "as_text": True} | options)
    output = source.with_name(f"copy{suffix}") if suffix else default_output(source, cells, parsed)
    said = []

    def announce(note):
        assert not output.exists()
        said.append(note)

    assert write_imputed(source, output, parsed, cells, completed, {}, announce) == []
    return output, " ".join(said)


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
@pytest.mark.parametrize("heading", ["{}ms", "{} ms", "{:+}", "{}ms (mean)"])
def test_signed_headings_and_notes_stay_as_they_are(heading, suffix, tmp_path):
    table = TABLE.set_axis(["id", "y", *map(heading.format, [-200, -100, 0, 100])], axis=1)
    table.insert(1, "note", ["+ve", "-20 °C", "-inf", "+44 20 7946", "--", "- see below"])
    table.to_csv(source := tmp_path / "in.csv", index=False)
    output, _ = fill(source, suffix)
    written = pd.read_csv(output, sep="," if suffix == ".csv" else "\t")
    pd.testing.assert_frame_equal(written, table.assign(y=COMPLETED, y_imputed=FLAGS))
    np.testing.assert_array_equal(read_curves(output, "y").grid, read_curves(source, "y").grid)


def test_formulas_are_guarded_and_their_lines_named(tmp_path):
    assert all(map(is_risky, ["=1+1", "\t=A1", "@SUM(A1)", "+SUM (A1)", "-2+3+cmd|' /C calc'!A0", "-1*LEN(A1)"]))
    TABLE.assign(id=["a", "=A1", *"cdef"]).to_csv(source := tmp_path / "in.csv", index=False)
    assert "in line(s) 3. An xlsx file" in fill(source)[1]
    pytest.importorskip("openpyxl")
    assert read_curves(fill(source, ".xlsx")[0], "y").ids[1] == "=A1"


def test_a_filled_cell_has_the_decimal_mark_of_its_column(tmp_path):
    TABLE.assign(y=["", "", "3,5", "4,5", "5,5", "6,5"]).to_csv(source := tmp_path / "in.csv", sep=";", index=False)
    output, _ = fill(source)
    assert "a;1,25;" in output.read_text()
    np.testing.assert_array_equal(read_curves(output, "y").y, [1.25, 2.5, 3.5, 4.5, 5.5, 6.5])


@pytest.mark.parametrize("joined", [False, True])
def test_several_responses_are_filled_in_one_copy(joined, tmp_path):
    table = TABLE.assign(state=["ill", "well", None, "ill", "well", "ill"])
    table[["id", "y", "state"]][::-1].to_csv(tmp_path / "lab.csv", index=False)
    table.drop(columns=["y", "state"] if joined else []).to_csv(source := tmp_path / "in.csv", index=False)
    states = np.array(["ill", "well", "well", "ill", "well", "ill"], dtype=object)
    options = {"response": ["y", "state"], "responses": tmp_path / "lab.csv" if joined else None}
    written = pd.read_csv(fill(source, completed={"y": COMPLETED, "state": states}, **options)[0])
    expected = table.assign(y=COMPLETED, state=states, y_imputed=FLAGS, state_imputed=table.state.isna())
    pd.testing.assert_frame_equal(written, expected, check_like=True, check_dtype=False)


def test_a_new_table_names_the_variables_that_it_leaves_out(tmp_path):
    savemat(source := tmp_path / "in.mat", {"X": X, "y": Y, "wavelength": GRID, "settings": np.arange(11.0)})
    output, said = fill(source)
    assert output.suffix == ".csv" and "'settings'" in said
    copy = read_curves(output, "y")
    np.testing.assert_array_equal(np.c_[copy.X, copy.y], np.c_[X, COMPLETED])
    with pytest.raises(ValueError, match="Cannot write a .mat file"):
        fill(source, ".mat")


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_a_statistical_table_gives_a_csv_file_and_names_its_labels(suffix, tmp_path):
    table = TABLE.rename(columns={str(point): f"nm{point}" for point in GRID})
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{suffix}")
    write(table, str(source := tmp_path / f"in.{suffix}"), column_labels={"y": "Fat in percent"})
    output, said = fill(source)
    assert "variable labels" in said
    pd.testing.assert_frame_equal(pd.read_csv(output), table.assign(y=COMPLETED, y_imputed=FLAGS))


class TestParquet:
    @pytest.fixture(autouse=True)
    def needs_pyarrow(self):
        pytest.importorskip("pyarrow")

    def rich_table(self):
        return (
            TABLE.astype({"y": "float32"})
            .set_axis(70001 + 7 * np.arange(6))
            .assign(
                tags=[["wet"] * (1 + k % 3) for k in range(6)],
                dose=pd.Categorical(["low", "high"] * 3, ["low", "medium", "high"], ordered=True),
                at=pd.date_range("2024-01-01", periods=6, tz="UTC"),
                code=pd.array([2**60 + 1, None, 3, 4, 5, 6], "Int64"),
            )
        )

    def test_every_column_keeps_its_values_and_type(self, tmp_path):
        self.rich_table().to_parquet(source := tmp_path / "in.parquet")
        output, said = fill(source)
        expected = pd.read_parquet(source).assign(y=COMPLETED.astype("float32"), y_imputed=FLAGS)
        pd.testing.assert_frame_equal(pd.read_parquet(output), expected, check_exact=True)
        assert not said

    def test_a_csv_copy_keeps_or_names_everything(self, tmp_path):
        self.rich_table().to_parquet(source := tmp_path / "in.parquet")
        output, said = fill(source, ".csv")
        text = output.read_text()
        assert "tags" in said + text and ("70001" in text or "index" in said) and str(2**60 + 1) in text

    @pytest.mark.parametrize(
        ("y", "completed", "changes_type"),
        [
            (pd.array(Y, "Int8"), COMPLETED, True),
            (pd.array(Y, "Int8"), np.arange(1, 7), False),
            (pd.array([None, None, True, False, True, False]), np.array([1, 0, 1, 0, 1, 0]), False),
            ([None, None, *(Decimal(f"{k}.00") for k in range(3, 7))], COMPLETED, False),
            (pd.Categorical([None, None, *"baba"], ["b", "a"], ordered=True), np.array(list("abbaba")), False),
        ],
    )
    def test_the_response_keeps_its_type_if_it_can(self, y, completed, changes_type, tmp_path):
        TABLE.assign(y=y).to_parquet(source := tmp_path / "in.parquet")
        output, said = fill(source, completed=completed)
        before, after = pd.read_parquet(source).y, pd.read_parquet(output).y
        assert after.tolist() == completed.tolist()
        assert (before.dtype != after.dtype) == ("changes from" in said) == changes_type

    def test_curves_in_a_column_of_lists_stay_there(self, tmp_path):
        pd.DataFrame({"y": Y, "spectrum": list(X)}).to_parquet(source := tmp_path / "in.parquet")
        written = pd.read_parquet(fill(source)[0])
        np.testing.assert_array_equal(np.c_[np.stack(written.spectrum), written.y], np.c_[X, COMPLETED])

    def test_numbers_as_headings_and_an_unread_column_of_the_same_name(self, tmp_path):
        pd.DataFrame(X, columns=GRID).to_parquet(source := tmp_path / "in.parquet")
        parsed, cells = read_file(source, as_text=True)
        write_columns(source, output := tmp_path / "out.parquet", parsed, cells, {"fat": COMPLETED})
        assert pd.read_parquet(output).fat.tolist() == COMPLETED.tolist()

        self.rich_table().rename(columns={"tags": "y_imputed"}).to_parquet(source)
        with pytest.raises(ValueError, match="already has a column"):
            fill(source)


class TestWorkbook:
    @pytest.fixture
    def sheet(self):
        sheet = pytest.importorskip("openpyxl").Workbook().active
        for row in [list(TABLE), *TABLE.astype(object).where(TABLE.notna(), None).to_numpy().tolist()]:
            sheet.append(row)
        return sheet

    @pytest.fixture
    def filled(self, sheet, tmp_path):
        def filled(respell=lambda xml: xml, **options):
            sheet.parent.save(plain := io.BytesIO())
            with zipfile.ZipFile(plain) as old, zipfile.ZipFile(tmp_path / "in.xlsx", "w") as new:
                for name in old.namelist():
                    new.writestr(name, respell(old.read(name)) if name.startswith("xl/") else old.read(name))
            output, said = fill(tmp_path / "in.xlsx", **options)
            np.testing.assert_array_equal(read_curves(output, "y").y, options.get("completed", COMPLETED))
            return pytest.importorskip("openpyxl").load_workbook(output).active, said

        return filled

    def add_table(self, sheet, reference):
        sheet.add_table(pytest.importorskip("openpyxl.worksheet.table").Table(displayName="Samples", ref=reference))

    @pytest.mark.parametrize(
        "respell",
        [
            lambda xml: xml,
            lambda xml: xml.replace(b'"', b"'"),
            lambda xml: xml.replace(b' r="', b'\n r = "').replace(b"</row>", b"</row ><!-- <row r='2'/> -->"),
        ],
    )
    def test_a_table_takes_in_the_flag_however_the_xml_is_spelled(self, sheet, filled, respell):
        self.add_table(sheet, "A1:F7")
        sheet.parent.create_sheet("sums")["A1"] = "=1+1"
        copy, said = filled(respell, sheet="Sheet")
        table = copy.tables["Samples"]
        assert (table.ref, table.autoFilter.ref, table.column_names) == ("A1:G7", "A1:G7", [*TABLE, "y_imputed"])
        assert [cell.value for cell in copy["G"]] == ["y_imputed", *FLAGS] and not said

    def test_a_filter_takes_in_the_flag(self, sheet, filled):
        sheet.auto_filter.ref = "A1:F7"
        assert filled()[0].auto_filter.ref == "A1:G7"

    def test_a_table_that_cannot_grow_is_named(self, sheet, filled):
        self.add_table(sheet, "A1:D7")
        copy, said = filled()
        assert copy.tables["Samples"].ref == "A1:D7" and "Table in A1:D7 cannot take in" in said

    @pytest.mark.parametrize("second", [1.25, 2.5])
    def test_a_merged_response_is_split_only_for_different_values(self, sheet, filled, second):
        sheet.merge_cells("B2:B3")
        copy, said = filled(completed=np.array([1.25, second, 3, 4, 5, 6]))
        assert ("B2:B3" in said) == (not copy.merged_cells.ranges) == (second != 1.25)

    def test_a_merged_cell_that_would_hide_a_value_is_refused(self, sheet, filled, tmp_path):
        sheet.merge_cells("A2:B2")
        with pytest.raises(ValueError, match="merged cell A2:B2 .* Unmerge it"):
            filled()
        assert [path.name for path in tmp_path.iterdir()] == ["in.xlsx"]

    def test_a_new_workbook_keeps_the_types_of_a_typed_file(self, sheet, tmp_path):
        pytest.importorskip("pyarrow")
        day = datetime.datetime(2024, 1, 31, 8)
        TABLE.assign(batch="1.10", day=day, dry=True).to_parquet(source := tmp_path / "in.parquet")
        copy = pytest.importorskip("openpyxl").load_workbook(fill(source, ".xlsx")[0]).active
        assert [(cell.value, cell.data_type) for cell in copy[2][-4:]] == [
            ("1.10", "s"),
            (day, "d"),
            *[(True, "b")] * 2,
        ]


NEW = {"fat": COMPLETED, "fat_upper": np.r_[np.inf, COMPLETED[1:] + 1], "outside": np.array(FLAGS)}
CURVES = TABLE.drop(columns="y")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
@pytest.mark.parametrize("layout", ["wide", "long", "columns"])
def test_predictions_are_added_in_every_layout(layout, suffix, tmp_path):
    pytest.importorskip({".csv": "csv", ".xlsx": "openpyxl", ".parquet": "pyarrow"}[suffix])
    table = {
        "wide": CURVES,
        "long": CURVES.melt("id", var_name="time"),
        "columns": CURVES.set_index("id").T.rename_axis(index="wavelength", columns=None).reset_index(),
    }[layout]
    kinds = {".csv": "csv", ".xlsx": "excel", ".parquet": "parquet"}
    getattr(table, f"to_{kinds[suffix]}")(source := tmp_path / f"in{suffix}", index=False)

    parsed, cells = read_file(source, as_text=True, transpose=layout == "columns")
    write_columns(source, output := default_output(source, cells, parsed, "predicted"), parsed, cells, NEW)
    written = getattr(pd, f"read_{kinds[output.suffix]}")(output)
    if layout == "columns" and output.suffix == suffix:
        written = written.replace({"TRUE": 1, "FALSE": 0}).set_index("wavelength").T.rename_axis("id").reset_index()
    elif layout != "columns":
        pd.testing.assert_frame_equal(written[list(table)], getattr(pd, f"read_{kinds[suffix]}")(source))
    expected = pd.DataFrame(NEW, CURVES.id).loc[written.id]
    np.testing.assert_array_equal(written[list(NEW)].astype(float), expected.astype(float))


def test_predictions_overwrite_no_column_and_skip_dropped_curves(tmp_path):
    table = CURVES.assign(Fat="mine")
    table.iloc[0, 2] = np.nan
    table.to_csv(source := tmp_path / "in.csv", index=False)
    parsed, cells = read_file(source, as_text=True, gaps="drop")
    with pytest.raises(ValueError, match="there are 5 curves"):
        write_columns(source, tmp_path / "out.csv", parsed, cells, NEW)

    kept = {name: values[1:] for name, values in NEW.items()}
    (note,) = write_columns(source, tmp_path / "out.csv", parsed, cells, kept)
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written) == [*table, "fat_2", "fat_upper_2", "outside_2"] and "'fat_2'" in note
    np.testing.assert_array_equal(written.fat_2, [np.nan, *COMPLETED[1:]])


def test_predictions_for_a_folder_have_a_row_for_each_file(tmp_path):
    source = Path(__file__).parents[1] / "inputs" / "folder"
    parsed, cells = read_file(source, as_text=True)
    write_columns(source, tmp_path / "out.csv", parsed, cells, {"fat": np.arange(24.0)})
    assert pd.read_csv(tmp_path / "out.csv").set_index("id").fat.to_dict() == dict(
        zip(parsed.dataset.ids, range(24), strict=True)
    )
