"""MATLAB, R, Parquet, SPSS, Stata and SAS files keep their names, labels and levels, and are joined by name."""

import datetime
import struct
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from scipy.io import savemat

from flmmar import DataWarning, read_curves
from flmmar.io.formats.detection import read_cells

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X, Y, IDS = REFERENCE.iloc[:, 2:].to_numpy(), REFERENCE.y.to_numpy(), REFERENCE.id.to_numpy(object)
WIDE = REFERENCE.rename(columns=lambda name: f"nm{name}" if name.isdigit() else name)
ORDER = np.random.default_rng(0).permutation(24)


def holds(data, y=Y):
    np.testing.assert_array_equal(np.column_stack([data.y, data.X]), np.column_stack([y, X]))


# R's serialisation, written out, since rdata writes few kinds of object.
def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(word):
    return ints(0x40009, len(word)) + word.encode()


def pairs(members):
    return b"".join(ints(0x402, 1) + text(name) + value for name, value in members.items()) + ints(254)


def vector(values, **attributes):
    first = values[0]
    if isinstance(first, bytes):
        kind, body = 19, b"".join(values)
    elif isinstance(first, str):
        kind, body = 16, b"".join(map(text, values))
    else:
        kind, dtype = (14, ">f8") if isinstance(first, float) else (13, ">i4")
        body = np.asarray(values).astype(dtype).tobytes()
    marks = {name.strip("_").replace("_", "."): vector(value) for name, value in attributes.items()}
    return ints(kind | 0x200 * bool(marks), len(values)) + body + (pairs(marks) if marks else b"")


def matrix(values, names):
    return vector(values.ravel("F"), dim=values.shape, dimnames=[vector(names), ints(254)])


def frame(columns, row_names=(-(2**31), -24)):
    names, values = zip(*columns, strict=True)
    return vector(values, names=names, class_=["data.frame"], row_names=row_names)


def rda(folder, **objects):
    (folder / "data.rda").write_bytes(b"RDX2\nX\n" + ints(2, 0x40201, 0x20300) + pairs(objects))
    return folder / "data.rda"


CURVE_COLUMNS = [(name, vector(column.to_numpy())) for name, column in WIDE.iloc[:, 2:].items()]


@pytest.mark.parametrize("ids", [IDS, np.array([str(k) for k in range(1, 25)], object)])
@pytest.mark.parametrize("in_a_list", [False, True])
def test_r_names_are_joined_whatever_their_order(ids, in_a_list, tmp_path):
    objects = {"X": matrix(X, ids), "y": vector(Y[ORDER], names=ids[ORDER])}
    objects["site"] = vector([f"site {k // 2}" for k in range(24)][::-1], names=ids[::-1])
    if in_a_list:
        objects = {"all": vector(list(objects.values()), names=list(objects))}
    data = read_curves(rda(tmp_path, **objects), "y")
    holds(data)
    assert list(data.extra["site"]) == [f"site {k // 2}" for k in range(24)]


@pytest.mark.parametrize("n_kept", [24, 20, 8])  # with 8, as many responses as grid points
def test_a_partial_match_of_r_names_is_reported(n_kept, tmp_path):
    kept = ORDER[:n_kept]
    names = ["typo", *IDS[kept[1:]]]
    with pytest.warns(DataWarning, match="have no value.*have no curve.*'typo'"):
        data = read_curves(rda(tmp_path, X=matrix(X, IDS), y=vector(Y[kept], names=names)), "y")
    holds(data, np.where(np.isin(np.arange(24), kept[1:]), Y, np.nan))


def test_r_names_that_cannot_be_joined_are_refused_and_the_advice_works(tmp_path):
    for names, message in {tuple("x" + IDS): "do not agree", ("S01", *IDS[1:]): "repeats 'S01'"}.items():
        with pytest.raises(ValueError, match=message):
            read_curves(rda(tmp_path, X=matrix(X, IDS), y=vector(Y, names=names)), "y")
    holds(read_curves(rda(tmp_path, X=matrix(X, IDS), y=vector(Y)), "y"))
    holds(read_curves(rda(tmp_path, X=matrix(X, IDS + " 1980"), y=vector(Y, names=IDS)), "y"))


def test_the_public_weather_file_whose_names_are_spelt_differently(data_file):
    data = read_curves(data_file("aemet.rda"), "altitude", curve="temp")
    assert data.X.shape == (73, 365) and data.y[0] == 58 and data.ids[0].startswith("A CORU")


