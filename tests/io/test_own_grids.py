"""Curves that start at their own times are aligned, and new curves are put on a fitted model's grid."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flmmar import DataWarning, ImputedRegressor, from_table, read_curves

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X = REFERENCE.iloc[:, 2:].to_numpy()
GRID = np.arange(900.0, 1251, 50)
HOURS = np.arange(8)
DAYS = pd.date_range("2024-03-01", periods=24, freq="3D")  # across the change to summer time


def long_table(times, values=X):
    """Return a long table, from an array of times for each curve."""
    ids = np.repeat(REFERENCE.id.to_numpy()[: len(values)], values.shape[1])
    return pd.DataFrame({"id": ids, "time": [time for own in times for time in own], "value": values.ravel()})


def hourly(starts, n=8, **options):
    return [pd.date_range(start, periods=n, freq="h", **options) for start in starts]


@pytest.mark.parametrize("form", [None, "%Y-%m-%dT%H:%M:%S%z", "%d/%m/%Y %H:%M", "%Y%m%d%H%M", "%d %b %Y %I:%M %p"])
@pytest.mark.parametrize("hour", [8, 16, 21])
def test_own_dates_give_one_grid(form, hour):
    times = hourly(DAYS + pd.Timedelta(hours=hour), tz="Europe/Madrid")
    table = long_table([own.strftime(form) for own in times] if form else times)
    for align, grid in (("start", HOURS / 24), ("clock", hour + HOURS)):
        data = from_table(table.sample(frac=1, random_state=0).sort_values("id"), align=align)
        np.testing.assert_array_equal(data.X, X)
        np.testing.assert_allclose(data.grid, grid, atol=1e-9)


def test_whole_days_that_start_at_any_hour():
    starts = DAYS + pd.to_timedelta(np.arange(24), unit="h")
    by_clock = np.random.default_rng(0).normal(size=(24, 24))
    by_start = np.array([np.roll(curve, -hour) for hour, curve in enumerate(by_clock)])
    table = long_table(hourly(starts, 24), by_start)
    np.testing.assert_array_equal(from_table(table, align="clock").X, by_clock)
    np.testing.assert_array_equal(from_table(table, align="start").X, by_start)
    with pytest.raises(ValueError, match="last a day or more.*align='start'"):
        from_table(long_table(hourly(starts, 25), np.ones((24, 25))), align="clock")


def test_plain_numbers_and_clock_times_are_aligned_by_their_start():
    numbers = [start + HOURS / 10 for start in np.random.default_rng(0).uniform(0, 1000, 24)]
    clock_times = [own.strftime("%H:%M") for own in hourly(DAYS + pd.to_timedelta(np.arange(24), unit="h"))]
    for times, grid in ((numbers, HOURS / 10), (clock_times, HOURS)):
        data = from_table(long_table(times), align="start")
        np.testing.assert_array_equal(data.X, X)
        np.testing.assert_allclose(data.grid, grid, atol=1e-9)


@pytest.mark.parametrize("align", ["start", "clock"])
def test_wide_tables_are_aligned_too(align):
    wide = long_table(hourly(DAYS + pd.Timedelta(hours=8))).pivot(index="id", columns="time", values="value")
    np.testing.assert_array_equal(from_table(wide, align=align).X, X)
    np.testing.assert_array_equal(from_table(wide.T, align=align, transpose=True).X, X)
    with pytest.raises(ValueError, match="align= needs times"):
        from_table(pd.DataFrame(X, columns=[*"abcdefgh"]), curve="a:h", align=align)


@pytest.mark.parametrize("with_response", [False, True])
def test_a_new_long_table_is_put_on_the_models_grid(with_response, tmp_path):
    rng = np.random.default_rng(0)

    def lines(n, delay):
        slopes, times = rng.normal(size=(n, 1)), np.arange(25) + delay + rng.uniform(0, 0.1, (n, 25))
        table = long_table(times, 1 + slopes * times).rename(columns={"value": "steps"})
        return table.assign(y=np.repeat(slopes, 25)), slopes

    model = ImputedRegressor().fit(from_table(lines(24, 0)[0], "y"))
    table, slopes = lines(10, 0.05)
    table.iloc[:, : 3 + with_response].to_csv(tmp_path / "new.csv", index=False)
    new = read_curves(tmp_path / "new.csv", grid=model.grid_)
    np.testing.assert_allclose(new.X[:, 1:], 1 + slopes * model.grid_[1:])
    np.testing.assert_allclose(model.predict(new), slopes[:, 0], atol=0.01)
    assert np.isnan(new.y).all() and not new.repairs.interpolated


def test_a_grid_that_the_curves_do_not_cover_is_named():
    table = long_table([GRID] * 24)
    with pytest.raises(ValueError, match="from 900 to 1250, which the curves 'S00' do not.*from 950 to 1250.*'repair'"):
        from_table(table[1:], grid=GRID)
    assert from_table(table[1:], grid=GRID, gaps="repair").X[0, 0] == X[0, 1]
    for gaps, grid in (("error", GRID / 1000), ("repair", GRID + 200), ("drop", GRID / 1000)):
        with pytest.raises(ValueError, match="do not cover.*Check the unit"):
            from_table(table, grid=grid, gaps=gaps)


@pytest.fixture(params=["wide", "transposed", "transposed by time", "long", "folder"])
def new_file(request, tmp_path):
    """Return the path of the reference curves in one layout, with a response that the reader is not told of."""
    if request.param == "folder":
        return INPUTS / "folder"
    table = REFERENCE
    if request.param == "long":
        table = table.melt(["id", "y"], var_name="t")
    elif request.param != "wide":
        table = table.set_index("id").T.rename_axis("time" if "time" in request.param else "nm").reset_index()
    table.to_csv(tmp_path / f"{request.param}.csv", index=False)
    return tmp_path / f"{request.param}.csv"


@pytest.mark.parametrize("points", [slice(None), slice(None, None, -1), slice(2, 7)])
def test_new_curves_in_every_layout(new_file, points):
    data = read_curves(new_file, grid=GRID[points])
    np.testing.assert_array_equal(data.X, X[:, points])
    assert data.grid.tolist() == GRID[points].tolist() and data.ids.tolist() == REFERENCE.id.tolist()


def test_a_wide_table_is_never_moved_to_another_grid_silently():
    for table in (REFERENCE, REFERENCE.set_index("id").T.rename_axis("nm")):
        with pytest.raises(ValueError, match="8 points from 900 to 1250, but the given grid has 8 points from 902"):
            from_table(table, grid=GRID + 2)
    with pytest.raises(ValueError, match="lack the points 1250"):
        from_table(REFERENCE.iloc[:, :-1], grid=GRID)
    with pytest.raises(ValueError, match="lack the points 8"):
        from_table(pd.DataFrame(X), grid=HOURS + 1)

    with pytest.warns(DataWarning, match="positions replace their own"):
        from_table(REFERENCE, "y", grid=GRID + 2)
    in_wavenumbers = from_table(REFERENCE, "y", grid=1e7 / GRID)
    assert in_wavenumbers.grid[0] == 1e7 / 900 and "replace their own" in in_wavenumbers.repairs.notes[0]
    assert from_table(pd.DataFrame(X).add_prefix("V"), grid=GRID).grid.tolist() == GRID.tolist()


def test_new_curves_that_could_run_either_way_are_a_question():
    table = pd.DataFrame(X.T, columns=REFERENCE.id.tolist()).assign(day=HOURS).set_index("day").reset_index()
    with pytest.raises(ValueError, match="transpose=True if each column"):
        from_table(table)
    np.testing.assert_array_equal(from_table(table, transpose=True).X, X)
    np.testing.assert_array_equal(from_table(table, transpose=False).X, X.T)


def test_one_long_curve_does_not_fill_the_memory_with_gaps():
    short = pd.DataFrame({"id": np.repeat(range(4000), 2), "t": [0, 3999] * 4000})
    table = pd.concat([short, pd.DataFrame({"id": -1, "t": range(4000)})]).assign(value=1.0)
    assert from_table(table).X.shape == (4001, 2)


def test_numbered_samples_are_not_taken_for_the_points_of_a_grid(tmp_path):
    in_columns = pd.DataFrame(X.T, columns=REFERENCE.id.tolist())
    for name in ("hour", None):
        in_columns.rename_axis(name).to_csv(tmp_path / "new.csv")
        np.testing.assert_array_equal(read_curves(tmp_path / "new.csv", grid=HOURS).X, X)

    with pytest.raises(ValueError, match="counts 8 points, but 24 columns.*transpose=True"):
        from_table(in_columns, grid=HOURS + 1)
    np.testing.assert_array_equal(from_table(in_columns, grid=HOURS + 1, transpose=True).X, X)
