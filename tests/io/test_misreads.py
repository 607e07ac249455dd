"""Layouts that are easy to misread give the right curves and grid, or a question."""

import datetime
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from flmmar import FPCA, ImputedRegressor, from_table, linearity_test, plots, read_curves
from flmmar.cli import main

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X, Y = REFERENCE.iloc[:, 2:].to_numpy(), REFERENCE.y.to_numpy()
EVEN = np.linspace(0, 1, 8)


def scaled(grid):
    return (grid - grid[0]) / (grid[-1] - grid[0])


def labelled(labels):
    return REFERENCE.set_axis(["id", "y", *labels], axis=1)


@pytest.mark.parametrize(
    "name",
    ["long_numbered_covariates", "digit_in_prefix", "co2_years", "space_thousands", "two_header_rows"]
    + ["yyyymmdd_long", "hhmm", "overnight"],
)
def test_files_hold_the_reference_data(name):
    data = read_curves(INPUTS / f"{name}.csv", "y")
    np.testing.assert_array_equal(np.column_stack([data.y, data.X]), np.column_stack([Y, X]))
    years = np.array([1960, 1970, 1980, 1990, 1995, 2000, 2001, 2002])
    np.testing.assert_allclose(scaled(data.grid), scaled(years) if name == "co2_years" else EVEN)
    assert name != "yyyymmdd_long" or data.grid.tolist() == read_curves(INPUTS / "iso_long.csv", "y").grid.tolist()


FORMS = {
    "15min": ["%H:%M", "%H%M", "%I:%M %p", "%H:%M:%S", "%H:%M UTC", "%H:%M+01:00", "t_%H:%M", "%Y%m%d%H%M"]
    + ["%H.%M", "%H%M%S", "%Hh%M", "%Y%m%d_%H%M"],
    "h": ["%H:%M", "h%H", "%H", "%Y%m%d%H", "%I%p", "%Y-%m-%dT%H:%M:%SZ"],
    "D": ["%Y%m%d", "%Y%j", "%j", "%m%d", "%b%d", "%d %B", "%d-%b-%y", "%d%b%Y", "%a", "%A", "tmax_%Y%m%d"]
    + ["%y%m%d", "%d%m%Y", "%d%m%y", "%m%d%Y", "%d.%m", "%d%m"],
    "7D": ["%G-W%V"],
}


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    form=st.sampled_from([(step, form) for step, forms in FORMS.items() for form in forms]),
    start=st.sampled_from(["2022-12-28 21:00", "2022-12-31 23:15", "2023-02-25 08:30", "2023-06-11 11:00"]),
    long=st.booleans(),
)
def test_calendar_labels_give_an_even_grid_in_column_order(form, start, long):
    size = 7 if form[1] in ("%a", "%A") else 8
    table = REFERENCE.iloc[:, : 2 + size].set_axis(
        ["id", "y", *pd.date_range(start, periods=size, freq=form[0]).strftime(form[1])], axis=1
    )
    data = from_table(table.melt(["id", "y"], var_name="t") if long else table, "y")
    np.testing.assert_array_equal(data.X, X[:, :size])
    np.testing.assert_allclose(scaled(data.grid), np.linspace(0, 1, size), atol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-09", periods=8, freq="MS").strftime(form)
        for form in ("%b", "%B", "%m", "%Y%m", "%b-%y", "%b %Y", "%Y.%m", "%y.%m", "%YM%m", "%m/%Y", "tmax_%b")
    ]
    + [
        [f"{2000 + i // 4}Q{i % 4 + 1}" for i in range(8)],
        [f"Q{i % 4 + 1} {2000 + i // 4}" for i in range(8)],
        pd.to_timedelta(np.arange(8) * 6, unit="h"),
        [str(datetime.timedelta(hours=6 * i)) for i in range(8)],
        [f"{20 + 2 * i}:00" for i in range(8)],
        pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Madrid"),
        pd.date_range("2024-10-26 22:00", periods=8, freq="h", tz="Europe/Madrid").astype(str),
        [f"{900 + 50 * i:,}.5" for i in range(8)],
        [f"{900 + 50 * i:,} nm".replace(",", "\u202f") for i in range(8)],
        [f"{(12 + 3 * i) % 24:02}Z" for i in range(8)],
        [f"pm2.5_{i}" for i in range(8)],
        ["0 min", "30 min", "1 h", "90 min", "2 h", "2.5 h", "3 h", "210 min"],
        ["800 nm", "900 nm", *(f"{1 + i / 10:.1f} µm" for i in range(6))],
    ],
    ids=lambda labels: str(labels[-1]),
)
@pytest.mark.parametrize("long", [False, True])
def test_other_labels_give_an_even_grid(labels, long):
    data = from_table(labelled(labels).melt(["id", "y"], var_name="t") if long else labelled(labels), "y")
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_allclose(scaled(data.grid), EVEN, atol=0.01)