def test_matrices_on_different_grids_are_not_stacked(tmp_path):
    parts = {"a": {"data": X[:15], "nm": np.arange(8) + 900}, "b": {"data": X[15:], "nm": np.arange(8) + 901}}
    savemat(tmp_path / "parts.mat", parts)
    with pytest.raises(ValueError, match="grids differ"):
        read_curves(tmp_path / "parts.mat", None, curve="a,b")
    np.testing.assert_array_equal(read_curves(tmp_path / "parts.mat", None, curve="b").grid, parts["b"]["nm"])


def test_integer_row_names_join_two_r_frames(tmp_path):
    numbers = 100 + 3 * np.arange(24)
    lab = frame([("y", vector(Y[ORDER]))], numbers[ORDER])
    holds(read_curves(rda(tmp_path, scans=frame(CURVE_COLUMNS, numbers), lab=lab), "y"))


def test_r_columns_of_one_name_are_both_kept(tmp_path):
    twice = [("id", vector(IDS)), ("id", vector(IDS)), ("fat", vector(X[:, 0])), ("fat", vector(X[:, 1]))]
    path = rda(tmp_path, d=frame([("y", vector(Y)), *twice, *CURVE_COLUMNS]))
    np.testing.assert_array_equal(read_cells(path).table["fat"], X[:, :2])
    assert list(read_curves(path, "y").ids) == list(IDS)
    with pytest.raises(ValueError, match="2 columns are named 'fat'"):
        read_curves(path, "fat")


def test_r_formulas_and_functions_are_passed_over(tmp_path):
    marks = pairs({"class": vector(["formula"]), ".Environment": ints(253)})
    formula = ints(0x306) + marks + ints(1) + text("~") + ints(2, 1) + text("a") + ints(254)
    function = ints(0x403, 253, 254, 254)
    model = vector([formula, function], names=["terms", "link"])
    path = rda(tmp_path, f=formula, X=matrix(X, IDS), g=function, y=vector(Y), model=model)
    rdata.parser.parse_file(path)
    holds(read_curves(path, "y"))
    assert set(read_cells(path, ["y"]).omitted) == {"f", "g", "terms", "link"}


STATE = pd.Categorical(np.where(np.isnan(Y), None, np.where(Y > 10, "diseased", "healthy")), ["healthy", "diseased"])


def test_an_r_factor_keeps_its_levels_and_its_names(tmp_path):
    codes = np.where(STATE.codes < 0, -(2**31), STATE.codes.astype(int) + 1)
    factor = vector(codes[ORDER], levels=["healthy", "diseased"], class_=["factor"], names=IDS[ORDER])
    data = read_curves(rda(tmp_path, X=matrix(X, IDS), state=factor), "state")
    assert data.levels == ("healthy", "diseased") and pd.Categorical(data.y, data.levels).equals(STATE)


@pytest.mark.parametrize("as_lists", [False, True])
def test_a_parquet_dictionary_keeps_its_order(as_lists, tmp_path):
    pytest.importorskip("pyarrow")
    table = pd.DataFrame({"spectrum": list(X), "tags": [["a"] * k for k in range(24)]}) if as_lists else WIDE
    dose = pd.Categorical(["high", "low"] * 12, ["low", "medium", "high"])
    table.assign(state=STATE, dose=dose).to_parquet(tmp_path / "data.parquet")
    data = read_curves(tmp_path / "data.parquet", "state")
    assert data.levels == ("healthy", "diseased") and list(data.extra["dose"].cat.categories) == list(dose.categories)
    assert read_cells(tmp_path / "data.parquet", ["state"]).omitted == ("tags",) * as_lists


def test_two_matrices_are_stacked_as_the_error_advises(tmp_path):
    options = {"response": "y", "responses": INPUTS / "id_reference.csv"}
    with pytest.raises(ValueError, match="Stack them with curve='boys,girls'"):
        read_curves(INPUTS / "two_matrices.rda", **options)
    data = read_curves(INPUTS / "two_matrices.rda", curve="boys,girls", **options)
    holds(data)
    assert (
        list(data.grid) == list(range(900, 1251, 50)) and list(data.extra["matrix"]) == ["boys"] * 10 + ["girls"] * 14
    )

    savemat(tmp_path / "parts.mat", {"train": X[:15], "test": X[15:], "y": Y})
    with pytest.raises(ValueError, match="Stack them with curve='train,test'"):
        read_curves(tmp_path / "parts.mat", "y")
    holds(read_curves(tmp_path / "parts.mat", "y", curve=["train", "test"]))


def test_the_labels_of_a_struct_name_its_columns_and_numbers_still_do():
    data = read_curves(INPUTS / "struct.mat", "y")
    holds(data)
    assert list(data.grid) == list(range(900, 1251, 50)) and list(data.ids) == list(IDS) and "water" in data.extra
    holds(read_curves(INPUTS / "struct.mat", "properties_1"))


