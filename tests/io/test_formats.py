"""A known table, written in each layout and format, is read back; what cannot be read is named."""

import bz2
import gzip
import io
import lzma
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from flmmar import DataWarning, datasets, from_table, linearity_test, read_curves
from flmmar.cli import main
from flmmar.io.formats import cells
from flmmar.io.reader import parse_file

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X, Y = REFERENCE.iloc[:, 2:].to_numpy(), REFERENCE.y.to_numpy()
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def holds(data, X=X, y=Y, grid=None):
    np.testing.assert_array_equal(np.column_stack([data.y, data.X]), np.column_stack([y, X]))
    assert grid is None or data.grid.tolist() == list(grid)


def refusal(*arguments):
    outcome = CliRunner().invoke(main, ["test", *map(str, arguments)], catch_exceptions=False)
    assert outcome.exit_code == 1 and outcome.stderr.count("\n") == 1 and outcome.stderr.strip().isprintable()
    return outcome.stderr


@pytest.mark.parametrize(
    "name, responses, note",
    [
        ("noid_spectra.csv", "noid_reference.csv", "by position"),
        (
            "blankid_spectra.csv",
            "blankid_reference.csv",
            "24 of 24 curves to the responses by the row names and 'Sample'",
        ),
        ("two_sheets.xlsx", None, "responses from 'lab'"),
        ("in_columns.csv", "id_reference.csv", "Each column"),
        ("in_columns.csv", "noid_reference.csv", "by position"),
        ("spectra.mat", None, "rows of 'X', with the grid from 'wavelengths'"),
        ("two_frames.RData", None, "responses from 'lab'"),
        ("matrix_column.rds", None, "rows of 'NIR', with the grid from its names"),
        ("folder", "id_reference.csv", "each of 24 files"),
    ],
)
def test_files_hold_the_reference_data(name, responses, note):
    data = read_curves(INPUTS / name, "y", responses=responses and INPUTS / responses)
    holds(data, grid=range(900, 1251, 50))
    assert note in " ".join(data.repairs.notes)


def _pair(folder, curves, lab, dialect):
    curves.to_csv(folder / "curves.csv", index=False, **dialect)
    lab.to_csv(folder / "lab.csv", index=False, **dialect)
    return folder / "curves.csv", {"responses": folder / "lab.csv"}


def by_id(folder, curves, lab, dialect):
    return _pair(folder, curves.rename(columns={"id": "Probe"}), lab.sample(frac=1, random_state=0), dialect)


def by_position(folder, curves, lab, dialect):
    return _pair(folder, curves.drop(columns="id"), lab[["y"]], dialect)


def in_columns(folder, curves, lab, dialect):
    return _pair(folder, curves.set_index("id").T.rename_axis("x").reset_index(), lab[::-1], dialect)


def in_columns_with_a_response_row(folder, curves, lab, dialect):
    curves.assign(y=lab.y).set_index("id").T.to_csv(folder / "curves.csv", **dialect)
    return folder / "curves.csv", {}


def long_with_a_second_file(folder, curves, lab, dialect):
    return _pair(folder, curves.melt("id", var_name="wavelength").infer_objects(), lab[::-1], dialect)


def without_a_header(folder, curves, lab, dialect):
    curves.assign(y=lab.y).to_csv(folder / "curves.csv", index=False, header=False, **dialect)
    return folder / "curves.csv", {"header": False, "response": str(curves.shape[1] + 1), "grid": curves.columns[1:]}


def two_sheets(folder, curves, lab, dialect):
    with pd.ExcelWriter(folder / "book.xlsx") as book:
        pd.DataFrame({"about": ["nothing"]}).to_excel(book, sheet_name="about")
        lab.assign(C13=1.5, C14=2.5)[::-1].to_excel(book, sheet_name="lab", index=False)
        curves.to_excel(book, sheet_name="scans", index=False, startrow=1)
    return folder / "book.xlsx", {}


def single_files(folder, curves, lab, dialect):
    for name, curve in curves.set_index("id").iterrows():
        points = curve.rename_axis("nm").reset_index().infer_objects().to_csv(index=False, **dialect)
        (folder / f"{name}.txt").write_text(f"Scans averaged: 32\n{points}End of data\n")
    lab.assign(Label=lab.Label.str.upper() + ".txt")[::-1].to_csv(folder / "reference.txt", index=False, **dialect)
    (folder / "README.md").write_text("Spectra")
    return folder, {}


def zipped_files(folder, curves, lab, dialect):
    (folder / "scans").mkdir()
    single_files(folder / "scans", curves, lab, dialect)
    return shutil.make_archive(folder / "all", "zip" if len(lab) % 2 else "gztar", folder, "scans"), {}


