"""The strict guard's formula, which calibration applies, and a slice of the battery on real curves."""

import math

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import flmmar
from flmmar import FPCA, ImputedRegressor, linearity_test
from flmmar.simulation import Scenario
from studies.battery import real_sample
from studies.real_curves import outcome, random_model

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


class QuickRidge(Ridge):
    """scikit-learn's ridge regression, refitting a batch of responses in one call."""

    def fit(self, X, y):
        self.curves_ = X
        return super().fit(X, y)

    def refit_predict(self, responses):
        return Ridge(self.alpha).fit(self.curves_, responses.T).predict(self.curves_).T.reshape(responses.shape)


def on_real_curves(curves, errors="normal", term=None, mimic=False):
    def draw(rng):
        model = random_model(curves, rng, mimic=mimic)
        added = model.errors(errors, rng) + (model.term(term, "strong") if term else 0)
        return model.X, model.responses(rng, added)

    return draw


def rates(draw, n_samples, **options):
    rng = np.random.default_rng(0)
    outcomes = [outcome(*draw(rng), rng, **options) for _ in range(n_samples)]
    return [np.mean([one[key] for one in outcomes]) for key in ("rejected", "warned")]


@pytest.mark.parametrize("estimator", [ImputedRegressor(), Ridge(alpha=10)])
def test_the_strict_test_follows_its_formula(estimator, data):
    drawn = []

    def recorded(rng, shape):
        drawn.append(rng.choice([-1.0, 1.0], shape))
        return drawn[-1]

    result = linearity_test(
        data.X, data.y, estimator=estimator, multiplier=recorded, calibration="strict", n_resamples=12, rng=0
    )
    seen = ~np.isnan(data.y)
    y, n, design = data.y[seen], seen.sum(), np.column_stack([np.ones(60), FPCA(50).fit_transform(data.X)])[seen]
    criterion = [np.linalg.lstsq(design[:, : k + 1], y)[1][0] / (n - k - 1) ** 2 for k in range(1, (n - 1) // 2 + 1)]
    g = np.argmin(criterion) + 1
    wide = design[:, : math.ceil(1.5 * g) + 4]
    M, A = np.eye(n) - wide @ np.linalg.pinv(wide), flmmar.angle_matrix(design[:, 1 : g + 1])

    def marks(responses):
        if isinstance(estimator, Ridge):
            return M @ (responses - Ridge(alpha=10).fit(data.X[seen], responses).predict(data.X[seen]))
        whole = np.full(60, np.nan)
        whole[seen] = responses
        return M @ (responses - result.estimator.frozen().fit(data.X, whole).predict(data.X[seen]))

    resamples = result.fitted + drawn[-1] * marks(y) / np.sqrt(np.diag(M))
    expected = [e @ A @ e / (np.diag(M @ A @ M) @ e**2) for e in map(marks, [y, *resamples])]
    np.testing.assert_allclose([result.statistic, *result.null_distribution], expected, rtol=1e-7)
    assert len(result.components) == g and result.guard.width == wide.shape[1] - 1


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, "guarded"),
        ({"estimator": Ridge()}, "guarded"),
        ({"estimator": ImputedRegressor(max_components=4)}, "guarded"),
        ({"estimator": ImputedRegressor(n_components=3), "calibration": "guarded"}, "guarded"),
        ({"estimator": ImputedRegressor(n_components=3)}, "plain"),
        ({"estimator": make_pipeline(StandardScaler(), ImputedRegressor(n_components=3))}, "plain"),
        ({"estimator": ImputedRegressor(max_components="paper")}, "plain"),
        ({"slope": 0}, "plain"),
        ({"calibration": "strict"}, "strict"),
        ({"slope": 0, "calibration": "guarded"}, "strict"),
    ],
)
def test_auto_is_guarded_unless_the_model_is_fixed(options, expected, data):
    result = linearity_test(data.X, data.y, n_resamples=9, **options)
    assert result.to_dict()["calibration"] == expected and f"calibration    {expected}" in result.summary()
    statistics = {"plain": "pcvm", "strict": "pcvm_studentized", "guarded": "omnibus"}
    assert result.statistic_name == statistics[expected]
    assert result.multiplier_name == ("mammen" if expected == "plain" else "rademacher")