@pytest.mark.parametrize("ids", [IDS, 700.0 + np.arange(24)])
@pytest.mark.parametrize("n_kept", [24, 21])
def test_structs_are_joined_by_their_ids(ids, n_kept, tmp_path, recwarn):
    kept = ORDER[:n_kept]
    lab = {"id": ids[kept], "data": np.c_[Y, -Y][kept], "colheaders": np.array(["y", "minus"], object)}
    savemat(tmp_path / "data.mat", {"lab": lab, "scans": {"id": ids, "X": X}})
    holds(read_curves(tmp_path / "data.mat", "y"), np.where(np.isin(np.arange(24), kept), Y, np.nan))
    assert any("have no value" in str(warning.message) for warning in recwarn) == (n_kept < 24)


def test_matlab_73_with_labels_and_an_object(tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    pytest.importorskip("pymatreader")

    def store(group, name, values, kind="double"):
        if kind == "char":
            values = np.array([[ord(letter) for letter in row] for row in values], "u2")
        group[name] = np.atleast_2d(values).T  # MATLAB's order
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)
        return group[name]

    with h5py.File(path := tmp_path / "data.mat", "w", userblock_size=512) as file:
        store(file, "X", X)
        store(file, "nm", np.arange(900.0, 1251, 50))
        store(file, "note", np.array([0xDD000000, 2, 1, 1, 1, 1], "u4"), "string").attrs["MATLAB_object_decode"] = 3
        store(lab := file.create_group("lab"), "data", np.c_[-Y, Y])
        references = [store(file.require_group("#refs#"), name, [name], "char").ref for name in ("water", "fat")]
        store(lab, "label", np.array(references, h5py.ref_dtype), "cell")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")

    data = read_curves(path, "fat")
    holds(data)
    assert data.grid[0] == 900 and list(data.extra) == ["water"]
    monkeypatch.setitem(sys.modules, "pymatreader", None)
    with pytest.raises(ImportError, match=r"MATLAB 7.3.*flmmar\[matlab\]"):
        read_curves(path, "fat")


@pytest.mark.parametrize("writer", ["sav", "por", "dta", "xport"])
def test_the_tables_of_statistical_programs(writer, tmp_path, monkeypatch):
    getattr(pytest.importorskip("pyreadstat"), f"write_{writer}")(WIDE.rename(columns=str.upper), tmp_path / "data")
    data = read_curves(tmp_path / "data", "y")
    np.testing.assert_allclose(np.c_[data.y, data.X], np.c_[Y, X], rtol=1e-12)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"flmmar\[readstat\]"):
        read_curves(tmp_path / "data", "y")