def zipped_pair(folder, curves, lab, dialect):
    (folder / "pair").mkdir()
    by_id(folder / "pair", curves, lab, dialect)
    return shutil.make_archive(folder / "all", "zip", folder / "pair"), {}


def compressed(folder, curves, lab, dialect):
    text = curves.assign(y=lab.y).to_csv(index=False, **dialect).encode()
    (folder / "curves").write_bytes([gzip, bz2, lzma][len(lab) % 3].compress(text))
    return folder / "curves", {}


def matlab(folder, curves, lab, dialect):
    matrix = curves.iloc[:, 1:].to_numpy()
    scans = {"data": matrix.T if len(lab) % 2 else matrix, "wl": curves.columns[1:].to_numpy(float)}
    content = {"scans": scans, "names": lab.Label.to_numpy(object), "y": lab.y.to_numpy(), "version": 2}
    savemat(folder / "all.mat", content, do_compression=len(lab) % 3 == 0)
    return folder / "all.mat", {}


def r_list(folder, curves, lab, dialect):
    if not hasattr(rdata, "write_rds"):
        pytest.skip("this rdata cannot write")
    scans = {"data": curves.iloc[:, 1:].to_numpy(), "argvals": curves.columns[1:].to_numpy(float)}
    rdata.write_rds(folder / "all.rds", {"scans": scans, "id": lab.Label.to_numpy(str), "y": lab.y.to_numpy()})
    return folder / "all.rds", {}


def parquet(folder, curves, lab, dialect):
    pytest.importorskip("pyarrow")
    curves.rename(columns=str).assign(y=lab.y).set_index("id").to_parquet(folder / "all.parquet")
    return folder / "all.parquet", {}


WRITERS = [by_id, by_position, in_columns, in_columns_with_a_response_row, long_with_a_second_file, without_a_header]
WRITERS += [two_sheets, single_files, zipped_files, zipped_pair, compressed, matlab, r_list, parquet]


@pytest.mark.parametrize("write", WRITERS)
@seeded
@given(
    n=st.sampled_from([7, 12, 30, 75]),
    m=st.sampled_from([6, 11, 90]),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,"]),
    step=st.sampled_from([2, -0.5]),
    seed=st.integers(0, 1000),
)
def test_what_is_written_is_read_back(tmp_path_factory, write, n, m, marks, step, seed):
    rng, grid = np.random.default_rng(seed), 900.0 + step * np.arange(m)
    values = rng.normal(size=(n, m)).cumsum(axis=1).round(6)
    y, ids = np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n).round(6)), [f"s{k}" for k in range(n)]
    curves = pd.concat([pd.DataFrame({"id": ids}), pd.DataFrame(values, columns=grid)], axis=1)
    lab, dialect = pd.DataFrame({"Label": ids, "y": y}), {"sep": marks[0], "decimal": marks[1]}
    if write in (in_columns_with_a_response_row, long_with_a_second_file):
        dialect["decimal"] = "."  # pandas writes a column of mixed types with points
    path, options = write(tmp_path_factory.mktemp("saved"), curves, lab, dialect)
    data = read_curves(path, **{"response": "y"} | options)
    np.testing.assert_array_equal(
        np.column_stack([data.y, data.X[:, data.grid.argsort()]]), np.c_[y, values[:, grid.argsort()]]
    )
    assert sorted(data.grid) == sorted(grid) and (write is by_position or list(data.ids) == ids)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("dialect", [",.", ";,", "\t.", " ."])
@pytest.mark.parametrize(
    "change",
    [
        lambda row, sep: row,
        lambda row, sep: row[:-1],
        lambda row, sep: [*row, "7"],
        lambda row, sep: [""] * len(row),
        lambda row, sep: [],
        lambda row, sep: [f'"a{sep}\nb"', *row[1:]],
        lambda row, sep: [f'"a{sep}b"', *row[1:]],
        *(
            lambda row, sep, cell=cell: [*row[:-1], cell]
            for cell in ("NA", ".", "1.250", '"1,250"', "<0.1", "1_0", "True", "-inf", "\u22121", "0x1", "1e", "1d2")
        ),
    ],
)
def test_a_large_file_is_read_as_if_cell_by_cell(change, dialect, long, tmp_path):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 4)), columns=["y", 850, 852, 854])
    table = table.rename_axis("id").reset_index()
    table = table.melt(["id", "y"], var_name="t") if long else table
    sep, decimal = dialect
    rows = [line.split(sep) for line in table.to_csv(sep=sep, decimal=decimal, index=False).splitlines()]
    rows[80] = change(rows[80], sep)
    (path := tmp_path / "data.csv").write_text("Title\n" + "".join(sep.join(row) + "\n" for row in rows))

    def outcome(read):
        try:
            data = read(path, "y", gaps="drop")
        except ValueError as error:
            return str(error)
        return data.X.tolist(), data.y.tolist(), list(data.ids), list(data.rows), data.repairs

    assert outcome(read_curves) == outcome(lambda *given, **options: parse_file(*given, **options)[0].dataset)


