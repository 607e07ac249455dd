"""The scorecard, against formulas, known distributions and the public test."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, ttest_rel
from sklearn.base import BaseEstimator
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import flmmar
from flmmar.scorecards.designs import DESIGNS, scenarios_of
from flmmar.scorecards.scores import SCORES, score_table
from flmmar.simulation import rejection_table
from flmmar.testing import Scorecard, scorecard

TINY = {"designs": "el_nino", "n_samples": 4, "n_resamples": 19, "n_jobs": 1}
THREE = flmmar.SimplifiedRegressor(n_components=3)


@pytest.fixture(scope="module")
def card():
    own = {"$one$": flmmar.SimplifiedRegressor(n_components=1), "twin": flmmar.SimplifiedRegressor()}
    return scorecard(own, against=["simplified"], **TINY | {"designs": ["el_nino", "fertility"], "n_samples": 25})


def sample_of(scenario, number, replicate):
    """Draw a sample again, from the seed that a study gives it."""
    seed, _ = np.random.SeedSequence(0, spawn_key=(number, replicate)).spawn(2)
    return scenario.draw(np.random.default_rng(seed))


@pytest.mark.parametrize("name", DESIGNS)
def test_a_design_has_its_stated_slope_noise_and_missing_share(name):
    linear, nonlinear = scenarios_of(name)
    errors, missing, added = [], [], []
    for seed in range(60):
        data, other = (scenario.draw(np.random.default_rng(seed)) for scenario in (linear, nonlinear))
        errors.append(data.y_complete - np.trapezoid(data.X * data.slope, data.grid))
        missing.append(np.isnan(data.y))
        added.append(other.y_complete - data.y_complete)

    assert abs(np.mean(errors)) < 0.06 * linear.noise and np.std(errors) == pytest.approx(linear.noise, rel=0.06)
    assert 0.22 < np.mean(missing) < 0.3 and np.std(added) > 0.3 * linear.noise


def test_the_errors_of_the_fit_follow_their_formulas():
    linear, _ = scenarios_of("el_nino")
    slope_errors, prediction_errors = [], []
    for replicate in range(4):
        data = sample_of(linear, 0, replicate)
        seen = ~np.isnan(data.y)
        model = LinearRegression().fit(data.X[seen], data.y[seen])
        slope = model.coef_ / np.array([0.5, *[1] * 10, 0.5])
        slope_errors.append(np.trapezoid((slope - data.slope) ** 2) / np.trapezoid(data.slope**2))
        true_means = np.trapezoid(data.X[~seen] * data.slope)
        prediction_errors.append(np.mean((model.predict(data.X[~seen]) - true_means) ** 2) / linear.noise**2)

    row = scorecard(LinearRegression, against=[THREE], **TINY).table.loc["el_nino"].loc["LinearRegression"]
    for score, values in {"slope_error": slope_errors, "prediction_error": prediction_errors}.items():
        assert [row[score], row[f"{score}_se"]] == pytest.approx([np.mean(values), np.std(values, ddof=1) / 2])


def test_a_slope_of_zero_scores_one_and_a_pipeline_scores_like_its_equal():
    own = {"zero": DummyRegressor(), "pipeline": make_pipeline(flmmar.FPCA(12), LinearRegression())}
    table = scorecard(own, against=[LinearRegression()], **TINY).table.loc["el_nino"]
    assert table.at["zero", "slope_error"] == pytest.approx(1) and table.at["zero", "size"] == 1
    assert table.at["pipeline", "slope_error"] == pytest.approx(table.at["LinearRegression", "slope_error"])


def test_the_rates_are_those_of_the_study(card):
    counted = rejection_table(card.study).set_index(["design", "estimator", "model"])["rejection_rate"].unstack()
    np.testing.assert_allclose(card.table[["size", "power"]], counted.loc[card.table.index, ["linear", "nonlinear"]])
    np.testing.assert_allclose(card.table["power_se"], np.sqrt(card.table["power"] * (1 - card.table["power"]) / 25))


def test_all_parts_get_the_same_samples_and_resamples(card):
    assert (card.differences().xs("twin", level=1) == 0).all(axis=None)
    assert "No clear difference from" in card.summary().split("'twin':")[1]


def test_the_estimator_matters_unless_the_default_test_is_asked_for(card):
    assert card.calibration == "plain" and card.table.loc["el_nino", "power"].nunique() == 2
    guarded = scorecard(THREE, against=["ridge"], calibration="guarded", **TINY)
    assert (guarded.study.groupby(["model", "replicate"])["pvalue"].nunique() == 1).all()
    assert "the same for all estimators" in " ".join(guarded.summary().split())


def test_differences_are_those_of_a_paired_t_test(card):
    errors = card.values["prediction_error"].xs("fertility").unstack(0)
    row = card.differences().loc["fertility"].loc["$one$"]
    t_statistic = ttest_rel(errors["$one$"], errors["simplified"]).statistic
    assert row["prediction_error"] / row["prediction_error_se"] == pytest.approx(t_statistic)
    assert "prediction error is clearly higher than that of 'simplified'" in card.summary()
    with pytest.raises(ValueError, match="reference must be one of"):
        card.differences("nobody")


def test_the_standard_error_of_the_time_is_that_of_a_median():
    index = pd.MultiIndex.from_product([range(200), ["a"], range(400)], names=["design", "estimator", "replicate"])
    values = pd.DataFrame(0.0, index, SCORES).assign(seconds=np.random.default_rng(0).normal(size=len(index)))
    assert score_table(values)["seconds_se"].mean() == pytest.approx(np.sqrt(np.pi / 2 / 400), rel=0.05)


@pytest.mark.parametrize("n_rejected", [3, 4, 5])
def test_a_high_false_positive_rate_is_reported_by_the_exact_binomial_test(card, n_rejected):
    study = card.study.assign(pvalue=np.where(card.study["replicate"] < n_rejected, 0.05, 0.5))
    summary = Scorecard(study, "estimator", card.own, card.rivals, "plain", 0.05).summary()
    alone, together = (binomtest(k * n_rejected, k * 25, 0.05, alternative="greater").pvalue < 0.01 for k in (1, 2))
    assert ("is too high in:" in summary) == alone == (n_rejected == 5)
    assert ("is too high" in summary) == together == (n_rejected >= 4)


def test_rejecting_true_models_is_not_praised_as_power(card):
    study = card.study.assign(pvalue=np.where(card.study["estimator"] == "twin", 0.05, 0.5))
    summary = Scorecard(study, "estimator", card.own, card.rivals, "plain", 0.05).summary()
    assert "is too high in:" in summary and "power is clearly higher" not in summary


def uniform(rng, shape):
    return rng.uniform(-np.sqrt(3), np.sqrt(3), shape)


def test_a_multiplier_is_scored_in_the_default_test():
    card = scorecard(uniform, **TINY)
    assert (card.kind, card.calibration, card.own) == ("multiplier", "guarded", ("uniform",))
    assert set(card.rivals) == {"rademacher", "mammen", "normal", "webb", "mammen_continuous"}
    assert card.study.groupby("multiplier")["pvalue"].mean().nunique() > 1
    assert "slope error" not in card.summary() and card.plot().shape == (1, 3)
    plt.close("all")

    by_keyword = scorecard(multiplier={"uniform": uniform}, against=["normal"], **TINY)
    assert by_keyword.values["power"].xs("uniform", level=1).equals(card.values["power"].xs("uniform", level=1))


def test_an_interrupted_run_resumes_and_an_edited_estimator_is_refused(tmp_path):
    settings = TINY | {"n_samples": 26, "against": ["simplified"], "checkpoint": tmp_path}
    first = scorecard(THREE, **settings)
    (tmp_path / "chunk-0-25.json").unlink()
    second = scorecard(THREE, **settings)

    pd.testing.assert_frame_equal(first.differences(), second.differences())
    was_run_again = first.study["seconds"] != second.study["seconds"]
    assert first.study.loc[was_run_again, ["scenario", "replicate"]].to_numpy().tolist() == [[0, 25]] * 2
    with pytest.raises(ValueError, match="belongs to a different study"):
        scorecard(flmmar.SimplifiedRegressor(n_components=4), **settings)


class Broken(BaseEstimator):
    def fit(self, X, y):
        raise RuntimeError("no luck")

    def predict(self, X):
        return X[:, 0]


@pytest.mark.parametrize("against", [["simplified"], {"also broken": Broken()}])
def test_a_broken_estimator_is_reported_and_gets_no_scores(against):
    with pytest.warns(UserWarning, match="tests failed"), pytest.warns(UserWarning, match="does not pass check_est"):
        card = scorecard(Broken, against=against, **TINY)
    row = card.table.loc["el_nino"].loc["Broken"]
    assert row["n_failed"] == 8 and row.drop("n_failed").isna().all()
    assert "8 of its 8 tests failed" in card.summary() and "no clear evidence" not in card.summary()
    card.plot()[0, 0].figure.canvas.draw()
    plt.close("all")


def test_the_plot_shows_the_table_and_a_pickle_keeps_it(card):
    panels = pickle.loads(pickle.dumps(card)).plot()
    panels[0, 0].figure.canvas.draw()
    for column, score in enumerate(SCORES[:4]):
        _, points = panels[1, column].collections
        np.testing.assert_allclose(points.get_offsets()[:, 0], card.table.loc["fertility", score])
    assert [label.get_text() for label in panels[0, 0].get_yticklabels()] == [r"\$one\$", "twin", "simplified"]
    plt.close("all")


def test_a_built_in_estimator_is_scored_once_beside_the_others():
    card = scorecard("ridge", **TINY | {"n_samples": 1})
    assert card.own == ("ridge",) and card.rivals[0] == "imputed" and len(card.table) == 9
    assert "too few samples" in card.summary()


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({}, "either an estimator or multiplier="),
        ({"estimator": "ridge", "multiplier": "webb"}, "not both"),
        ({"estimator": 3}, "an object with fit and predict"),
        ({"estimator": "rigde"}, "Unknown estimator 'rigde'"),
        ({"estimator": {}}, "at least one estimator"),
        ({"estimator": {"ridge": THREE}}, "belongs to a rival"),
        ({"estimator": THREE, "designs": ["paper", "tecator"]}, "designs must name"),
        ({"estimator": THREE, "n_resamples": 9}, "no p-value can be as small"),
        ({"estimator": THREE, "level": 5}, "level must lie"),
        ({"estimator": THREE, "calibration": "soft"}, "calibration must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        scorecard(**TINY | arguments)
