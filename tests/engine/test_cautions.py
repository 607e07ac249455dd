"""Each caution speaks when it should, names the user's own rows, and is silent on clean data."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.svm import SVR

from flmmar import FPCA, DataWarning, ImputedRegressor, IPWRegressor, check_missingness, from_table, linearity_test
from flmmar.cli import main
from flmmar.simulation import Scenario

DATA = Scenario(120, eta=None, grid=np.linspace(0, 1, 21)).draw(0)
X, Y, ROWS = DATA.X, DATA.y, np.arange(120)
rng = np.random.default_rng(1)
UNIT = rng.permutation(ROWS // 3)
SCANS = X[UNIT] + 0.01 * rng.normal(size=X.shape)
HOLED = np.where((ROWS[:, None] < 8) & (np.arange(21) > 5), np.nan, X)

CASES = [
    ("replicates", dict(X=SCANS, y=Y[UNIT])),
    ("replicates", dict(X=SCANS, y=Y[UNIT] + 0.03 * rng.normal(size=120))),
    ("correlated_neighbours", dict(X=X, y=Y + 0.2 * np.sin(ROWS / 4))),
    ("missing_code", dict(X=X, y=np.where(ROWS == 7, -999, Y))),
    ("missing_code", dict(X=X, y=np.where(ROWS % 9 == 0, 9999, Y))),
    ("missing_code", dict(X=X, y=np.where(ROWS % 9 == 0, 0, Y + 50))),
    ("missing_code", dict(X=X, y=np.where(ROWS % 9 == 0, -999, 2000 * (Y - Y.min())))),
    ("binary_response", dict(X=X, y=Y > 0)),
    ("nonlinear_estimator", dict(X=X, y=Y, estimator=SVR())),
    ("nonlinear_estimator", dict(X=X, y=Y, estimator=ExtraTreesRegressor(3, max_depth=2), calibration="plain")),
    (
        "never_observed",
        dict(
            X=X,
            y=np.where(ROWS < 20, np.nan, Y),
            covariates={"site": np.array(list("abc"))[ROWS // 20 % 3 * (ROWS < 60) + (ROWS >= 60)]},
        ),
    ),
    ("never_observed", dict(X=X, y=np.where(ROWS < 20, np.nan, Y), covariates={"case": 1 * (ROWS >= 20)})),
    ("mostly_interpolated", dict(X=HOLED, y=Y, gaps="interpolate")),
    ("few_responses", dict(X=X[:16], y=FPCA(7).fit_transform(X[:16]).sum(axis=1))),
    ("replicates", dict(X=from_table(pd.DataFrame(X).assign(y=Y + 0.2 * np.sin(UNIT**2), animal=UNIT), "y"))),
    ("correlated_neighbours", dict(X=X, y=Y + 0.2 * np.sin(ROWS / 4), order=rng.permutation(120))),
    ("lone_responses", dict(X=X, y=np.where(ROWS % 3, np.nan, Y), groups=ROWS // 3)),
    ("few_groups", dict(X=X, y=Y, groups=ROWS // 10)),
    ("mixed_groups", dict(X=SCANS, y=Y[UNIT] + (ROWS == 0), groups=UNIT)),
]


@pytest.mark.parametrize("code, arguments", CASES, ids=[code for code, _ in CASES])
def test_a_serious_caution_is_shown_everywhere(code, arguments):
    with pytest.warns(DataWarning) as caught:
        result = linearity_test(**arguments, n_resamples=19, rng=0)
    (message,) = [caution.message for caution in result.cautions if caution.code == code]
    assert message in [str(one.message) for one in caught] and caught[0].filename == __file__
    assert message in " ".join(result.summary().split()) and "Warning: " in result._repr_html_()
    assert code in [one["code"] for one in json.loads(json.dumps(result.to_dict()))["cautions"]]
    if code == "nonlinear_estimator":
        with pytest.warns(DataWarning, match="not linear"):
            strict = linearity_test(**arguments | {"calibration": "strict"}, n_resamples=19, rng=0)
        assert strict.conclusion().startswith("No verdict on linearity")
        assert result.calibration != "guarded" or "The p-value is still valid" in message


@pytest.mark.parametrize(
    "change",
    [
        lambda X, y: (X, y),
        lambda X, y: (X, y.round(1)),
        lambda X, y: (X, np.maximum(np.round(8 * y), 0)),
        lambda X, y: (X[np.argsort(y)], np.sort(y)),
    ],
    ids=["as drawn", "rounded", "counts with zeros", "sorted by the response"],
)
def test_clean_data_seldom_get_a_caution(change):
    samples = (Scenario(100, grid=DATA.grid).draw(seed) for seed in range(100))
    with warnings.catch_warnings(action="ignore"):
        results = [linearity_test(*change(one.X, one.y), n_resamples=39, rng=0) for one in samples]
    assert sum(bool(result.cautions) for result in results) <= 4


def test_the_curves_behind_a_rejection_are_named_as_in_the_input(tmp_path):
    curves = X.copy()
    curves[:10, 3] = np.nan
    curves[[30, 77]] += 12  # a slip in two curves, which their responses do not follow
    table = pd.DataFrame(curves, [f"S{row}" for row in ROWS]).assign(y=Y)
    with pytest.warns(DataWarning, match="rests on rows 30, 77:"):
        linearity_test(curves, Y, gaps="drop", rng=0)
    with pytest.warns(DataWarning, match="rests on rows 'S30', 'S77':"):
        linearity_test(table, "y", gaps="drop", rng=0)
    table.to_csv(tmp_path / "data.csv", index=False)
    shown = CliRunner().invoke(main, ["test", str(tmp_path / "data.csv"), *"--response y --gaps drop --seed 0".split()])
    assert "'31 (line 32)', '78 (line 79)'" in shown.stderr


@pytest.mark.parametrize("noise", [0, 0.03], ids=["one response", "own responses"])
def test_replicates_are_named_and_the_missing_column_is_asked_for(noise):
    y = Y[UNIT] + noise * np.random.default_rng(2).normal(size=120)
    y[:9] = np.nan  # so that a row's place among the observed ones is not its place in the table
    table = pd.DataFrame(SCANS, [f"S{row}" for row in ROWS]).assign(y=y)
    with pytest.warns(DataWarning, match="add a column that names the sample") as caught:
        linearity_test(table, "y", n_resamples=19, rng=0)
    pairs = re.findall(r"'S(\d+)' and 'S(\d+)'", str(caught[0].message))
    assert len(pairs) == 3 and all(one != other and UNIT[int(one)] == UNIT[int(other)] for one, other in pairs)


def test_a_column_is_advised_only_if_it_marks_the_replicates(monkeypatch):
    monkeypatch.setattr("flmmar.engine.residual_checks._grouping_column", lambda result: None)  # it is tried first
    table = pd.DataFrame(SCANS).assign(y=Y[UNIT], shelf=ROWS // 3)
    with pytest.warns(DataWarning, match="add a column"):
        linearity_test(from_table(table, "y"), n_resamples=19, rng=0)
    with pytest.warns(DataWarning, match="Examples are rows .* pass groups='jar'"):
        linearity_test(from_table(table.assign(jar=UNIT), "y"), n_resamples=19, rng=0)


def test_a_real_bend_is_not_blamed_on_two_curves():
    assert linearity_test(X, Y + 0.2 * X.mean(axis=1) ** 2, rng=0).cautions == []


def test_positions_refer_to_the_input_after_rows_are_dropped():
    data = Scenario(200, eta=None).draw(0)
    y, holed = np.where(data.X.mean(axis=1) < 0.7, data.y, np.nan), np.vstack([np.full((5, 201), np.nan), data.X])
    expected, padded = check_missingness(data.X, y, rng=0), np.append(np.ones(5), y)
    check = check_missingness(holed, padded, gaps="drop", rng=0)
    for found in (check, linearity_test(holed, padded, gaps="drop")):
        assert len(found.rarely_observed) and found.rarely_observed.tolist() == (expected.rarely_observed + 5).tolist()
    np.testing.assert_array_equal(check.probabilities, np.append(np.full(5, np.nan), expected.probabilities))
    table = pd.DataFrame(holed).assign(y=padded, age=np.where(np.arange(205) == 9, np.nan, np.arange(205)))
    dataset = from_table(table, "y", gaps="drop")
    with pytest.raises(ValueError, match="'age' is missing or infinite in rows '?9"):
        linearity_test(dataset, covariates=dataset.extra)


def test_a_level_without_responses_is_reported_and_gets_the_average_effect():
    site = np.array(list("abc"))[ROWS % 3]
    y = np.where(site == "a", np.nan, Y + 2 * (site == "c"))
    assert "never observed for site = 'a' (40 rows)" in check_missingness(X, y, covariates={"site": site}).summary()
    with pytest.warns(DataWarning, match="extrapolation"):
        model = ImputedRegressor().fit(X, y, {"site": site})
    a, b, c = (model.predict(X[:1], {"site": [level]}) for level in "abc")
    assert a == pytest.approx((b + c) / 2) and c - b == pytest.approx(2, abs=0.1)


def test_bounded_probabilities_are_silent_when_no_weight_changes():
    y = np.where(ROWS < 5, np.nan, Y)
    with warnings.catch_warnings(action="error"):
        assert IPWRegressor(observance=np.where(ROWS < 5, 1e-9, 0.7)).fit(X, y).observance_.min() == 0.05