def test_the_strict_guard_runs_where_the_soft_one_is_not_valid_and_the_summary_says_so(data):
    counts = np.random.default_rng(0).poisson(3, 60)
    for arguments, options in [((data.X, counts), {"family": "poisson"}), ((data.X[:19], counts[:19]), {})]:
        default, strict = (linearity_test(*arguments, calibration=way, rng=0, **options) for way in ("auto", "strict"))
        assert default.pvalue == strict.pvalue and "calibration    strict" in default.summary()


def test_an_unknown_calibration_lists_the_known_ones(data):
    with pytest.raises(ValueError, match="'auto', 'guarded', 'strict' or 'plain'"):
        linearity_test(data.X, data.y, calibration="safe")


@pytest.mark.parametrize("estimator", ["imputed", "ipw_lasso", "pls"])
def test_the_guard_leaves_the_fit_alone(estimator, data):
    plain, guarded = (
        linearity_test(data.X, data.y, estimator=estimator, calibration=way, rng=0) for way in ("plain", "guarded")
    )
    np.testing.assert_array_equal(plain.estimator.slope_, guarded.estimator.slope_)
    np.testing.assert_array_equal([plain.fitted, plain.residuals], [guarded.fitted, guarded.residuals])


def test_a_guard_does_not_excuse_a_wrong_given_slope(data):
    result = linearity_test(data.X, data.y, slope=0, calibration="guarded", rng=0)
    assert result.pvalue < 0.01 and result.guard.width == 0


@pytest.mark.slow
# The bounds are the promised 0.10 for any one case, and three standard errors below 0.05.
@pytest.mark.parametrize(
    "curves, file, errors",
    [("temperature", "aemet.rda", "normal"), ("meat fat", "tecator.rda", "unequal")]
    + [("soil nitrogen", "NIRsoil.RData", "real"), ("fertility", None, "skewed")],
)
def test_a_slice_of_the_battery_holds_its_level_and_seldom_warns(curves, file, errors, data_file):
    if file:
        data_file(file)
    size, warned = rates(on_real_curves(curves, errors), 400)
    assert 0.017 < size <= 0.10 and warned < 0.04


@pytest.mark.slow
def test_the_plain_calibration_fails_where_the_guard_holds(data_file):
    data_file("NIRsoil.RData")
    assert rates(on_real_curves("soil nitrogen", "real"), 300, calibration="plain")[0] > 0.10


def test_the_guard_keeps_power_on_real_curves():
    assert rates(on_real_curves("fertility", term="T1 squared"), 60)[0] > 0.6


def test_the_soft_guard_finds_real_nonlinearity_that_the_strict_one_removes(data_file):
    data_file("tecator.rda")
    soft, strict = (
        rates(lambda rng: real_sample(rng, "meat fat", 60), 40, calibration=way)[0] for way in ("auto", "strict")
    )
    assert soft > 0.8 and strict < 0.5


@pytest.mark.slow
def test_the_guard_protects_a_plugin_that_shrinks():
    def draw(rng):
        data = Scenario().draw(rng)
        return data.X, data.y

    guarded, plain = (rates(draw, 400, estimator=QuickRidge(10), calibration=way)[0] for way in ("strict", "plain"))
    assert 0.017 < guarded < 0.083 < plain


def test_a_rejection_on_noisy_curves_points_to_ridge(data):
    bent, noisy = data.y + data.X.mean(axis=1) ** 2, data.X + np.random.default_rng(0).normal(size=data.X.shape)
    cases = [(noisy, "imputed"), (noisy, "ridge"), (data.X, "imputed")]
    results = [linearity_test(X, bent, estimator=name, calibration="strict", rng=0) for X, name in cases]
    assert all(result.pvalue < 0.05 for result in results)
    assert ["estimator='ridge'" in result.summary() for result in results] == [True, False, False]
