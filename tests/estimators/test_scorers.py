"""`observed_scorer` agrees with scikit-learn's scorers and with each model's own score."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import metrics
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import FixedThresholdClassifier, KFold, cross_validate

from flmmar import BinaryClassifier, CountRegressor, Dataset, ImputedRegressor, observed_scorer
from flmmar.remedies.base import Remedy

RNG = np.random.default_rng(0)
X = RNG.normal(size=(90, 12)).cumsum(axis=1)
SIGNAL = X.mean(axis=1) / 2
NUMBERS = SIGNAL + RNG.normal(size=90)
CHANCES = 1 / (1 + np.exp(-SIGNAL))
SIZES = RNG.integers(1, 9, 90)
SEEN = np.arange(90) % 5 > 0
D2 = metrics.make_scorer(metrics.d2_tweedie_score, power=1)
POOLED_R2 = metrics.make_scorer(metrics.r2_score, multioutput="variance_weighted")


def hidden(y):
    y = np.array(y, dtype=object if y.dtype.kind in "UO" else float)
    y[~SEEN] = None
    return y


@pytest.mark.parametrize("labels", [[1, 2], ["no", "yes"], ["a", "b", "c"]])
@pytest.mark.parametrize(
    ("model", "names"),
    [
        (RidgeClassifier(), ["accuracy", "f1_macro", "roc_auc"]),
        (LogisticRegression(), ["balanced_accuracy", "neg_log_loss", "roc_auc_ovr"]),
        (FixedThresholdClassifier(LogisticRegression(), threshold=0.9), ["accuracy", "roc_auc"]),
    ],
)
def test_any_classifier_gets_scikit_learns_score(model, names, labels):
    if len(labels) > 2 and isinstance(model, FixedThresholdClassifier):
        model = model.estimator
    y = np.array(labels)[pd.qcut(NUMBERS, len(labels), labels=False)]
    model = sklearn.clone(model).fit(X, y)
    for name in names:
        if len(labels) == 2 or name != "roc_auc":
            expected = metrics.get_scorer(name)(model, X[SEEN], y[SEEN], sample_weight=SIZES[SEEN])
            assert observed_scorer(name)(model, X, hidden(y), sample_weight=SIZES) == pytest.approx(expected)
    assert observed_scorer(None)(model, X, hidden(y)) == model.score(X[SEEN], y[SEEN])


@pytest.mark.filterwarnings("error:The event is")
@pytest.mark.parametrize("model", [BinaryClassifier(), Remedy(family="binomial")])
def test_classes_in_a_declared_order_are_not_turned_round(model):
    is_ill = NUMBERS > 0
    y = pd.Categorical(hidden(np.where(is_ill, "diseased", "healthy")), ["healthy", "diseased"])
    model.fit(X, y)
    chances = (model.predict_proba(X)[:, 1] if hasattr(model, "predict_proba") else model.predict(X))[SEEN]
    expected = {
        "roc_auc": metrics.roc_auc_score(is_ill[SEEN], chances),
        "neg_log_loss": -metrics.log_loss(is_ill[SEEN], chances),
        "accuracy": np.mean(is_ill[SEEN] == (chances > 0.5)),
        metrics.make_scorer(metrics.recall_score, pos_label="diseased"): np.mean(chances[is_ill[SEEN]] > 0.5),
    }
    assert expected["roc_auc"] > 0.7
    for scoring, value in expected.items():
        assert observed_scorer(scoring)(model, X, y) == pytest.approx(value)


@pytest.mark.parametrize(
    ("model", "y", "scoring", "sizes"),
    [
        (ImputedRegressor(), NUMBERS, "r2", {}),
        (Remedy(), NUMBERS, "r2", {}),
        (ImputedRegressor(), np.outer(SIGNAL, [1, 5, 9]) + RNG.normal(size=(90, 3)), POOLED_R2, {}),
        (BinaryClassifier(), np.where(NUMBERS > 0, "b", "a"), "accuracy", {}),
        (BinaryClassifier(), RNG.binomial(SIZES, CHANCES), "accuracy", {"trials": SIZES}),
        (CountRegressor(), RNG.poisson(np.exp(SIGNAL)), D2, {}),
        (CountRegressor(), RNG.poisson(SIZES * np.exp(SIGNAL)), D2, {"exposure": SIZES}),
    ],
)
def test_each_models_score_is_reproduced_in_cross_validation(model, y, scoring, sizes):
    y = hidden(y)
    expected = []
    for fit, held in KFold(2).split(X):
        fitted = sklearn.clone(model).fit(X[fit], y[fit], **{name: SIZES[fit] for name in sizes})
        expected.append(fitted.score(X[held], y[held], **{name: SIZES[held] for name in sizes}))

    with sklearn.config_context(enable_metadata_routing=True):
        model = sklearn.clone(model).set_fit_request(**dict.fromkeys(sizes, True))
        scorers = {"named": observed_scorer(scoring), "own": observed_scorer(None)}
        found = cross_validate(model, X, y, cv=KFold(2), scoring=scorers, params=sizes, error_score="raise")
    np.testing.assert_allclose([found["test_named"], found["test_own"]], [expected] * 2)


@pytest.mark.parametrize(
    ("family", "option", "scoring"), [("poisson", "exposure", D2), ("binomial", "trials", "accuracy")]
)
def test_a_remedys_score_is_reproduced_with_sizes(family, option, scoring):
    y = hidden(np.random.default_rng(2).binomial(SIZES, CHANCES))
    model = Remedy(family=family).fit(X, y, **{option: SIZES})
    assert observed_scorer(scoring)(model, X, y, **{option: SIZES}) == pytest.approx(
        model.score(X, y, **{option: SIZES})
    )


def test_sizes_are_used_or_refused():
    counts = np.random.default_rng(1).poisson(SIZES * np.exp(SIGNAL)).astype(float)
    data = Dataset(X, counts, np.arange(12.0), exposure=pd.Series(SIZES, name="hours", dtype=float))
    model = CountRegressor().fit(data)
    assert observed_scorer(D2)(model, data) == pytest.approx(model.score(data))
    with pytest.raises(ValueError, match="pass exposure="):
        observed_scorer()(model, X, counts)
    with pytest.raises(ValueError, match="flmmar's own models"):
        observed_scorer()(Ridge().fit(X, counts), X, counts, exposure=SIZES)
