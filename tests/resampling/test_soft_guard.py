"""The soft guard and the omnibus statistic, against slow literal versions of their formulas."""

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.linear_model import Ridge

import flmmar
from flmmar import FPCA, linearity_test
from flmmar.core.contracts import Context, prepare
from flmmar.core.sample.groups import Groups
from flmmar.io.arguments.validation import make_sample
from flmmar.resampling import soft_guard
from flmmar.resampling.signal_to_noise import _GroupedRegression, candidate_ratios
from flmmar.resampling.soft_guard import softly_guarded
from flmmar.simulation import Scenario, remove_responses
from flmmar.statistics.omnibus import omnibus

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


def restricted_likelihood(y, fixed, covariance):
    """The density of the contrasts that are free of the fixed columns, at the best scale."""
    contrasts = null_space(fixed.T).T
    y, covariance = contrasts @ y, contrasts @ covariance @ contrasts.T
    scale = y @ np.linalg.solve(covariance, y) / len(y)
    return multivariate_normal(cov=scale * covariance).logpdf(y)


@pytest.fixture(scope="module")
def literal():
    """A sample, its soft guard, and that guard's ratios and matrices written out."""
    data = Scenario(70, delta=0.02, grid=np.linspace(0, 1, 31)).draw(2)
    seen = ~np.isnan(data.y)
    y, n = data.y[seen], seen.sum()
    scores = FPCA(31).fit_transform(data.X)[seen]
    U, d, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    fixed, modelled = np.column_stack([np.ones(n), U[:, :3]]), U[:, 3:]

    candidates = np.vstack([candidate_ratios(d[3:], power, n) for power in (1, 2)])
    candidates = candidates[3 + np.sum(candidates / (1 + candidates), axis=1) <= 0.75 * n]
    likelihoods = [restricted_likelihood(y, fixed, np.eye(n) + (modelled * r) @ modelled.T) for r in candidates]
    ratios = np.append([1e300] * 3, np.exp(softmax(likelihoods) @ np.log(candidates)))

    weights = np.where(ratios > 4, 1, 1.5 * ratios / (1 + 1.5 * ratios))
    M = np.eye(n) - 1 / n - (U * weights) @ U.T
    leftover = (U * np.where(ratios > 4, 0, 3 * ratios)) @ U.T
    index = U @ (np.where(ratios > 2, ratios / (1 + ratios), 0) * (y @ U))
    return {"data": data, "y": y, "scores": scores, "weights": weights, "M": M, "leftover": leftover, "index": index}


def test_the_weights_and_marks_follow_their_formulas(literal):
    result = linearity_test(literal["data"].X, literal["data"].y, n_resamples=9)
    assert 0.2 < np.mean(literal["weights"] < 0.9) and literal["weights"][3] > 0.1  # the case is not trivial
    np.testing.assert_allclose(result.guard.weights, literal["weights"], rtol=1e-6)
    np.testing.assert_allclose(result.marks, literal["M"] @ literal["y"], atol=1e-8)


def test_the_parts_follow_their_formulas(literal):
    M, scores, n = literal["M"], literal["scores"], len(literal["y"])
    e = M @ literal["y"]
    left_out = e / np.diag(M @ (np.eye(n) + literal["leftover"]) @ M)
    T, z = scores / scores.std(axis=0), literal["index"] / literal["index"].std()

    def gaussian(*columns):
        squares = pdist(np.transpose(columns), "sqeuclidean")
        return np.exp(-squareform(squares) / (2 * np.median(squares)))

    kernels = {
        "PCvM": flmmar.angle_matrix(scores[:, :10]),
        "additive effects": sum(gaussian(T[:, k]) / (k + 1) for k in range(6)),
        "five scores jointly": gaussian(*T.T[:5]),
        "smooth link": gaussian(z),
        "link and two scores": gaussian(1.5 * z, T[:, 0], 0.7 * T[:, 1]),
    }
    expected = {name: e @ K @ e / (np.diag(M @ K @ M) @ left_out**2) for name, K in kernels.items()}
    term = M @ (scores[:, 0] * scores[:, 2])
    expected["score 1 × score 3"] = (term @ e) ** 2 / np.sum((term * left_out) ** 2)

    sample = make_sample(literal["data"].X, literal["data"].y)
    prepared = prepare(omnibus, softly_guarded(Context(sample, np.arange(1), np.random.default_rng(0))))
    found = dict(zip(prepared.parts, prepared(e[None])[0], strict=True))
    assert len(found) == 13
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-3)


