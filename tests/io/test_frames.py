"""Every in-memory form gives the result of the clean arrays."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pytest

from flmmar import FPCA, Dataset, ImputedRegressor, from_table, linearity_test, smooth_curves

GRID = np.array([850, 852, 856, 857, 860, 870.0])
rng = np.random.default_rng(0)
X = rng.integers(-9, 9, (30, 6)).cumsum(axis=1) * 1.0
Y = np.where(rng.random(30) < 0.8, X[:, 2] + rng.integers(-3, 4, 30), np.nan)
IDS = [f"s{i}" for i in range(30)]
FRAME, SERIES = pd.DataFrame(X, IDS, GRID), pd.Series(Y, IDS)
WITH_NONE = [None if np.isnan(value) else value for value in Y]
pytestmark = pytest.mark.filterwarnings("ignore:Columns left out")


def fdatagrid():
    from skfda import FDataGrid

    return FDataGrid(X, GRID)


def labelled(pattern):
    return FRAME.set_axis([pattern.format(point) for point in GRID], axis=1)


FORMS = {
    "integers": lambda: dict(X=X.astype(int), y=Y, grid=GRID),
    "float32": lambda: dict(X=X.astype("f4"), y=Y.astype("f4"), grid=GRID),
    "masked": lambda: dict(X=np.ma.array(X), y=np.ma.array(np.nan_to_num(Y).astype(int), mask=np.isnan(Y)), grid=GRID),
    "lists": lambda: dict(X=X.tolist(), y=WITH_NONE, grid=list(GRID)),
    "nullable": lambda: dict(X=FRAME.astype("Int64"), y=SERIES.astype("Float64")),
    "shuffled series": lambda: dict(X=FRAME, y=SERIES.sample(frac=1, random_state=0)),
    "polars": lambda: dict(X=pl.DataFrame(X, [str(point) for point in GRID]), y=pl.Series(WITH_NONE)),
    "FDataGrid": lambda: dict(X=fdatagrid(), y=Y),
    "descending": lambda: dict(X=X[:, ::-1], y=Y, grid=GRID[::-1]),
    "shuffled columns": lambda: dict(X=FRAME.iloc[:, [3, 0, 5, 1, 4, 2]], y=Y),
    "strays": lambda: dict(X=FRAME.assign(age=np.arange(30), id=IDS, co2=1.0), y=Y),
    "response by name": lambda: dict(X=FRAME.assign(fat=Y), y="fat"),
    "dates": lambda: dict(X=FRAME.set_axis(pd.to_datetime(GRID, unit="D"), axis=1), y=Y),
    "date text": lambda: dict(X=FRAME.set_axis(pd.to_datetime(GRID, unit="D").strftime("%d/%m/%Y"), axis=1), y=Y),
    "a grid per curve": lambda: dict(X=list(X), y=Y, grid=[GRID] * 30),
} | {p: lambda p=p: dict(X=labelled(p), y=Y) for p in ("{}", "{:g} nm", "X{:g}", "cca_{:g}", "band-{:g}", " {:g} cm-1")}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form):
    result, clean = (
        linearity_test(**data, n_resamples=99, rng=0) for data in (FORMS[form](), dict(X=X, y=Y, grid=GRID))
    )
    assert (result.pvalue, result.n_observed) == (clean.pvalue, clean.n_observed)
    order = np.argsort(result.estimator.grid_)
    np.testing.assert_allclose(result.estimator.grid_[order], GRID)
    np.testing.assert_allclose(result.estimator.slope_[order], clean.estimator.slope_)


@pytest.mark.parametrize(
    "message, curves, responses",
    [
        ("do not match.*'s0'.*'other'", FRAME, SERIES.rename({"s0": "other"})),
        ("labels repeat", FRAME, SERIES.rename({"s0": "s1"})),
        ("'<0.1' in row s2", FRAME, SERIES.astype(object).mask(SERIES.index == "s2", "<0.1")),
        ("rows 's4'", FRAME.astype("Float64").mask((FRAME.index == "s4")[:, None] & (GRID == 850)), Y),
        ("'age' cannot be part", FRAME.set_axis([*"abcde", "age"], axis=1), Y),
        ("labelled differently", labelled("{:g}").rename(columns={"856": "85b"}), Y),
        ("Two sets", pd.concat([labelled("a{:g}"), labelled("b{:g}")], axis=1), Y),
    ],
)
def test_doubtful_frames_are_refused(message, curves, responses):
    with pytest.raises(ValueError, match=message):
        linearity_test(curves, responses)


def test_predict_takes_one_curve_and_refuses_another_grid():
    model = ImputedRegressor().fit(FRAME, SERIES)
    expected = model.predict(X)
    np.testing.assert_allclose(model.predict(FRAME.iloc[:, ::-1]), expected)
    for single in (X[3], list(X[3]), FRAME.iloc[3], fdatagrid()[3]):
        np.testing.assert_allclose(model.predict(single), expected[3:4])
    for other in (X[:, :5], FRAME.set_axis(GRID + 1, axis=1)):
        with pytest.raises(ValueError, match="another grid"):
            model.predict(other)


def test_gaps_are_counted_apart_from_missing_responses():
    holed = X.copy()
    holed[[0, 1], 2] = np.nan
    dropped, filled = (linearity_test(holed, Y, grid=GRID, gaps=how, rng=0) for how in ("drop", "interpolate"))
    assert dropped.pvalue == linearity_test(X[2:], Y[2:], grid=GRID, rng=0).pvalue
    assert (dropped.n, dropped.n_dropped, filled.n, filled.n_interpolated) == (28, 2, 30, 2)
    assert filled.sample.curves.values[0, 2] == pytest.approx(0.2 * X[0, 1] + 0.8 * X[0, 3])
    assert "2 curves interpolated, 0 dropped" in filled.summary()


def test_long_tables_on_different_grids_are_interpolated_over_the_shared_range():
    times = [np.sort(np.random.default_rng(i).random(20)) for i in range(6)]
    table = pd.concat(
        pd.DataFrame({"id": i, "t": t, "value": i * t + 1, "y": i, "group": "ab"[i % 2]}) for i, t in enumerate(times)
    )
    data = from_table(table, "y")
    assert data.grid[0] == max(t[0] for t in times) and data.grid[-1] == min(t[-1] for t in times)
    np.testing.assert_allclose(data.X, np.arange(6)[:, None] * data.grid + 1)
    assert "interpolated linearly on 20 points" in linearity_test(data).summary()
    assert data.extra.group.tolist() == list("ababab")
    with pytest.raises(ValueError, match="response varies"):
        from_table(table.assign(y=table.t), "y")


def test_a_dataset_works_wherever_curves_do(data):
    ids = np.array([f"s{k}" for k in range(60)])
    one, other = (
        Dataset(data.X, data.y, data.grid, ids=ids),
        Dataset(data.X[::-1] ** 2, data.y, data.grid, ids=ids[::-1]),
    )
    model, expected = ImputedRegressor().fit(one), ImputedRegressor().fit(data.X, data.y)
    np.testing.assert_allclose(model.predict(one), expected.predict(data.X))
    np.testing.assert_allclose(model.impute(one), expected.impute(data.X, data.y))
    np.testing.assert_allclose(FPCA(2).fit_transform(one), FPCA(2).fit_transform(data.X))
    np.testing.assert_allclose(smooth_curves(one, 10), smooth_curves(data.X, 10))
    pair = ImputedRegressor().fit([data.X, data.X**2], data.y).predict([data.X, data.X**2])
    for both in ([one, other], {"a": one, "b": other}):
        np.testing.assert_allclose(ImputedRegressor().fit(both).predict(both), pair)
    with pytest.raises(ValueError, match="different samples"):
        linearity_test([one, replace(other, ids=np.char.upper(ids))])


def test_bases_irregular_curves_and_lazy_frames(data):
    import polars
    from skfda import FDataBasis
    from skfda.representation import FDataIrregular
    from skfda.representation.basis import BSplineBasis

    basis = FDataBasis(BSplineBasis(n_basis=11), data.X[:, ::20])
    irregular = FDataIrregular(np.arange(60) * len(data.grid), np.tile(data.grid, 60), data.X.ravel())
    lazy = polars.DataFrame(data.X, schema=[str(point) for point in data.grid]).lazy()
    for curves, values in ((basis, basis(data.grid)[..., 0]), (irregular, data.X), (lazy, data.X)):
        expected = ImputedRegressor().fit(values, data.y).predict(values)
        np.testing.assert_allclose(ImputedRegressor(grid=data.grid).fit(curves, data.y).predict(curves), expected)
        np.testing.assert_allclose(ImputedRegressor().fit([curves], data.y).predict(curves), expected, atol=0.01)


def test_one_call_interpolates_small_gaps_and_drops_hopeless_curves(data):
    X = data.X.copy()
    X[np.arange(60), np.arange(60)] = X[7, 1:] = X[8, 100:] = np.nan
    for gaps in ("interpolate", "drop"):
        with pytest.raises(ValueError, match="gaps='repair'"):
            linearity_test(X, data.y, gaps=gaps)
    result = linearity_test(X, data.y, gaps="repair", rng=0)
    expected = linearity_test(np.delete(X, [7, 8], 0), np.delete(data.y, [7, 8]), gaps="interpolate", rng=0)
    assert (result.n_dropped, result.n_interpolated, result.pvalue) == (2, 58, expected.pvalue)
    assert linearity_test(X, data.y, gaps=0.6, rng=0).n_dropped == 1


def test_columns_that_are_empty_for_everyone_are_named(data):
    frame = pd.DataFrame(data.X[:, ::40], columns=[f"{nm} nm" for nm in range(900, 906)]).assign(y=data.y)
    frame[["902 nm", "903 nm"]] = np.nan
    for gaps in ("error", "drop"):
        with pytest.raises(ValueError, match="'902 nm', '903 nm' are empty in every curve"):
            from_table(frame, "y", gaps=gaps)
    assert "'902 nm', '903 nm' are empty" in linearity_test(frame, "y", gaps="repair").summary()


def test_curves_that_are_read_alone_say_that_they_have_no_response():
    table = pd.DataFrame({"y": [9.5, None], 850: [0.1, 0.2], 852: [0.3, 0.4]})
    assert repr(from_table(table, "y")).endswith("; response 'y', 1 missing)")

    alone = from_table(table.drop(columns="y"), None)
    assert repr(alone) == "Dataset(2 curves on 2 points from 850 to 852; no response)"
    assert repr(Dataset(alone.X, alone.y, alone.grid, "fat")).endswith("; response 'fat', 2 missing)")
