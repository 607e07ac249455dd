"""Declared orders of categories, and named responses that are not a curve."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.metrics import get_scorer, roc_auc_score

import flmmar

RNG = np.random.default_rng(0)
X = RNG.normal(size=(100, 8)).cumsum(axis=1)
SIGNAL = X.mean(axis=1) + RNG.normal(size=100)
STATUS = np.where(SIGNAL > 0, "diseased", "healthy")
DOSE = RNG.choice(["low", "medium", "high"], 100)


def declared(values, levels):
    return [
        pd.Categorical(values, levels),
        pd.Series(pd.Categorical(values, levels, ordered=True)),
        pl.Series(values.tolist(), dtype=pl.Enum(levels)),
    ]


@pytest.mark.parametrize("status", declared(STATUS, ["healthy", "unused", "diseased"]))
def test_the_second_declared_level_is_the_event(status):
    model = flmmar.BinaryClassifier().fit(X, status)
    assert model.classes_.tolist() == ["healthy", "diseased"]
    np.testing.assert_allclose(model.slope_, flmmar.BinaryClassifier().fit(X, SIGNAL > 0).slope_)
    summary = flmmar.linearity_test(X, status, family="binomial", n_resamples=19).summary()
    assert "the event is 'diseased'" in summary and "the reference 'healthy'" in summary


@pytest.mark.parametrize("dose", declared(DOSE, ["low", "medium", "high"]))
def test_the_first_declared_level_of_a_covariate_is_the_reference(dose):
    result = flmmar.linearity_test(X, SIGNAL, covariates={"dose": dose}, n_resamples=19)
    assert result.estimator.covariate_coef_.index.tolist() == ["dose[medium]", "dose[high]"]
    assert "dose (reference 'low')" in result.summary()


def test_a_table_keeps_the_declared_order():
    frame = pd.DataFrame(X).assign(status=declared(STATUS, ["healthy", "diseased"])[0])
    for arguments in ((frame, "status"), (flmmar.from_table(frame, "status"),)):
        assert flmmar.BinaryClassifier().fit(*arguments).classes_.tolist() == ["healthy", "diseased"]


@pytest.mark.parametrize("gaps", ["error", "repair", "interpolate"])
def test_named_analytes_are_never_a_curve(gaps):
    analytes = pd.DataFrame({"fat": SIGNAL, "water": 60 + SIGNAL, "protein": X[:, 0]})
    analytes.loc[3, "water"] = np.nan
    frame = pd.concat([analytes, pd.DataFrame(X)], axis=1)
    cases = [
        (X, analytes),
        (X, pl.DataFrame(analytes.to_dict("list"))),
        (X, dict(analytes)),
        (frame, "fat:protein"),
        (frame, ["fat", "water"]),
        (flmmar.from_table(frame, "fat:protein"), None),
    ]
    for curves, responses in cases:
        with pytest.raises(ValueError, match="separate responses.*compare_responses"):
            flmmar.linearity_test(curves, responses, gaps=gaps)


def test_a_response_grid_makes_named_columns_a_curve():
    seasons = pd.DataFrame({"spring": SIGNAL, "summer": X[:, 3] + SIGNAL, "autumn": RNG.normal(size=100)})
    assert flmmar.linearity_test(X, seasons, response_grid=[1, 2, 3], n_resamples=19).sample.response.kind == "curve"


def test_a_scorer_that_would_invert_a_declared_event_gets_a_warning():
    status = declared(STATUS, ["healthy", "diseased"])[1]
    model = flmmar.BinaryClassifier().fit(X, status)
    with pytest.warns(UserWarning, match="observed_scorer"):
        get_scorer("roc_auc")(model, X, status)
    assert flmmar.observed_scorer("roc_auc")(model, X, status) == roc_auc_score(SIGNAL > 0, model.decision_function(X))
