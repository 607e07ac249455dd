"""Holes are gaps, rounded headings are their grid, analytes are no curve, and clocks need no colon."""

import warnings

import numpy as np
import pandas as pd
import pytest

from flmmar import DataWarning, ImputedRegressor, from_table, linearity_test, read_curves
from flmmar.io.arguments.response_curves import named_responses

GRID = np.linspace(850, 1050, 100)
X = np.random.default_rng(0).normal(size=(30, 100)).cumsum(axis=1)
WITH_HOLE = GRID[(GRID < 920) | (GRID > 940)]


def straight_lines(times):
    """Return a long table in which curve k is k + t."""
    curves = [pd.DataFrame({"id": f"s{k}", "time": own, "value": k + own}) for k, own in enumerate(times)]
    return pd.concat(curves, ignore_index=True)


@pytest.mark.parametrize("grid", [None, GRID, GRID[::-1]])
def test_a_hole_follows_the_policy_for_gaps(grid):
    long_hole = GRID[(GRID < 900) | (GRID > 1000)]
    times = [GRID, WITH_HOLE, long_hole, GRID, GRID]
    table = straight_lines([own + 0.01 * k for k, own in enumerate(times)])
    with pytest.raises(ValueError, match="'s1', 's2' have long stretches.*'s2' has none between 898.5"):
        from_table(table, grid=grid)

    assert from_table(table, grid=grid, gaps="drop").repairs.dropped == ("s1", "s2")
    repaired = from_table(table, grid=grid, gaps="repair")
    assert repaired.repairs.interpolated == ("s1",) and repaired.repairs.dropped == ("s2",)
    bridged = from_table(table, grid=grid, gaps="interpolate")
    np.testing.assert_allclose(bridged.X, np.arange(5)[:, None] + bridged.grid, atol=0.05)


@pytest.mark.parametrize("n", [1, 4])
def test_a_hole_in_every_curve_is_a_gap_unless_the_grid_has_it_too(n):
    table = straight_lines([WITH_HOLE + 0.1] * n)
    with pytest.raises(ValueError, match="long stretches"):
        from_table(table, grid=GRID)
    assert not from_table(table, grid=WITH_HOLE).repairs.interpolated
    assert not from_table(table, grid=GRID[::11]).repairs.interpolated


def test_a_hole_that_runs_past_the_shared_range():
    days = np.arange(100.0)
    times = [days + 0.1, days + 0.2, days + 0.3, np.append(days[:50], days[50:] + 417)]
    assert from_table(straight_lines(times), gaps="drop").repairs.dropped == ("s3",)


@pytest.mark.parametrize("m", [6, 12, 40, 300])
def test_random_times_have_no_holes(m):
    rng = np.random.default_rng(m)
    times = [np.r_[0, np.sort(rng.random(m)), 1] for _ in range(300)]
    assert len(from_table(straight_lines(times)).X) == 300


def test_a_schedule_that_thins_out_has_no_holes():
    hours = np.array([0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 24, 48])
    times = hours * np.random.default_rng(0).uniform(0.97, 1.03, (20, len(hours)))
    assert len(from_table(straight_lines(times)).X) == 20


@pytest.mark.parametrize("every", [3, 4, 6])
def test_coarse_curves_get_a_warning_with_both_grids(every):
    own = np.union1d(GRID[::every], GRID[-1:])
    with pytest.warns(DataWarning, match=f"{len(own)} points from 850 to 1050.*100 points from 850 to 1050"):
        from_table(straight_lines([own] * 3), grid=GRID)


def test_an_extended_end_is_not_called_interpolated():
    table = pd.DataFrame(X[:3, :12].copy(), columns=range(10, 22))
    table[[15, 21]] = np.nan
    table.loc[1, 10] = np.nan
    data = from_table(table, gaps="repair")
    inner, end, own = data.repairs.notes
    assert "15" in inner and "interpolated" in inner
    assert "21" in end and "extended" in end and "interpolated" not in end
    assert "lack an end" in own and data.X[1, 0] == X[1, 1]