def test_replicate_scans_share_the_reference_value():
    data = read_curves(INPUTS / "replicates_spectra.csv", "y", responses=INPUTS / "id_reference.csv")
    assert linearity_test(data, rng=0).n_groups == 24


def test_a_join_says_what_it_did_not_match():
    lab = pd.DataFrame({"Label": [*REFERENCE.id[2:], "extra"], "y": [*Y[2:], 1]})
    with pytest.warns(DataWarning, match="1 id has a response but no curve.*'extra'"):
        data = from_table(REFERENCE.drop(columns="y"), "y", responses=lab)
    holds(data, y=[np.nan, np.nan, *Y[2:]])
    assert "'S00', 'S01'" in data.repairs.notes[0] and "22 of 24" in data.repairs.notes[1]


def test_doubtful_joins_are_questions():
    curves, lab = REFERENCE.drop(columns="y"), REFERENCE[["id", "y"]].rename(columns={"id": "Label"})
    for message, responses in {
        "do not agree": lab.assign(Label="T" + lab.Label),
        "several ways": lab.assign(neighbour=np.roll(lab.Label, 1)),
        "24 curves but 23 rows": lab[["y"]][1:].reset_index(drop=True),
        "repeat 'S00'": pd.concat([lab, lab[:1].assign(y=0)]),
    }.items():
        with pytest.raises(ValueError, match=message):
            from_table(curves, "y", responses=responses)
    holds(from_table(curves, "y", responses=lab.assign(neighbour=np.roll(lab.Label, 1)), responses_id="label"))


def test_row_numbers_and_batches_are_not_taken_for_ids(tmp_path):
    curves = REFERENCE.drop(columns="y").rename(columns={"id": "Probe"}).assign(batch=np.arange(24) % 3 + 1)
    curves.to_csv(tmp_path / "curves.csv")
    REFERENCE[["id", "y"]][::-1].reset_index(drop=True).assign(no=range(1, 25)).to_csv(tmp_path / "lab.csv")
    holds(read_curves(tmp_path / "curves.csv", "y", responses=tmp_path / "lab.csv"))


@pytest.mark.parametrize("table", [REFERENCE, REFERENCE.set_index("id"), REFERENCE.set_index("id").rename_axis(None)])
def test_frames_are_joined_by_their_index(table):
    curves = table.iloc[:, -8:]
    holds(from_table(curves, "y", responses=table.y[::-1]))
    holds(from_table(curves.T, "y", responses=table.y[::-1]))
    holds(from_table(table.iloc[:, -9:].T, "y"))


def test_an_empty_line_among_single_responses_is_a_missing_one(tmp_path):
    (tmp_path / "y.txt").write_text("y\n" + "".join(f"{one}\n".replace("nan", "").replace(".", ",") for one in Y))
    holds(read_curves(INPUTS / "noid_spectra.csv", "y", responses=tmp_path / "y.txt"))


def test_a_missing_header_is_named_and_never_costs_a_row(tmp_path):
    assert "--no-header" in refusal(INPUTS / "headerless.csv", "--response", "y")
    holds(read_curves(INPUTS / "headerless.csv", "1", header=False))
    REFERENCE.drop(columns="y").to_csv(tmp_path / "bare.csv", header=False, index=False)
    with pytest.raises(ValueError, match="no header.*header=False"):
        read_curves(tmp_path / "bare.csv", "y", responses=INPUTS / "id_reference.csv")
    holds(read_curves(tmp_path / "bare.csv", "y", responses=INPUTS / "id_reference.csv", header=False))


def test_sheet_reaches_the_second_file(tmp_path):
    with pd.ExcelWriter(tmp_path / "lab.xlsx") as book:
        for name, sign in (("old", -1), ("new", 1)):
            REFERENCE[["id"]].assign(y=sign * Y).to_excel(book, sheet_name=name, index=False)
    options = {"path": INPUTS / "blankid_spectra.csv", "response": "y", "responses": tmp_path / "lab.xlsx"}
    holds(read_curves(**options, sheet="new"))
    holds(read_curves(**options, responses_sheet="old"), y=-Y)
    with pytest.raises(ValueError, match="'old', 'new' with responses_sheet="):
        read_curves(**options)