def test_spss_labels_are_levels_and_its_missing_codes_are_missing(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    table = WIDE.assign(y=np.nan_to_num(Y, nan=-99), state=np.where(STATE.codes < 0, 9, STATE.codes + 1.0))
    labels = {"state": {2: "diseased", 1: "healthy", 9: "refused"}, "y": {-99: "lost"}, "pain": {1: "none", 4: "bad"}}
    missing = {"y": [{"lo": -100, "hi": -90}], "state": [9]}
    path = tmp_path / "data.sav"
    pyreadstat.write_sav(
        table.assign(pain=[1.0, 2, 3, 4] * 6), path, variable_value_labels=labels, missing_ranges=missing
    )

    holds(read_curves(path, "y", encoding="utf-8"))
    data = read_curves(path, "state")
    assert data.levels == ("healthy", "diseased") and pd.Categorical(data.y, data.levels).equals(STATE)
    assert list(data.extra["pain"]) == [1, 2, 3, 4] * 6


@pytest.mark.parametrize("version", [114, 118])
def test_stata_files_written_by_pandas(version, tmp_path):
    pytest.importorskip("pyreadstat")
    WIDE.assign(state=STATE).to_stata(tmp_path / "data.dta", version=version, write_index=False)
    holds(read_curves(tmp_path / "data.dta", "y"))
    assert read_curves(tmp_path / "data.dta", "state").levels == ("healthy", "diseased")


def long_rds(path, times):
    """Three curves of four points."""
    columns = [vector(np.repeat(list("abc"), 4).tolist()), times, vector(np.arange(12.0).tolist())]
    columns.append(vector(np.repeat([1.0, 2.0, 4.0], 4).tolist()))
    frame = vector(columns, names=["id", "time", "value", "y"], class_=["data.frame"], row_names=list(range(1, 13)))
    path.write_bytes(b"X\n" + ints(2, 0x40000, 0x20300) + frame)
    return path


def test_r_times_keep_their_zone(tmp_path):
    days = ("2024-01-10", "2024-07-10", "2024-11-20")  # with and without summer time
    stamps = [pd.Timestamp(f"{day} {hour}:00", tz="America/New_York") for day in days for hour in (8, 9, 10, 11)]
    seconds = [stamp.timestamp() for stamp in stamps]
    path = long_rds(tmp_path / "a.rds", vector(seconds, class_=["POSIXct", "POSIXt"], tzone=["America/New_York"]))
    assert list(map(str, read_cells(path).table["time"])) == list(map(str, stamps))
    assert list(read_curves(path, "y", align="clock").grid) == [8, 9, 10, 11]
    np.testing.assert_allclose(read_curves(path, "y", align="start").grid, np.arange(4) / 24, atol=1e-9)

    long_rds(path, vector(seconds, class_=["POSIXct", "POSIXt"], tzone=[""]))
    with pytest.warns(DataWarning, match="UTC"):
        assert list(read_curves(path, "y", align="clock", gaps="interpolate").grid) == [12, 13, 14, 15, 16]


@pytest.mark.parametrize(
    "attributes, second, grid",
    [
        ({"class_": ["Date"]}, pd.Timestamp("1970-01-02") + pd.Timedelta(days=1799), [0, 1800, 3600, 5400]),
        ({"class_": ["difftime"], "units": ["mins"]}, 1800, [0, 1800, 3600, 5400]),
        ({"class_": ["hms", "difftime"], "units": ["secs"]}, datetime.time(0, 30), [0, 0.5, 1, 1.5]),
    ],
)
def test_r_dates_and_durations(attributes, second, grid, tmp_path):
    path = long_rds(tmp_path / "a.rds", vector([0.0, 1800.0, 3600.0, 5400.0] * 3, **attributes))
    assert read_cells(path).table["time"].iloc[1] == second
    np.testing.assert_allclose(read_curves(path, "y").grid, grid)


@pytest.mark.parametrize(
    "kind, display, count, expected",
    [
        ("dta", "%tcDDmonCCYY_HH:MM", 90_000_000, pd.Timestamp("1960-01-02 01:00")),
        ("dta", "%tcHH:MM:SS", 90_000_000, pd.Timestamp("1960-01-02 01:00")),
        ("dta", "%tdnn/dd/CCYY", 366, pd.Timestamp("1961-01-01")),
        ("dta", "%tq", 5, pd.Timestamp("1961-04-01")),
        ("sav", "MOYR8", 141_428 * 86_400, pd.Timestamp("1970-01-01")),
        ("sav", "DTIME12", 90_000, pd.Timedelta(hours=25)),
        ("sav", "TIME8", 3600, datetime.time(1)),
        ("xport", "MONYY7.", 366, pd.Timestamp("1961-01-01")),
        ("xport", "TIME8.", 90_000, pd.Timedelta(hours=25)),
    ],
)
def test_dates_in_spss_stata_and_sas(kind, display, count, expected, tmp_path):
    write = getattr(pytest.importorskip("pyreadstat"), f"write_{kind}")
    write(pd.DataFrame({"t": [count, np.nan], "y": [1.0, 2.0]}), tmp_path / "a", variable_format={"t": display})
    first, second = read_cells(tmp_path / "a").table["t"]
    assert first == expected and pd.isna(second)


@pytest.mark.parametrize("name", ["Protein", "Ycal"])
def test_the_label_of_a_matlab_structure_with_one_column(name, tmp_path):
    label = np.empty((2, 2), object)
    label[0, 0], label[0, 1], label[1, 0], label[1, 1] = IDS.astype(str), "samplename", "Protein", ""
    savemat(tmp_path / "a.mat", {"X": X, "Ycal": {"data": Y[:, None], "label": label}})
    holds(read_curves(tmp_path / "a.mat", name))


def test_a_wide_r_frame_with_row_names_gives_no_warning(tmp_path):
    columns = [vector([1.0, 2.0, 4.0 + k]) for k in range(151)]
    names = ["y", *(f"X{900 + k}" for k in range(150))]
    frame = vector(columns, names=names, class_=["data.frame"], row_names=list("abc"))
    (tmp_path / "a.rds").write_bytes(b"X\n" + ints(2, 0x40000, 0x20300) + frame)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.PerformanceWarning)
        assert list(read_curves(tmp_path / "a.rds", "y").ids) == list("abc")


def test_an_r_duration_as_the_response(tmp_path):
    columns = [vector([1.0, 2.0, 4.0], class_=["difftime"], units=["days"])] + [vector([1.0, 5.0, 2.0])] * 3
    frame = vector(columns, names=["y", "X900", "X902", "X904"], class_=["data.frame"], row_names=list("abc"))
    (tmp_path / "a.rds").write_bytes(b"X\n" + ints(2, 0x40000, 0x20300) + frame)
    assert list(read_curves(tmp_path / "a.rds", "y").y) == [1, 2, 4]
