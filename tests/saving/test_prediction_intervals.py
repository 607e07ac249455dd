"""Intervals of the remedies and of the count models, and the remedies' exposures, trials and scores."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.ensemble import GradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
from sklearn.metrics import accuracy_score, d2_tweedie_score, r2_score
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import flmmar
from flmmar import BinaryClassifier, CountRegressor
from flmmar.remedies import Additive, Kernel, Quadratic, Remedy, SmoothLink, TransformedResponse, Wrapped

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
BASIS = np.sin(np.pi * np.outer(np.arange(1, 5), np.linspace(0.05, 0.95, 12)))


def curves(n, seed=0):
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 4)) / np.arange(1, 5)
    return scores @ BASIS + 0.05 * rng.normal(size=(n, 12)), scores[:, 0], rng


def coverage(bounds, y):
    return np.mean((bounds[0] <= y) & (y <= bounds[1]))


@pytest.mark.parametrize(
    "model",
    [Remedy(), TransformedResponse(), SmoothLink(), Additive(), Quadratic(), Kernel(), Wrapped(Ridge())],
    ids=str,
)
def test_intervals_cover_skewed_errors_after_a_plain_fit(model):
    X, score, rng = curves(4000)
    y = score + 0.3 * score**2 + rng.exponential(size=4000)
    model.fit(X[:500], y[:500])
    assert coverage(model.predict_interval(X[500:]), y[500:]) == pytest.approx(0.95, abs=0.03)
    assert coverage(model.predict_interval(X[500:], level=0.5), y[500:]) == pytest.approx(0.5, abs=0.07)


def test_intervals_follow_a_new_fit():
    X, score, rng = curves(200)
    model = flmmar.diagnose(X, score + 0.1 * rng.normal(size=200), remedies=[], n_resamples=19, rng=0).best
    assert np.median(np.diff(model.predict_interval(X), axis=0)) == pytest.approx(0.4, rel=0.25)
    model.fit(X, score + 10 * rng.normal(size=200))
    assert np.median(np.diff(model.predict_interval(X), axis=0)) == pytest.approx(39, rel=0.25)
    assert not hasattr(model, "residuals_")


@pytest.mark.parametrize("design", ["groups", "order", "crossed"])
def test_a_model_that_memorises_relatives_still_covers_new_ones(design):
    X, score, rng = curves(2060)
    y = score + rng.normal(size=2060)
    relatives = np.arange(240) // 4
    near = X[relatives] + 0.001 * rng.normal(size=(240, 12))
    alike = y[relatives] + 0.01 * rng.normal(size=240)
    options = {
        "groups": {"groups": relatives},
        "order": {"order": np.arange(240)},
        "crossed": {"groups": pd.DataFrame({"year": np.arange(240) % 80, "site": relatives})},
    }[design]

    model = Wrapped(KNeighborsRegressor(1))
    assert coverage(model.fit(near, alike, **options).predict_interval(X[60:]), y[60:]) > 0.88
    assert coverage(model.fit(near, alike).predict_interval(X[60:]), y[60:]) < 0.2


def test_a_level_beyond_the_data_widens_the_interval():
    X, score, rng = curves(12)
    model = Remedy().fit(X, score + rng.normal(size=12))
    widths = [np.diff(model.predict_interval(X[0], level=level), axis=0).item() for level in (0.9, 0.95, 0.999)]
    assert widths[0] < widths[1] < widths[2] < np.inf


def test_too_few_groups_are_refused_by_name():
    X, score, _ = curves(30)
    with pytest.raises(ValueError, match="4 distinct curves or groups with a response, and there are 3"):
        Remedy().fit(X, score, groups=np.arange(30) % 3).predict_interval(X)


def sized(per, n=4000):
    """Return curves, overdispersed counts, their sizes, and their means per unit."""
    X, score, rng = curves(n)
    if per == "exposure":
        sizes = rng.uniform(1, 30, n)
        means = np.exp(0.5 * score)
        return X, rng.poisson(sizes * means * rng.gamma(10, 0.1, n)).astype(float), sizes, means
    sizes = rng.integers(10, 200, n).astype(float)
    means = expit(score)
    return X, rng.binomial(sizes.astype(int), rng.beta(30 * means, 30 * (1 - means))).astype(float), sizes, means


QUICK_POISSON = PoissonRegressor(alpha=0.01, solver="newton-cholesky")
SIZED = [
    ("exposure", Remedy(family="poisson")),
    ("exposure", CountRegressor()),
    ("exposure", Wrapped(make_pipeline(StandardScaler(), QUICK_POISSON), family="poisson")),
    ("exposure", Wrapped(GridSearchCV(QUICK_POISSON, {"alpha": [0.01]}, cv=2), family="poisson")),
    ("exposure", Wrapped(CountRegressor(n_components=3), family="poisson")),
    ("trials", Remedy(family="binomial")),
    ("trials", BinaryClassifier()),
    ("trials", Wrapped(LogisticRegression(C=0.01), family="binomial")),
    ("trials", Wrapped(Remedy(), family="binomial")),
]


@pytest.mark.parametrize(("per", "model"), SIZED)
def test_counts_and_successes_get_means_imputations_and_whole_intervals(per, model):
    X, y, sizes, means = sized(per)
    y[:20] = np.nan
    model.fit(X[:500], y[:500], **{per: sizes[:500]})
    new = {per: sizes[500:]}
    assert np.median(np.abs(model.predict(X[500:], **new) / (means * sizes)[500:] - 1)) < 0.06

    lower, upper = model.predict_interval(X[500:], **new)
    assert 0.92 < coverage((lower, upper), y[500:]) < 0.98
    assert (lower >= 0).all() and not (lower % 1).any() and (per == "exposure" or (upper <= sizes[500:]).all())
    is_large = sizes[500:] > np.quantile(sizes, 0.8)
    assert coverage((lower[is_large], upper[is_large]), y[500:][is_large]) > 0.9

    imputed = model.impute(X[:40], y[:40], **{per: sizes[:40]})
    np.testing.assert_array_equal(imputed, np.r_[model.predict(X[:20], **{per: sizes[:20]}).round(), y[20:40]])
    np.testing.assert_array_equal(model.impute_interval(X[:40], y[:40], **{per: sizes[:40]})[0][20:], y[20:40])
    with pytest.raises(ValueError, match=f"pass {per}="):
        model.predict_interval(X)


def test_a_wrapped_model_gets_the_sizes_as_weights_or_is_refused():
    X, y, sizes, _ = sized("exposure", 100)
    model = Wrapped(PoissonRegressor(), family="poisson").fit(X, y, exposure=sizes)
    np.testing.assert_allclose(model.predict(X), PoissonRegressor().fit(X, y / sizes, sizes).predict(X))
    with pytest.raises(ValueError, match="KNeighborsRegressor cannot use exposure="):
        Wrapped(KNeighborsRegressor(), family="poisson").fit(X, y, exposure=sizes)

    X, y, sizes, _ = sized("trials", 30)
    one_by_one = np.concatenate([np.arange(size) < count for count, size in zip(y, sizes, strict=True)])
    exact = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    expected = clone(exact).fit(np.repeat(X, sizes.astype(int), axis=0), one_by_one)
    model = Wrapped(exact, family="binomial").fit(X, y, trials=sizes)
    np.testing.assert_allclose(model.predict(X), expected.predict_proba(X)[:, 1], atol=1e-4)


def test_two_classes_have_no_interval():
    X, score, rng = curves(100)
    labels = np.where(score + rng.normal(size=100) > 0, "yes", "no")
    for model in (BinaryClassifier(), Wrapped(GradientBoostingClassifier(n_estimators=3), family="binomial")):
        with pytest.raises(ValueError, match="An interval for two classes is not supported"):
            model.fit(X, labels).predict_interval(X)


def test_scores_are_scikit_learns_for_each_family():
    X, score, rng = curves(200)
    weights = rng.uniform(1, 2, 200)

    y = score + rng.normal(size=200)
    model = Remedy().fit(X, y)
    assert model.score(X, y, weights) == pytest.approx(r2_score(y, model.predict(X), sample_weight=weights))

    labels = np.where(y > 0, "yes", "no")
    model = Remedy(family="binomial").fit(X, labels)
    assert model.score(X, labels) == pytest.approx(accuracy_score(y > 0, model.predict(X) > 0.5))

    X, counts, sizes, _ = sized("exposure", 200)
    model = Remedy(family="poisson").fit(X, counts, exposure=sizes)
    expected = d2_tweedie_score(counts / sizes, model.predict(X), sample_weight=sizes, power=1)
    assert model.score(X, counts, exposure=sizes) == pytest.approx(expected)
