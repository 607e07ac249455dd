"""Nothing becomes a sample, a grid or a point of a curve on a guess, and rows with ids are joined by them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flmmar import DataWarning, from_table, read_curves

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X, Y = REFERENCE.iloc[:, 2:].to_numpy(), REFERENCE.y.to_numpy()
GRID = np.arange(900, 1251, 50)
LAB = REFERENCE[["id", "y"]]
IN_COLUMNS = pd.DataFrame(X.T, columns=REFERENCE.id.tolist())
LONG = REFERENCE.melt(["id", "y"], var_name="nm").astype({"nm": int}).sort_values(["id", "nm"])
pytestmark = pytest.mark.filterwarnings("error::flmmar.DataWarning")


def holds(data, X=X, y=Y, grid=None):
    np.testing.assert_array_equal(np.column_stack([data.y, data.X]), np.column_stack([y, X]))
    if grid is not None:
        np.testing.assert_allclose(data.grid, grid, atol=1e-9)


@pytest.fixture
def saved(tmp_path):
    def save(table, name="data.csv", **options):
        table.to_csv(tmp_path / name, **{"index": False} | options)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "name, responses, grid, note",
    [
        ("columns_row_index", "id_reference", GRID / 1000, "The grid is in column 2, 'wavelength'"),
        ("columns_no_grid", "id_reference", range(1, 9), "No column holds a grid"),
        ("mixed_decimals_curve", None, GRID, "The decimal mark is '.' in '1100', '1150'"),
        ("eigenvector_spectra", "eigenvector_properties", GRID, "24 of 24 curves to the responses by the row names"),
        ("long_units_row", None, GRID, "line 2"),
        ("long_two_numbered", None, range(8), ""),
    ],
)
def test_files_hold_the_reference_data(name, responses, grid, note):
    data = read_curves(INPUTS / f"{name}.csv", "y", responses=responses and INPUTS / f"{responses}.csv")
    holds(data, grid=grid)
    assert data.ids.tolist() == LAB.id.tolist() and note in " ".join(data.repairs.notes)


def test_analytes_are_never_interpolated_from_one_another():
    data = read_curves(INPUTS / "analytes.csv", "fat:protein", gaps="interpolate")
    assert np.isnan(data.y).sum(axis=0).tolist() == [3, 4, 2]
    holds(data.for_response("fat"))


@pytest.mark.parametrize("transpose", [None, True])
@pytest.mark.parametrize(
    "leading, grid",
    [
        ({"": range(1, 9), "x": GRID}, GRID),
        ({"Index": range(8), "Wavenumber": GRID[::-1]}, GRID[::-1]),
        ({"pixel": range(8), "nm": GRID, "cm-1": 1e7 / GRID}, GRID),
        ({"Unnamed: 0": range(8), "date": pd.date_range("1970-01-02", periods=8)}, range(1, 9)),
        ({"": range(8)}, range(8)),
        ({"": range(10, 18), "wavelength": GRID / 1000}, GRID / 1000),
        ({"X": range(1, 9), "band": GRID / 1000}, GRID / 1000),
        ({"": range(8), "position": (GRID / 1000) ** 3}, (GRID / 1000) ** 3),
        ({"depth": [0.5, 0.6, 0.8, 0.9, 1.0, 1.3, 1.4, 1.5]}, [0.5, 0.6, 0.8, 0.9, 1.0, 1.3, 1.4, 1.5]),
        ({}, range(1, 9)),
    ],
)
def test_only_curves_become_curves_in_a_table_of_columns(leading, grid, transpose, saved):
    path = saved(pd.concat([pd.DataFrame(leading), IN_COLUMNS], axis=1))
    holds(read_curves(path, "y", responses=saved(LAB[::-1], "lab.csv"), transpose=transpose), grid=grid)


def test_a_first_curve_that_only_rises_is_no_grid(saved):
    rising = X.cumsum(axis=1).round(4)
    for names in (LAB.id.tolist(), [*"abcdefghijklmnopqrstuvwx"]):
        holds(from_table(pd.DataFrame(rising.T, columns=names), "y", responses=LAB.assign(id=names)), X=rising)

    by_position = {"responses": saved(LAB[["y"]], "lab.csv", na_rep="NA"), "header": False, "transpose": True}
    holds(read_curves(saved(IN_COLUMNS, header=False), "y", **by_position))
    with_grid = pd.concat([pd.Series(GRID**1.1), IN_COLUMNS], axis=1)
    holds(read_curves(saved(with_grid, header=False), "y", **by_position), grid=GRID**1.1)


def test_a_row_of_responses_after_a_row_index(saved):
    table = REFERENCE.set_index("id").T.rename_axis("band").reset_index()
    holds(from_table(table.reset_index(), "y"), grid=GRID)
    holds(read_curves(saved(table, index=True), "y"), grid=GRID)


@pytest.mark.parametrize(
    "heading",
    ["code,0,1,1,1,2,2,2,3,3", ",,1,1,1,1,1,1,1,1", "cm-1,0,11.1,10.5,10,9.5,9.1,8.7,8.3,8"]
    + ["um,,0.9,0.95,1,1.05,1.1,1.15,1.2,1.25", "seconds,,0.1,0.1,0.1,0.1,0.2,0.2,0.2,0.2"],
)
def test_a_heading_that_could_be_a_sample_is_refused(heading, tmp_path):
    header, *rows = (INPUTS / "reference.csv").read_text().splitlines()
    (tmp_path / "data.csv").write_text("\n".join([header, heading, *rows]))
    with pytest.raises(ValueError, match=r"\(line 2\) look like a further heading"):
        read_curves(tmp_path / "data.csv", "y")

    (tmp_path / "data.csv").write_text("\n".join([header, *rows, heading]))
    assert len(read_curves(tmp_path / "data.csv", "y").X) == 25


def test_an_odd_first_row_and_a_repeated_header_are_named(saved):
    odd = pd.DataFrame([["gain", 0, *(20 + X[0])]], columns=REFERENCE.columns)
    with pytest.warns(DataWarning, match=r"\(line 2\) lie far"):
        read_curves(saved(pd.concat([odd, REFERENCE])), "y")

    curves = REFERENCE.drop(columns="y")
    header = pd.DataFrame([curves.columns], columns=curves.columns)
    with pytest.raises(ValueError, match=r"header is repeated in row 13 \(line 14\)"):
        read_curves(saved(pd.concat([curves[:12], header, curves[12:]])))


@pytest.mark.parametrize("units", [["", "", "nm", ""], ["", "%", "", ""], ["", "", "", "AU"], ["-", "%", "nm", "-"]])
def test_units_with_blanks_in_a_long_table(units, saved):
    holds(read_curves(saved(pd.concat([pd.DataFrame([units], columns=LONG.columns), LONG])), "y"), grid=GRID)


@pytest.mark.parametrize("columns", [["id", "y"], ["y"]])
def test_units_in_the_second_table(columns, saved):
    lab = pd.concat([pd.DataFrame({"id": [""], "y": ["%"]}), LAB])[columns]
    data = read_curves(saved(REFERENCE.drop(columns="y")), "y", responses=saved(lab, "lab.csv", na_rep="NA"))
    holds(data)
    assert "line 2" in data.repairs.notes[0]


def test_a_first_sample_with_text_is_no_row_of_units():
    lab = LAB.astype(object)
    lab.loc[0, "y"] = "n.d."
    with pytest.raises(ValueError, match="'n.d.' in row 0"):
        from_table(REFERENCE.drop(columns="y"), "y", responses=lab)


def test_laboratory_values_beside_an_unlabelled_curve(saved):
    table = pd.DataFrame(np.column_stack([np.linspace(55, 65, 24), X, Y]))
    with pytest.raises(ValueError, match="columns '1'.*curve='2:9'"):
        read_curves(saved(table, header=False), "10", header=False)
    with pytest.warns(DataWarning, match="curve='V1:V8'"):
        from_table(table.add_prefix("V"), "V9")

    with pytest.raises(ValueError, match="columns '9'.*curve='1:8'"):
        read_curves(saved(pd.DataFrame(X).assign(grade=[1, 2] * 12), header=False), header=False)

    # A sharp peak in the middle, or a smooth rise at the end, is part of the curve.
    points = np.arange(120)
    for shape in (50 * (points == 45), np.exp(points / 15)):
        curves = shape + np.random.default_rng(0).normal(size=(24, 120))
        assert read_curves(saved(pd.DataFrame(curves), header=False), header=False).X.shape == (24, 120)


@pytest.mark.parametrize("names", [("person", "Time (h)", "steps"), ("id", "minutes", "signal"), ("ID", "week", "z")])
@pytest.mark.parametrize("n_numbered", [2, 5])
def test_numbered_covariates_are_no_curve_in_a_long_table(names, n_numbered):
    table = LONG.rename(columns=dict(zip(["id", "nm", "value"], names, strict=True)))
    table = table.assign(**{f"grip{k}": np.repeat(X[:, k], 8) for k in range(n_numbered)})
    data = from_table(table, "y")
    holds(data, grid=GRID)
    assert data.extra.shape == (24, n_numbered)
    holds(from_table(table.assign(**dict.fromkeys("abcdefg", 1)), "y"), grid=GRID)


def test_long_tables_that_names_do_not_explain_are_questions():
    table = LONG.set_axis(["who", "y", "when", "what"], axis=1).assign(grip1=np.repeat(X[:, 0], 8), grip2=1)
    with pytest.raises(ValueError, match="give id=, time= and value="):
        from_table(table, "y")
    holds(from_table(table, "y", id="who", time="when", value="what"))


def with_commas(values, form="{}"):
    return ["" if np.isnan(value) else form.format(value).replace(".", ",") for value in values]


@pytest.mark.parametrize("sep", [";", "\t", ","])
@pytest.mark.parametrize("layout", ["wide", "long", "columns"])
def test_each_column_may_have_its_own_decimal_mark(layout, sep, saved):
    table = REFERENCE.assign(y=with_commas(Y), age=with_commas(X[:, 0]))
    if layout == "long":
        table = table.melt(["id", "y", "age"], var_name="t")
    elif layout == "columns":
        table = table.set_index("id").T.reset_index()
        table.iloc[1:9, 3] = with_commas(X[2])
    data = read_curves(saved(table, sep=sep), "y")
    holds(data)
    assert data.extra.age.tolist() == X[:, 0].tolist()


def test_three_decimals_under_the_other_mark_are_never_thousands_by_default(saved):
    path = saved(REFERENCE.assign(y=with_commas(Y, "{:.3f}")), sep=";")
    with pytest.raises(ValueError, match="'11,250' in 'y'.*decimal=',' if it marks decimals"):
        read_curves(path, "y")
    holds(read_curves(path, "y", decimal=","))
    holds(read_curves(path, "y", decimal="."), y=(1000 * Y).round())


NUMBERS = np.random.default_rng(0).choice(90_000, 30, replace=False) + 10_000


@pytest.mark.parametrize(
    "own, theirs, numbers",
    [("Probe", "LIMS", NUMBERS), ("Probe", "Probe", NUMBERS), ("Probe", "probe", np.arange(30) * 3)],
)
def test_whole_numbers_that_partly_agree_are_ids(own, theirs, numbers):
    curves = REFERENCE.iloc[:, 2:].assign(**{own: numbers[:24]})
    lab = pd.DataFrame({theirs: numbers[6:], "y": [*Y[6:], *range(6)]})[::-1].reset_index(drop=True)
    with pytest.warns(DataWarning, match=f"6 ids have a response but no curve.*'{numbers[24]}'"):
        data = from_table(curves, "y", responses=lab)
    holds(data, y=[*[np.nan] * 6, *Y[6:]])
    assert f"'{numbers[0]}'" in data.repairs.notes[0]

    lab[theirs] = [*numbers[:8], *range(200_000, 200_016)]
    with pytest.raises(ValueError, match="do not agree"):
        from_table(curves, "y", responses=lab)


def test_row_numbers_from_zero_are_not_joined_to_ids_from_one(saved):
    lab = saved(LAB.assign(id=range(1, 25)), "lab.csv")
    with pytest.raises(ValueError, match="only row numbers"):
        read_curves(saved(REFERENCE.iloc[:, 2:], index=True), "y", responses=lab)


def test_indexes_with_two_levels_or_replicates_are_ids():
    index = pd.MultiIndex.from_product([["a", "b", "c"], range(8)])
    holds(from_table(pd.DataFrame(X, index, GRID), "y", responses=pd.Series(Y, index)[::-1]))

    twice = np.repeat(LAB.id[:12].to_numpy(), 2)
    responses = pd.Series(np.repeat(Y[:12], 2), twice)
    holds(from_table(pd.DataFrame(X, twice, GRID), "y", responses=responses[::-1]), y=responses)


def test_one_unmatched_curve_is_named_in_the_singular():
    with warnings.catch_warnings(action="ignore"):
        notes = from_table(REFERENCE.drop(columns="y"), "y", responses=LAB[1:]).repairs.notes
    assert notes[0] == "1 curve has no row among the responses, and counts as missing: 'S00'."


def test_a_grid_among_the_curves_and_a_damaged_label_are_named():
    with pytest.raises(ValueError, match="'wavelength' looks like a grid"):
        from_table(IN_COLUMNS.assign(wavelength=GRID), "y", responses=LAB)
    with pytest.raises(ValueError, match="Column 3, in or beside the curve"):
        from_table(REFERENCE.rename(columns={"900": "#REF!"}), "y")


def test_a_covariate_that_is_labelled_like_the_curve_is_named():
    table = REFERENCE.set_index("y").drop(columns="id").add_prefix("X").assign(X1=np.linspace(55, 65, 24))
    with pytest.warns(DataWarning, match="'X1'.*curve='X900:X1250'"):
        from_table(table.reset_index(), "y")


def test_a_blank_first_sample_and_wide_digits_are_data():
    curves = np.vstack([np.zeros(8), X[1:] - 1])
    table = pd.DataFrame(curves, columns=GRID).assign(y=["\uff11\uff11\uff0e\uff12\uff15", *Y[1:]])
    holds(from_table(table, "y"), X=curves)
