"""T² and Q, their limits, and the warning of foreign curves."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

import flmmar
from flmmar import BinaryClassifier, CountRegressor, DataWarning, GivenSlope, ImputedRegressor
from flmmar.core.sample import curve_limits
from flmmar.plots.curve_check import plot_curve_check
from flmmar.remedies import SNV, Quadratic, Remedy, validation
from flmmar.support import blocks

pytestmark = pytest.mark.filterwarnings("error::flmmar.DataWarning")


def draw(n, seed=0, n_points=40):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, n_points)).cumsum(axis=1) + 0.3 * rng.normal(size=(n, n_points))
    return X, X.mean(axis=1) + rng.normal(size=n)


@pytest.mark.parametrize("n_points", [40, 300])
def test_t2_and_q_follow_their_formulas(n_points):
    X, y = draw(150, n_points=n_points)
    table = ImputedRegressor().fit(X[:100], y[:100]).check_curves(X[100:])
    pca = PCA(table.attrs["n_components"], svd_solver="full").fit(X[:100])
    scores = pca.transform(X[100:])
    np.testing.assert_allclose(table.t2, np.sum(scores**2 / pca.explained_variance_, axis=1))
    np.testing.assert_allclose(table.q, np.sum((X[100:] - pca.inverse_transform(scores)) ** 2, axis=1))
    assert list(table) == ["t2", "q", "outside"]
    assert table.outside.equals((table.t2 > table.attrs["t2_limit"]) | (table.q > table.attrs["q_limit"]))


@pytest.mark.parametrize("n", [15, 60, 400])
def test_few_ordinary_curves_are_outside_and_ordinary_batches_pass_quietly(n):
    shares, n_warned = [], 0
    for seed in range(20):
        X, y = draw(n + 500, seed)
        model = ImputedRegressor(n_components=2).fit(X[:n], y[:n])
        shares.append(model.check_curves(X[n:]).outside.mean())
        with warnings.catch_warnings(record=True, action="always") as said:
            for size in (1, 20, 500):
                model.predict(X[-size:])
        n_warned += len(said)
    assert 0.01 < np.mean(shares) < 0.07 and n_warned <= 2


def test_the_level_sets_the_share():
    X, y = draw(3000)
    model = Remedy().fit(X[:1000], y[:1000])
    assert model.check_curves(X[1000:], level=0.8).outside.mean() == pytest.approx(0.19, abs=0.04)
    with pytest.raises(ValueError, match="level must"):
        model.check_curves(X, level=95)


MODELS = {
    "imputed": (ImputedRegressor(), lambda y: y),
    "given": (GivenSlope(1), lambda y: y),
    "counts": (CountRegressor(), lambda y: np.round(np.exp(y / 5))),
    "classes": (BinaryClassifier(), lambda y: (np.sin(y) > 0) * 1.0),
    "remedy": (Quadratic(SNV()), lambda y: y),
}


@pytest.mark.parametrize("name", MODELS)
def test_one_foreign_curve_is_named_by_every_method(name):
    model, as_response = MODELS[name]
    X, y = draw(260)
    model.fit(X[:200], as_response(y[:200]))
    new = pd.DataFrame(X[200:], index=[f"S{row}" for row in range(60)])
    new.loc["S7", 20] += 30
    blank = np.full(60, np.nan)

    calls = [model.predict, lambda curves: model.impute(curves, blank)]
    calls += [model.predict_proba] if name == "classes" else [model.predict_interval]
    for call in calls:
        with pytest.warns(DataWarning, match=r"1 of 60 curves lie far outside.* rows 'S7'\.") as said:
            call(new)
        assert len(said) == 1 and said[0].filename == __file__
    assert model.check_curves(new).index.equals(new.index) and model.check_curves(new).outside["S7"]

    # Nothing is predicted for a row that has its response, and a score is no prediction.
    blank[7] = 1
    model.impute(new, blank)
    model.score(new, as_response(y[200:]))


def test_a_batch_that_is_a_little_off_is_noticed_and_a_dataset_is_named_by_its_ids():
    X, y = draw(400)
    model = ImputedRegressor().fit(X[:300], y[:300])
    new = flmmar.Dataset(1.3 * X[300:], y[300:], model.grid_, ids=np.array([f"id{row}" for row in range(100)]))
    with pytest.warns(DataWarning, match=r"of 100 curves lie outside.*'id\d+'"):
        model.predict(new)
    assert model.check_curves(new).index[0] == "id0"


def test_a_faulty_training_curve_hides_no_foreign_one():
    X, y = draw(220)
    X[0, 5] += 1e4
    X[-1, 30] += 60
    with pytest.warns(DataWarning, match=r"rows 19\."):
        ImputedRegressor(n_components=3).fit(X[:200], y[:200]).predict(X[200:])


def test_a_foreign_training_curve_without_a_response_is_named_when_imputed():
    X, y = draw(100)
    X[3] += 100
    y[:10] = np.nan
    with pytest.warns(DataWarning, match=r"1 of 10 curves.*rows 3\."):
        ImputedRegressor().fit(X, y).impute(X, y)


def test_curves_of_low_rank_are_not_flagged_for_rounding():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 4)) @ np.sin(np.pi * np.outer(np.arange(1, 5), np.linspace(0, 1, 30)))
    model = ImputedRegressor().fit(X[:100], X[:100, 7] + rng.normal(size=100))
    assert model.check_curves(X[100:].astype(np.float32)).outside.mean() < 0.1
    assert model.check_curves(X[100:] + 10).outside.all() and model.check_curves(X[:3] * 1e200).outside.all()


@pytest.mark.parametrize("design", ["groups", "crossed", "order", "copies"])
def test_limits_hold_for_new_groups_and_periods(design):
    shares = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        first, second = np.arange(240) // 8, np.arange(240) % 8
        sites, years = rng.normal(size=(30, 100)), rng.normal(size=(8, 100)) * (design == "crossed")
        X = sites[first] + years[second] + (design != "copies") * 0.1 * rng.normal(size=(240, 100))
        options = {
            "groups": {"groups": first},
            "crossed": {"groups": pd.DataFrame({"site": first, "year": second})},
            "order": {"order": np.arange(240)},
        }.get(design, {})
        model = ImputedRegressor(n_components=2).fit(X, rng.normal(size=240), **options)
        new = rng.normal(size=(200, 100)) * np.sqrt(1 + (design == "crossed"))
        shares.append(model.check_curves(new).outside.mean())
    assert np.mean(shares) < 0.1


def test_single_raw_scans_suit_a_fit_to_averaged_and_smoothed_ones():
    X, y = draw(600)
    scans = np.repeat(X, 3, axis=0) + np.random.default_rng(1).normal(size=(1800, 40))
    model = Remedy(smooth=8).fit(scans[:300], np.repeat(y[:100], 3), groups=np.arange(300) // 3)
    assert model.check_curves(scans[300:]).outside.mean() < 0.1


def test_every_predictor_counts_whatever_its_units():
    (X, y), (small, _) = draw(250), draw(250, 1)
    model = ImputedRegressor().fit({"a": X[:200], "b": 1e-6 * small[:200]}, y[:200])
    assert model.check_curves({"a": X[200:], "b": 1e-6 * small[200:]}).outside.mean() < 0.15
    assert model.check_curves({"a": X[200:], "b": 5e-6 * small[200:]}).outside.all()


def test_a_large_array_is_checked_in_blocks(monkeypatch):
    X, y = draw(9000)
    expected = ImputedRegressor(n_components=3).fit(X, y).check_curves(X)
    monkeypatch.setattr(blocks, "MOST_COPIED", 1000)
    model = ImputedRegressor(n_components=3).fit(X, y)
    pd.testing.assert_frame_equal(model.check_curves(X), expected)
    X[5, 5] = np.nan
    with pytest.raises(ValueError, match="gaps"):
        model.check_curves(X)


def test_two_distinct_curves_are_inside_their_own_limits():
    X, y = draw(6)
    twice = np.repeat(X[:2], 3, axis=0)
    assert not GivenSlope(0).fit(twice, y).check_curves(twice).outside.any()


def test_a_curve_beyond_repair_keeps_its_row():
    X, y = draw(100)
    model = Remedy(gaps="repair").fit(X, y)
    X[1, 2:] = np.nan
    assert model.check_curves(X[:3]).q.isna().tolist() == [False, True, False]
    assert np.isnan(model.predict_interval(X[:3])[0]).tolist() == [False, True, False]


def test_neither_a_test_nor_a_diagnosis_pays_for_limits_or_intervals(monkeypatch):
    X, y = draw(60)
    calls = []
    warnings.simplefilter("ignore", DataWarning)  # pytest restores the filters
    monkeypatch.setattr(curve_limits, "_cross_validated_limits", lambda *_: calls.append("limits"))
    monkeypatch.setattr(validation, "_held_out_means", lambda *_: calls.append("intervals"))
    for estimator in (Remedy(), make_pipeline(SNV(), ImputedRegressor())):
        flmmar.linearity_test(X, y, estimator=estimator, calibration="plain", n_resamples=19, rng=0)
    best = flmmar.diagnose(X, y, remedies=[], n_resamples=19, rng=0).best
    assert calls == []
    best.predict_interval(X)
    assert "intervals" not in calls


def test_a_pickled_remedy_keeps_its_limits_and_intervals_but_not_the_data():
    X, y = draw(100)
    model = Remedy().fit(X, y)
    pickled = pickle.dumps(model)
    assert X[3, :2].tobytes() not in pickled and y[3].tobytes() not in pickled
    pd.testing.assert_frame_equal(pickle.loads(pickled).check_curves(X), model.check_curves(X))
    np.testing.assert_array_equal(pickle.loads(pickled).predict_interval(X), model.predict_interval(X))


def test_the_plot_shows_the_limits_and_names_the_worst_curve():
    X, y = draw(130)
    new = pd.DataFrame(X[100:]).rename(index={4: "$odd$"})
    new.loc["$odd$"] *= 20
    table = Remedy().fit(X[:100], y[:100]).check_curves(new)
    ax = plot_curve_check(table)
    assert ax.texts[0].get_text() == r"\$odd\$" and ax.lines[-1].get_ydata()[0] == table.attrs["q_limit"]
    plt.close()
    with pytest.raises(TypeError, match="check_curves"):
        plot_curve_check(new)