@pytest.mark.parametrize(
    "grid", [[400, 410, 420, 450, 500, 520, 1000, 1030], [1, 2, 3, 5, 8, 12, 24, 48], [8, 1, 7, 2, 6, 3, 5, 4]]
)
def test_plain_numbers_stay_what_they_are(grid):
    assert from_table(labelled(grid), "y").grid.tolist() == grid


def test_named_time_zones_are_refused_not_ignored():
    with pytest.raises(ValueError, match="offset"):
        from_table(
            labelled(pd.date_range("2024-03-30 22:00", periods=8, freq="h", tz="Europe/Madrid").strftime("%F %R %Z")),
            "y",
        )


def test_a_grid_as_long_as_the_frame_is_wide_takes_every_column():
    table = labelled(["a1", "a2", "a3", "b1", "b2", "b3", "blue", "red"])
    assert linearity_test(table.iloc[:, 2:], Y, grid=EVEN, rng=0).pvalue == linearity_test(X, Y, rng=0).pvalue
    np.testing.assert_array_equal(from_table(table, "y", grid=EVEN).X, X)


def test_doubtful_curves_are_questions():
    with pytest.raises(ValueError, match="'bio1', 'bio12' are labelled like a curve"):
        from_table(labelled(list("abcdefgh")).assign(bio1=1.0, bio12=2.0), "y")
    long = pd.read_csv(INPUTS / "long_numbered_covariates.csv")
    with pytest.raises(ValueError, match="could be long"):
        from_table(long.assign(PC1=long.time), "y")
    visits = REFERENCE.assign(id=np.arange(24) // 2, date=np.arange(24) % 2, temperature=20.0)
    np.testing.assert_array_equal(from_table(visits, "y").X, X)


@pytest.mark.parametrize(
    "heading", [",%," + "AU," * 8, "text,float," + "float," * 8, "channel,," + "1,2,3,4,5,6,7,8", ",%" + "," * 8]
)
def test_further_headings_are_named_and_copied(heading, tmp_path):
    header, *rows = (INPUTS / "reference.csv").read_text().splitlines()
    (tmp_path / "data.csv").write_text("\n".join([header, heading, *rows]))
    data = read_curves(tmp_path / "data.csv", "y")
    np.testing.assert_array_equal(data.X, X)
    assert "line 2" in data.repairs.notes[0]
    CliRunner().invoke(main, ["impute", str(tmp_path / "data.csv"), "--response", "y"], catch_exceptions=False)
    written = (tmp_path / "data_imputed.csv").read_text().splitlines()
    assert len(written) == 26 and written[1].startswith(heading.rstrip(","))


def test_summaries_are_refused_and_their_namesakes_are_not(tmp_path):
    with pytest.raises(ValueError, match="'Mean' in row 25 .* and 'SD' in row 26"):
        read_curves(INPUTS / "mean_sd_rows.csv", "y")
    for label, values in (("Max", X.max(axis=0)), ("", X.mean(axis=0))):
        with pytest.raises(ValueError, match="marks a summary"):
            from_table(pd.DataFrame([*REFERENCE.to_numpy(), [label, np.nan, *values]], columns=REFERENCE.columns), "y")
    assert len(from_table(REFERENCE.assign(id=[*REFERENCE.id[:-2], "Max", "SD"]), "y").X) == 24


def test_a_hole_carries_no_weight_and_is_not_drawn(data):
    grid = np.r_[np.linspace(1400, 1700, 100), np.linspace(2700, 3000, 101)]
    result = linearity_test(data.X, data.y, grid=grid, rng=0)
    model = result.estimator
    integrals = [np.trapezoid((data.X * model.slope_)[:, part], grid[part]) for part in (slice(100), slice(100, None))]
    np.testing.assert_allclose(model.predict(data.X), model.intercept_ + sum(integrals))
    assert "1700 to 2700" in result.summary()
    for ax in (plots.plot_curves(result), plots.plot_slopes(result, level=0.9)):
        assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [100]
    plt.close("all")


def test_xarray_coordinates_count_as_labels(data):
    curves = xr.DataArray(data.X, coords={"sample": np.arange(60), "nm": 850 + 200 * data.grid**2})
    response = xr.DataArray(data.y, coords={"sample": np.arange(60)})[::-1]
    model, expected = (
        ImputedRegressor().fit(curves, response),
        ImputedRegressor(grid=curves.nm.values).fit(data.X, data.y),
    )
    np.testing.assert_allclose(model.predict(curves[:, ::-1]), expected.predict(data.X))
    np.testing.assert_allclose(model.predict(curves[3]), expected.predict(data.X[3]))


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_a_merged_response_counts_for_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Batch 7"], list(REFERENCE), *([f"S{i // 3}", i // 3, *X[i]] for i in range(24))]:
        book.active.append(row)
    for cells in ["A1:J1", *(f"{column}{top}:{column}{top + 2}" for column in "AB" for top in range(3, 27, 3))]:
        book.active.merge_cells(cells)
    book.save(tmp_path / "merged.xlsx")
    data = read_curves(tmp_path / "merged.xlsx", "y")
    assert data.y.tolist() == [i // 3 for i in range(24)] and linearity_test(data).n_groups == 8


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "labels", [list("abcdefgh"), [f"temp_{i}" for i in range(1, 9)], "nov dec jan feb mar apr may jun".split()]
)
@pytest.mark.parametrize("kind, method", [(ImputedRegressor, "predict"), (FPCA, "transform")])
def test_new_columns_are_matched_by_name_or_refused(labels, kind, method):
    frame = pd.DataFrame(X, columns=labels)
    model = kind().fit(frame, Y)
    apply = getattr(model, method)
    assert model.feature_names_in_.tolist() == labels
    np.testing.assert_allclose(apply(frame.iloc[:, [3, 0, 7, 1, 5, 2, 6, 4]].assign(other=1)), apply(X))
    with pytest.raises(ValueError, match="other columns|another grid"):
        apply(frame.set_axis([f"wind_{i}" for i in range(1, 9)], axis=1))
    assert not hasattr(model.fit(X, Y), "feature_names_in_")


@pytest.mark.parametrize("times", [range(24), [f"{hour:02}:00" for hour in range(24)], [*range(12, 24), *range(12)]])
def test_one_curves_gap_or_late_row_does_not_turn_a_long_table(times):
    table = pd.DataFrame({"id": np.repeat(range(30), 24), "time": [*times] * 30, "value": [*range(24)] * 30, "y": 1.0})
    for changed in (table[1:], pd.concat([table[1:], table[:1]])):
        assert (from_table(changed, "y", gaps="drop").X == np.arange(24)).all()


def test_channels_are_not_months():
    channels = [*range(9, 13), *range(1, 5)]
    assert from_table(labelled([f"ch{k}" for k in channels]), "y").grid.tolist() == channels


def test_a_sample_that_counts_up_is_no_heading():
    table = REFERENCE.copy()
    table.iloc[0, 1:] = [np.nan, *range(1, 9)]
    assert len(from_table(table, "y").X) == 24


def test_summaries_in_a_frames_index_are_refused():
    frame = REFERENCE.set_index("id")
    for summary in (frame.describe(), frame.agg(["std"]), frame.agg(["mean"]).set_axis(["Mean (n=24)"])):
        for read in (from_table, linearity_test):
            with pytest.raises(ValueError, match="marks a summary"):
                read(pd.concat([frame, summary]), "y")


def test_labels_that_count_from_zero_are_still_a_grid():
    model = ImputedRegressor(grid=np.arange(8)[::-1]).fit(X, Y)
    ascending = pd.DataFrame(X[:, ::-1], columns=[f"{hour} h" for hour in range(8)])
    np.testing.assert_allclose(model.predict(ascending), model.predict(X))


def test_a_night_sorted_by_the_clock_or_shuffled_is_still_one_night():
    long = labelled([f"{(21 + hour) % 24:02}:00" for hour in range(8)]).melt(["id", "y"], var_name="time")
    for table in (long.sort_values(["id", "time"]), long.sample(frac=1, random_state=0).sort_values("id")):
        np.testing.assert_array_equal(from_table(table, "y").X, X)


def test_subtotals_in_the_middle_are_refused_and_namesakes_are_not():
    subtotal = pd.DataFrame([["Mean A", np.nan, *X[:12].mean(axis=0).round(4)]], columns=REFERENCE.columns)
    with pytest.raises(ValueError, match="'Mean A' in row 12 marks a summary"):
        from_table(pd.concat([REFERENCE[:12], subtotal, REFERENCE[12:]], ignore_index=True), "y")
    assert len(from_table(REFERENCE.assign(id=[f"mean of plot {k}" for k in range(24)]), "y").X) == 24


def test_wavelengths_under_counted_labels_are_the_grid():
    grid = [900, 910, 930, 960, 1000, 1050, 1110, 1180]
    table = labelled([f"V{k}" for k in range(1, 9)])
    data = from_table(pd.concat([pd.DataFrame([["nm", np.nan, *grid]], columns=table.columns), table]), "y")
    assert data.grid.tolist() == grid and len(data.X) == 24


def test_xarray_coordinates_need_not_be_indexes():
    names = REFERENCE.id.to_numpy(str)
    curves = xr.DataArray(X, {"name": ("row", names), "nm": ("band", EVEN**2)}, ("row", "band"))
    model = ImputedRegressor().fit(curves, xr.DataArray(Y, {"name": ("row", names)}, "row")[::-1])
    np.testing.assert_allclose(model.slope_, ImputedRegressor(grid=EVEN**2).fit(X, Y).slope_)


@pytest.mark.parametrize("unit", ["\u00b5m", "\u03bcm", "um"])
def test_micrometres_are_not_clock_times(unit):
    grid = [8.3, 8.45, 9.0, 9.15]
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 4)), columns=[f"{t} {unit}" for t in grid])
    assert from_table(table.assign(y=range(6)), "y").grid.tolist() == grid