@pytest.mark.parametrize("decimals", [0, 1, 2, 3])
def test_rounded_headings_are_the_grid(decimals):
    for own, grid in ((GRID.round(decimals), GRID), (GRID, GRID.round(decimals))):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            data = from_table(pd.DataFrame(X, columns=own).iloc[:, ::-1], grid=grid)
        np.testing.assert_array_equal(data.X, X)
        np.testing.assert_array_equal(data.grid, grid)


def test_other_headings_show_the_first_difference():
    own = GRID.round(2)
    own[40] += 0.3
    with pytest.raises(ValueError, match=r"point 41 is 930.8080808, and their nearest is 931.11\."):
        from_table(pd.DataFrame(X, columns=own), grid=GRID)

    whole = np.arange(850.0, 1050, 2)
    with pytest.raises(ValueError, match="point 1 is 850, and their nearest is 850.4"):
        from_table(pd.DataFrame(X, columns=whole + 0.4), grid=whole)
    with pytest.raises(ValueError, match="They lack the points"):
        from_table(pd.DataFrame(np.ones((3, 201)), columns=range(850, 1051)), grid=GRID)


SEVERAL = (
    "NO2 NO3 NH4|NO2 NO3|IL6 IL10 CRP|IL4 IL6 IL8|PM10 PM25 O3|PCB28 PCB52 fat|PCB28 PCB52 PCB101|T3 T4|h0 h1 h2 fat"
)
CURVES = (
    "1 2 4|5nm 7nm|08:00 09:30|2024-01-01 2024-02-01|jan feb|t0 t5 t10|week1 week2 week4 week8|X900 X902|"
    "glucose0 glucose30 glucose120|conc_15min conc_2h|temp_1 temp_2 temp_3|R40 R41 R42 R43 R44 R45|"
) + " ".join(f"y{k}" for k in range(1, 13))


@pytest.mark.parametrize("labels", [*SEVERAL.split("|"), *CURVES.split("|")])
def test_one_rule_tells_a_curve_from_several_responses(labels):
    is_several = labels in SEVERAL.split("|")
    names = labels.split()
    y = pd.DataFrame(X[:, : len(names)], columns=names)
    table = pd.concat([y, pd.DataFrame(X, columns=GRID)], axis=1)
    data = from_table(table, f"{names[0]}:{names[-1]}")

    assert list(named_responses(X, y) or []) == list(data.response_names) == (names if is_several else [])
    assert (data.response_grid is None) == is_several
    np.testing.assert_array_equal(data.y, y)


def test_an_analyte_is_never_interpolated_or_dropped():
    y = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 3)), columns=["PCB28", "PCB52", "PCB101"])
    table = pd.concat([y, pd.DataFrame(X, columns=GRID)], axis=1)
    forced = linearity_test(from_table(table, "PCB28:PCB101"), response_grid=[1, 2, 3], n_resamples=19)
    assert forced.sample.response.kind == "curve"
    table.loc[3, "PCB52"] = np.nan
    assert np.isnan(from_table(table, "PCB28:PCB101", gaps="interpolate").y[3, 1])

    y.columns = ["NO2", "NO3", "NH4"]
    assert linearity_test(X, y, response_grid=[1, 2, 3], n_resamples=19).sample.response.kind == "curve"
    with pytest.raises(ValueError, match="y has 3 columns.*only 2"):
        linearity_test(X, y, response_grid=[1, 2])
    with pytest.raises(ValueError, match="'t0' to 't5', leave out 'fat'"):
        linearity_test(X, y.set_axis(["t0", "t5", "fat"], axis=1))
    with pytest.raises(ValueError, match="trials="):
        linearity_test(X, pd.DataFrame({"dead": [3] * 30, "alive": 7}), family="binomial")


def clock_table(first, form, minutes=range(0, 300, 15)):
    starts = pd.date_range(f"2024-01-01 {first}", periods=6, freq="7min")
    times = [(start + pd.Timedelta(minutes=minute)).strftime(form) for start in starts for minute in minutes]
    return pd.DataFrame({"id": np.repeat([*"abcdef"], len(minutes)), "time": times, "value": X.ravel()[: len(times)]})