@pytest.mark.parametrize("cell, message", [("#DIV/0!", "'#DIV/0!' in row 1"), ("=1+1", "no stored value")])
def test_a_workbooks_errors_are_not_missing_values(cell, message, tmp_path):
    book = openpyxl.Workbook()
    for row in (["y", 850, 852], [cell, 1, 2], [1, 3, 4]):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match=message):
        read_curves(tmp_path / "book.xlsx", "y")


def test_matlab_matrices_of_responses_and_rival_curves(tmp_path):
    savemat(tmp_path / "corn.mat", {"m5": X, "mp6": 2 * X, "props": np.c_[-Y, Y]})
    with pytest.raises(ValueError, match="'m5', 'mp6'. Choose one with curve='m5'"):
        read_curves(tmp_path / "corn.mat", "props_2")
    holds(read_curves(tmp_path / "corn.mat", "props_2", curve="mp6"), X=2 * X)


@pytest.mark.parametrize(
    "name, response, fetch",
    [("tecator.rda", "fat", datasets.fetch_tecator), ("NIRsoil.RData", "CEC", datasets.fetch_nirsoil)],
)
def test_public_r_files_are_read_as_they_come(name, response, fetch, data_file):
    data, known = read_curves(data_file(name), response), fetch()
    holds(data, known.X, known.y, known.grid)


@pytest.mark.parametrize(
    "start, kind",
    [(b"\n\n\xfe\xfe", "OPUS"), (b"\x00K\x01", "SPC"), (b"\xd0\xcf\x11\xe0", "xls")]
    + [(b"MATLAB 7.3", "MATLAB 7.3.*(-v7|'matlab' extra)")]
    + [(b"\x89HDF", "HDF5"), (b"\x01\x02", "binary file"), (b"PAR1", "[Pp]arquet"), (b"MATLAB 5.0", "MATLAB")]
    + [(b"\x1f\x8b", "damaged"), (b"PK\x03\x04", "damaged"), (b"RDX2\n", "R data")],
)
def test_other_files_are_named_and_never_shown(start, kind, tmp_path):
    (tmp_path / "file").write_bytes(start + np.random.default_rng(0).bytes(3000))
    with pytest.raises((ValueError, ImportError), match=kind):
        read_curves(tmp_path / "file", "y")
    assert refusal(tmp_path / "file", "--response", "y").isascii()


def test_archives_are_held_to_the_limit_once_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 100_000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", "0," * 100_000)
    savemat(matlab := io.BytesIO(), {"X": np.zeros((200, 200))}, do_compression=True)
    for content in (packed.getvalue(), matlab.getvalue(), gzip.compress(bytes(200_000))):
        (tmp_path / "file").write_bytes(content)
        assert len(content) < 5000 and "limit" in refusal(tmp_path / "file", "--response", "y")


def test_running_out_of_memory_is_explained(monkeypatch):
    def exhausted(*arguments, **options):
        raise MemoryError

    monkeypatch.setattr(Path, "read_bytes", exhausted)
    with pytest.raises(MemoryError, match="not enough memory to read .*reference.csv"):
        read_curves(INPUTS / "reference.csv", "y")
    assert "not enough memory" in refusal(INPUTS / "reference.csv", "--response", "y")