def test_the_resamples_have_the_covariance_of_signed_errors_plus_leftover_signal(literal, monkeypatch):
    M, n = literal["M"], len(literal["y"])
    e = M @ literal["y"]
    variances = np.diag(M @ (np.eye(n) + literal["leftover"]) @ M)
    errors = e / variances * np.sqrt(e @ e / (e @ (e / variances)))
    expected = M @ (np.diag(errors**2) + np.mean(e**2 / variances) * literal["leftover"]) @ M

    batches = []

    def recorder(scores):
        return lambda residuals: batches.append(residuals.copy()) or residuals[:, 0]

    linearity_test(literal["data"].X, literal["data"].y, statistic=recorder, n_resamples=40_000, rng=0)
    found = np.cov(np.vstack(batches[1:])[:40_000].T)
    assert np.linalg.norm(found - expected) < 0.06 * np.linalg.norm(expected)
    assert np.trace(found) == pytest.approx(np.trace(expected), rel=0.005)


def test_the_likelihood_for_groups_is_that_of_the_full_covariance():
    rng = np.random.default_rng(0)
    labels, y = rng.integers(15, size=40), rng.normal(size=40)
    basis = np.linalg.qr(rng.normal(size=(40, 9))).Q
    family = candidate_ratios(1 / np.arange(1, 7), 2, 40)[::6]
    regression = _GroupedRegression(basis, 3, y[:, None], Groups(labels), 0)

    differences = []
    for rho in (0.1, 0.8):
        correlation = (1 - rho) * np.eye(40) + rho * (labels[:, None] == labels)
        signals = [(basis[:, 3:] * ratios) @ basis[:, 3:].T for ratios in family]
        expected = [restricted_likelihood(y, basis[:, :3], correlation + signal) for signal in signals]
        differences.append(regression.log_likelihoods(rho, [family]) - expected)
    assert np.ptp(differences) < 1e-6  # equal but for one constant


def test_the_path_for_very_many_rows_gives_the_same_guard(data, monkeypatch):
    covariates = {"site": list("abc") * 20, "age": data.X[:, 7] ** 2}
    usual = linearity_test(data.X[:, ::8], data.y, covariates=covariates, n_resamples=9)
    monkeypatch.setattr(soft_guard, "MANY_ROWS", 10)
    in_place = linearity_test(data.X[:, ::8], data.y, covariates=covariates, n_resamples=9)
    np.testing.assert_allclose(in_place.guard.weights, usual.guard.weights, rtol=1e-6)
    np.testing.assert_allclose(in_place.marks, usual.marks, atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"groups": np.arange(60) // 2}, {"order": np.arange(60)}])
def test_the_pvalue_depends_on_neither_the_estimator_nor_the_units(options, data):
    expected = linearity_test(data.X, data.y, n_resamples=199, rng=0, **options).pvalue
    assert linearity_test(data.X, data.y, estimator=Ridge(0.1), n_resamples=199, rng=0, **options).pvalue == expected
    for scale in (1e-40, 1e40):
        scaled = linearity_test(data.X / scale, scale * (data.y + 100), n_resamples=199, rng=0, **options)
        assert scaled.pvalue == pytest.approx(expected, abs=0.011)


@pytest.mark.parametrize("hidden", [0, 0.3])
def test_tecator_fat_is_not_linear(hidden, data_file):
    data_file("tecator.rda")
    meat = flmmar.datasets.fetch_tecator()
    _, distinct = np.unique(meat.X, axis=0, return_index=True)
    X, fat = meat.X[distinct], meat.y[distinct]
    for seed in range(3):
        result = linearity_test(X, remove_responses(X, fat, hidden, rng=seed) if hidden else fat, rng=seed)
        assert result.pvalue <= 0.01 and "link" in result.bend.part


@pytest.mark.parametrize(
    "term, part",
    [
        (lambda T, z: T[:, 1] * T[:, 2], "score 2 × score 3"),
        (lambda T, z: T[:, 2] ** 2, "score 3 squared"),
        (lambda T, z: z**2, "curved link"),
        (lambda T, z: np.sin(3 * z), "smooth link"),
    ],
)
def test_the_result_names_the_kind_of_nonlinearity(term, part):
    rng = np.random.default_rng(0)
    X = Scenario(400, grid=np.linspace(0, 1, 21)).draw(rng).X
    T = FPCA(6).fit_transform(X)
    T /= T.std(axis=0)
    z = T.sum(axis=1) / np.sqrt(6)
    result = linearity_test(X, 5 * z + term(T, z) + rng.normal(size=400), rng=0)
    assert result.pvalue <= 0.01 and result.bend.part == part