@pytest.mark.parametrize("align", ["start", "clock"])
@pytest.mark.parametrize("first", ["08:00", "13:00", "22:00"])
@pytest.mark.parametrize("form", ["%H%M", "%H%M%S", "%H.%M"])
def test_a_clock_without_colons(form, first, align, tmp_path):
    expected = from_table(clock_table(first, "%Y-%m-%d %H:%M"), align=align)
    clock_table(first, form).to_csv(tmp_path / "long.csv", index=False)
    data = read_curves(tmp_path / "long.csv", align=align)
    np.testing.assert_allclose(data.X, expected.X, atol=1e-6)
    np.testing.assert_allclose(data.grid, expected.grid * (24 if align == "start" else 1), atol=1e-6)


def test_an_irregular_clock_is_refused_and_plain_minutes_stay():
    table = clock_table("13:00", "%H%M", [0, 11, 35, 52, 81, 100, 133])
    with pytest.raises(ValueError, match="write them with a colon"):
        from_table(table, align="start")
    assert from_table(table.assign(time=table.time + " s"), align="start").grid[-1] > 200

    minutes = np.array([0, 10, 20, 30, 45, 120, 240])
    assert from_table(straight_lines([minutes] * 3), align="start").grid.tolist() == minutes.tolist()


def test_a_first_column_named_like_a_grid():
    table = pd.DataFrame(X[:6].T, columns=[f"{kind}.{k}" for kind in ("HEG", "HME") for k in (1, 2, 3)])
    table.insert(0, "wl", np.arange(300, 400))
    np.testing.assert_array_equal(from_table(table).X, X[:6])

    table = table.rename(columns={"wl": "time"})
    with pytest.raises(ValueError, match="'time' looks like a grid.*transpose=True"):
        from_table(table)
    np.testing.assert_array_equal(from_table(table, transpose=True).X, X[:6])


def test_ids_in_use_are_not_left_out():
    assert from_table(straight_lines([GRID] * 3).assign(site="a")).left_out == ("site",)
    assert from_table(pd.DataFrame({"": ["a", "b"], "site": "x", 850: [1, 2], 852: [3, 5]})).left_out == ("site",)


def test_a_fitted_model_takes_a_frame_whose_headings_were_rounded():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40, 12)).cumsum(axis=1), columns=np.linspace(850, 873, 12))
    model = ImputedRegressor().fit(frame, frame.mean(axis=1))
    rounded = frame.rename(columns=lambda label: round(label, 1)).iloc[:, ::-1]
    np.testing.assert_array_equal(model.predict(rounded), model.predict(frame))
    with pytest.raises(ValueError, match="another grid.*point 1 is 850"):
        model.predict(frame.rename(columns=lambda label: label + 0.7))


@pytest.mark.parametrize("heading", ["Sample", "name", "anything"])
def test_a_few_files_are_joined_by_their_names_under_any_heading(tmp_path, heading):
    (tmp_path / "scans").mkdir()
    for row, name in enumerate(["aa", "bb", "cc"]):
        pd.DataFrame({"nm": GRID, "absorbance": X[row]}).to_csv(tmp_path / "scans" / f"{name}.csv")
    others = {heading: ["cc", "bb", "aa", "dd"], "y": [3.5, 2.5, 1.5, np.nan]}
    pd.DataFrame(others).to_csv(tmp_path / "y.csv", index=False)

    # The files start with a row index, which is neither the positions nor the values.
    with pytest.raises(ValueError, match="time=2"):
        read_curves(tmp_path / "scans", "y", responses=tmp_path / "y.csv")
    data = read_curves(tmp_path / "scans", "y", responses=tmp_path / "y.csv", time=2)
    assert data.y.tolist() == [1.5, 2.5, 3.5]
    np.testing.assert_allclose(data.X, X[:3])


def test_a_bare_matrix_whose_curves_run_down_is_refused_until_the_direction_is_given(tmp_path):
    np.savetxt(tmp_path / "rows.csv", X, delimiter=",")
    np.testing.assert_allclose(read_curves(tmp_path / "rows.csv", header=False).X, X)

    np.savetxt(tmp_path / "columns.csv", X.T, delimiter=",")
    with pytest.raises(ValueError, match="transpose=True"):
        read_curves(tmp_path / "columns.csv", header=False)
    np.testing.assert_allclose(read_curves(tmp_path / "columns.csv", header=False, transpose=True).X, X)
    assert read_curves(tmp_path / "columns.csv", header=False, transpose=False).X.shape == X.T.shape
