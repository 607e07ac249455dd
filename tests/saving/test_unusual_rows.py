"""New rows that a model must extrapolate to, or cannot take at all."""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from sklearn.base import clone
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import flmmar
from flmmar import CountRegressor, DataWarning, ImputedRegressor
from flmmar.core.sample.prediction_intervals import ErrorSize
from flmmar.plots.curve_check import plot_curve_check
from flmmar.remedies import SNV, Remedy, Wrapped

pytestmark = pytest.mark.filterwarnings("error::flmmar.DataWarning")

RNG = np.random.default_rng(0)
X = 30 + RNG.normal(size=(120, 16)).cumsum(axis=1)
AGE = np.linspace(27, 69, 120)
COVARIATES = pd.DataFrame({"site": list("abc" * 40), "age": AGE})
Y = X.mean(axis=1) + AGE + RNG.normal(size=120) * (80 - AGE) / 20  # the errors shrink as the prediction grows
IDS = [f"S{row}" for row in range(6)]


def loaded(model, folder):
    flmmar.save_model(model, folder / "model.flmmar")
    return flmmar.load_model(folder / "model.flmmar")


def only_warning(method, *arguments):
    with warnings.catch_warnings(record=True, action="always") as said:
        answer = method(*arguments)
    (warning,) = said
    return answer, str(warning.message)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_size_of_the_errors_only_rises_beyond_its_range(sign):
    points = np.linspace(0, 10, 100)
    size = ErrorSize.fit(sign * points, 3 - 0.2 * points)
    np.testing.assert_allclose(size(sign * np.array([-10, 0, 5, 10, 12, 1000])), [5, 3, 2, 1, 1, 1], rtol=0.05)


def test_intervals_do_not_narrow_as_the_model_extrapolates(tmp_path):
    model = Remedy().fit(X, Y, AGE)
    for each in (model, loaded(model, tmp_path)):
        (lower, upper), _ = only_warning(each.predict_interval, X[[0] * 5], [30, 65, 90, 250, 600])
        young, old, *beyond = upper - lower
        assert young > old > beyond[0] > old / 2
        np.testing.assert_allclose(beyond, beyond[0])


@pytest.mark.parametrize("model", [Remedy(), ImputedRegressor(), CountRegressor()], ids=repr)
def test_a_covariate_far_outside_its_range_is_named_and_flagged(model, tmp_path):
    model = clone(model).fit(X, Y.round(), COVARIATES)
    saved = loaded(model, tmp_path)
    new = pd.DataFrame(np.tile(X.mean(axis=0), (6, 1)), index=IDS)
    covariates = pd.DataFrame({"site": "c", "age": [50, 89, 91, 600, 7, 0.5]}, index=IDS)  # from 6 to 90 may pass
    y = pd.Series([np.nan, np.nan, 80, np.nan, 80, 80], index=IDS)

    for each in (model, saved):
        for method in (each.predict, each.predict_interval):
            _, message = only_warning(method, new, covariates)
            assert "'age'" in message and "27 to 69" in message and "rows 'S3', 'S5', 'S2'." in message
        assert "rows 'S3'." in only_warning(each.impute, new, y, covariates)[1]
        each.predict(new[:2], covariates[:2])

    table, _ = only_warning(saved.predict_table, new, covariates)
    assert table.outside.tolist() == [False, False, True, True, False, True]


@pytest.mark.parametrize(
    ("model", "blank"),
    [
        (Remedy(SNV(), gaps="drop"), 0),
        (Remedy(SNV(), gaps="drop", smooth=8), 0.7),
        (Remedy(FunctionTransformer(np.log), gaps="drop"), 0),
        (Wrapped(make_pipeline(SNV(), Ridge()), gaps="drop"), 0.7),
    ],
)
def test_a_blank_scan_is_named_and_costs_only_its_own_prediction(model, blank, tmp_path):
    model = clone(model).fit(X, Y)
    saved = loaded(model, tmp_path)
    expected = model.predict(X[:6])
    expected[[1, 4]] = np.nan
    new = pd.DataFrame(X[:6].copy(), index=IDS)
    new.iloc[1, 2:12] = np.nan
    new.iloc[4] = blank

    for each in (model, saved):
        predicted, message = only_warning(each.predict, new)
        np.testing.assert_allclose(predicted, expected)
        assert message.startswith("Row(s) 'S4' got no prediction")
        assert only_warning(each.score, new, Y[:6])[1] == message
        np.testing.assert_allclose(only_warning(each.impute, new, np.full(6, np.nan))[0], expected)

    table, _ = only_warning(saved.predict_table, new)
    assert table.outside["S4"] and table.index[table.lower.isna()].tolist() == ["S1", "S4"]


def test_a_batch_with_no_usable_curve():
    assert np.isnan(only_warning(Remedy(SNV()).fit(X, Y).predict, 0 * X[:1])[0]).all()
    with pytest.raises(ValueError, match="finite"):
        Remedy(FunctionTransformer(np.log)).fit(X, Y).predict(-X)


def test_a_fit_and_a_diagnosis_name_a_flat_curve_after_a_dropped_one():
    frame = pd.DataFrame(X[:50].copy(), index=[f"S{row}" for row in range(50)])
    frame.iloc[1, 2:12] = np.nan
    frame.iloc[7] = 30
    with pytest.raises(ValueError, match="row 'S7' is flat. Remove it"):
        Remedy(SNV(), gaps="drop").fit(frame, Y[:50])

    with pytest.warns(DataWarning, match="'S7' are flat"):
        found = flmmar.diagnose(frame, (Y - AGE)[:50], gaps="drop", remedies=["snv"], n_resamples=19, rng=0)
    (message,) = [caution.message for caution in found.cautions if caution.code == "flat_curves"]
    assert "'S7'" in message and "remove" in message


def test_the_names_of_close_outliers_do_not_overlap():
    ax = plot_curve_check(Remedy().fit(X, Y).check_curves(np.vstack([X, 3 * X[[0, 0, 0]]])))
    ax.figure.draw_without_rendering()
    boxes = [Text.get_window_extent(name) for name in ax.texts]  # without the lines to the points
    assert len(boxes) == 3 and not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))
    plt.close(ax.figure)


@pytest.mark.parametrize("value", [70, 85])
def test_no_line_crosses_the_legend_of_the_sensitivity(value):
    ax = flmmar.estimate_mean(X, np.where(np.arange(120) % 3, Y, np.nan), rng=0).plot(value=value)
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent().transformed(ax.transData.inverted())
    assert legend.y0 > max(value, ax.dataLim.y1)
    plt.close(ax.figure)