@pytest.mark.parametrize(
    "text", ["id,y,1,2\na,1,2,3\nb,1,,3\n", "y\t1\t2\n1,234\t2\t3\n", "a,b,y\n1,2,3\n", "id,y,1,2\na,1,2,3\nb,x,5,2\n"]
)
def test_remedies_are_flags_in_the_shell_and_keywords_in_python(text, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    message = refusal(tmp_path / "data.csv", "--response", "y")
    assert "--" in message and "=" not in message and "read_curves" not in message
    with pytest.raises(ValueError, match="=") as error:
        read_curves(tmp_path / "data.csv", "y")
    assert "--" not in str(error.value)


DAYS = pd.date_range("2024-01-01", periods=24)


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%Y%m%d", "%d-%b-%Y"])
def test_dates_are_joined_however_they_are_spelled(form):
    curves = REFERENCE.iloc[:, 2:].assign(date=DAYS.strftime("%F"))
    holds(from_table(curves, "y", responses=pd.DataFrame({"Datum": DAYS[::-1].strftime(form), "y": Y[::-1]})))


@pytest.mark.parametrize(
    "own, theirs, message",
    [
        ({"year": range(1991, 2015)}, {"year": range(2011, 2035)}, "do not agree"),
        ({"id": REFERENCE.id}, {"Probe": range(24, 0, -1)}, "do not agree"),
        ({"id": range(1, 25), "Probe": REFERENCE.id}, {"id": range(1, 25), "Probe": [*REFERENCE.id[::-1]]}, "several"),
        (
            {"Nr": range(1, 25), "Probe": range(701, 725)},
            {"Nr": range(1, 25), "LIMS-ID": range(724, 700, -1)},
            "several",
        ),
    ],
)
def test_ids_that_contradict_the_rows_order_are_never_ignored(own, theirs, message):
    with pytest.raises(ValueError, match=message):
        from_table(REFERENCE.iloc[:, 2:].assign(**own), "y", responses=pd.DataFrame(theirs).assign(y=Y))


@pytest.mark.parametrize("form", ["{}.{}", "{}_{}", "{} rep{}", "{}/scan{}"])
def test_numbered_replicates_share_their_samples_response(form):
    scans = pd.concat([REFERENCE.assign(id=[form.format(one, k) for one in REFERENCE.id]) for k in (0, 1)])
    data = from_table(scans.drop(columns="y").reset_index(drop=True), "y", responses=REFERENCE[["id", "y"]])
    holds(data, np.tile(X, (2, 1)), np.tile(Y, 2))
    assert linearity_test(data, rng=0).n_groups == 24


def test_a_series_indexed_by_a_datasets_ids_is_matched_by_them():
    data, shuffled = from_table(REFERENCE, "y"), REFERENCE.set_index("id").sample(frac=1, random_state=0)
    found = linearity_test([data, shuffled.iloc[:, 1:] ** 2], shuffled.y, covariates=shuffled["900"] ** 3, rng=0)
    assert found.statistic == pytest.approx(linearity_test([X, X**2], Y, covariates=X[:, 0] ** 3, rng=0).statistic)


def test_a_running_number_is_no_point_of_a_curve_without_a_header(tmp_path):
    REFERENCE.assign(id=range(1, 25)).to_csv(tmp_path / "bare.csv", header=False, index=False)
    holds(read_curves(tmp_path / "bare.csv", "2", header=False))


@pytest.mark.parametrize("text, message", [("##YFACTOR=0.5\n1,2\n2,3\n", "JCAMP"), ("1,900,2\n2,902,3\n", "3 cells")])
def test_single_files_that_hold_more_than_two_plain_columns_are_named(text, message, tmp_path):
    for name in ("a", "b", "c", "README"):
        (tmp_path / f"{name}.txt").write_text("About" if name == "README" else text)
    with pytest.raises(ValueError, match=f"'a.txt'.*{message}"):
        read_curves(tmp_path, "y", responses=INPUTS / "id_reference.csv")


def test_a_lone_suffix_is_a_sample_of_its_own():
    curves = REFERENCE.drop(columns="y").assign(id=[*REFERENCE.id[:-1], "S00b"])
    holds(from_table(curves, "y", responses=REFERENCE[["id", "y"]][:-1]), y=[*Y[:-1], np.nan])


def test_matlab_structure_arrays_and_parquet_columns_of_curves(tmp_path):
    pytest.importorskip("pyarrow")
    records = np.array(list(zip(X, Y, strict=True)), dtype=[("spectrum", object), ("y", object)])
    savemat(tmp_path / "scans.mat", {"scans": records, "nm": np.arange(8) + 900})
    pd.DataFrame({"y": Y, "spectrum": list(X), "nm": [np.arange(8) + 900] * 24}).to_parquet(tmp_path / "scans.parquet")
    for name in ("scans.mat", "scans.parquet"):
        holds(read_curves(tmp_path / name, "y"), grid=range(900, 908))


def test_a_remark_among_the_responses_does_not_make_their_row_the_header(tmp_path):
    REFERENCE.assign(y=[*Y[:5], "<0.1", *Y[6:]]).set_index("id").T.to_csv(tmp_path / "data.csv")
    with pytest.raises(ValueError, match="'<0.1'"):
        read_curves(tmp_path / "data.csv", "y")


def test_a_table_may_be_copied_from_markdown(tmp_path):
    (tmp_path / "data.csv").write_text(f"```csv\n{REFERENCE.to_csv(index=False)}```\n")
    holds(read_curves(tmp_path / "data.csv", "y"))


def test_the_response_row_after_a_row_index_is_no_header(tmp_path):
    REFERENCE.set_index("id").T.rename_axis("band").reset_index().to_csv(tmp_path / "data.csv")
    holds(read_curves(tmp_path / "data.csv", "y"))