def test_a_column_labelled_zero_can_hold_the_responses_ids():
    curves = pd.DataFrame(np.random.default_rng(0).normal(size=(3, 4)), columns=[850, 852, 854, 856])
    responses = pd.DataFrame({0: list("cab"), "y": [3.0, 1.0, 2.0]})
    data = from_table(curves.assign(id=list("abc")), "y", responses=responses, responses_id=0)
    assert data.y.tolist() == [1, 2, 3]


def test_options_for_text_are_refused_for_binary_files(tmp_path):

    savemat(tmp_path / "data.mat", {"X": np.random.default_rng(0).random((8, 20))})
    with pytest.raises(ValueError, match="decimal= applies only"):
        read_curves(tmp_path / "data.mat", decimal=",")

    folder = tmp_path / "scans"
    folder.mkdir()
    for name in "ab":
        lines = [f"##TITLE={name}", "##JCAMP-DX=4.24", "##NPOINTS=3", "##XYPOINTS=(XY..XY)", "1, 5", "2, 6", "3, 8"]
        (folder / f"{name}.jdx").write_text("\n".join([*lines, "##END="]))
    assert read_curves(folder, encoding="utf-8").X.tolist() == [[5, 6, 8]] * 2
    for option in ("sep", "decimal"):
        with pytest.raises(ValueError, match=f"{option}= applies only"):
            read_curves(folder, **{option: ","})


@pytest.mark.parametrize("dtype", ["timedelta64[ns]", object])
def test_durations_are_no_class_labels(dtype):
    stay = pd.Series(pd.to_timedelta([1, 2, None, 2], unit="h"))
    table = pd.DataFrame(np.eye(4), columns=[850, 852, 854, 856])
    with pytest.raises(ValueError, match="'stay' holds durations"):
        from_table(table.assign(stay=stay.astype(dtype)), "stay")
    data = from_table(table.assign(stay=stay.dt.total_seconds() / 3600), "stay")
    np.testing.assert_array_equal(data.y, [1, 2, np.nan, 2])
