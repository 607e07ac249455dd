"""The named bends, the comparison of remedies, and the report."""

import html
import pickle
import re
import shlex
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.signal import lfilter, savgol_filter
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.preprocessing import FunctionTransformer

import flmmar
from flmmar import datasets, diagnose, linearity_test, plots, remedies
from flmmar.cli import main
from flmmar.diagnostics import comparison
from flmmar.plugins.registry import Registry

GRID = np.linspace(0, 1, 25)
MODES = np.cos(np.pi * np.arange(6)[:, None] * GRID) * np.array([8, 4, 2, 1, 0.5, 0.25])[:, None]
QUICK = {"n_resamples": 99, "rng": 0}


def draw(n, bend=lambda T: 0, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    T = rng.normal(size=(n, 6))
    return T @ MODES, T[:, 3] + T[:, 4] + bend(T) + rng.normal(scale=noise, size=n)


def with_missing(y):
    return np.where(np.arange(len(y)) % 4 == 1, np.nan, y)


@pytest.mark.parametrize(
    "part, word, bend",
    [
        ("score 3 squared", "downwards", lambda T: -0.3 * T[:, 2] ** 2),
        ("score 1 × score 2", "rises", lambda T: 0.4 * T[:, 0] * T[:, 1]),
        ("curved link", "above", lambda T: 0.15 * (T[:, 3] + T[:, 4]) ** 2),
        ("saturating link", "levelling", lambda T: 2 * np.tanh(T[:, 3] + T[:, 4]) - T[:, 3] - T[:, 4]),
        (None, "wave along score 1", lambda T: 0.8 * np.sin(4 * T[:, 0].clip(-1.57, 1.57))),
    ],
)
def test_the_bend_is_named_and_drawn(part, word, bend):
    X, y = draw(400, bend)
    result = linearity_test(X, with_missing(y), statistic="adaptive", rng=0)
    assert result.pvalue < 0.01 and result.bend.part == part and word in result.bend.description
    assert result.bend.description in " ".join(result.summary().split())
    assert list(result.parts)[:4] == ["broad bend", "local bend", "first two components", "all components"]
    high, _, low = (line.get_ydata() for line in plots.plot_bend(result)[1].lines)
    positions = next(iter(result.bend.directions.values()))
    slope = np.polyfit(positions, X[~np.isnan(with_missing(y))], 1)[0]
    np.testing.assert_allclose(high - low, slope * np.ptp(np.quantile(positions, [0.05, 0.95])), atol=1e-9)
    plt.close()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
@pytest.mark.parametrize("rows", ["independent", "groups", "order"])
def test_the_named_terms_hold_their_level(rows):
    rng, pvalues = np.random.default_rng(1), []
    for seed in range(200):
        X, y = draw(90, noise=0, seed=seed)
        noise = rng.normal(size=90) * (0.5 + np.abs(X[:, 0]) / 10) ** (rows == "independent")
        noise += np.repeat(rng.normal(size=30), 3) * (rows == "groups")
        noise = lfilter([1], [1, -0.6 * (rows == "order")], noise)
        named = {"groups": {"groups": np.arange(90) // 3}, "order": {"order": np.arange(90)}}.get(rows, {})
        result = linearity_test(X, y + noise, statistic="adaptive", n_resamples=99, rng=seed, **named)
        pvalues.append([result.pvalue, *list(result.parts.values())[4:]])
    rates = np.mean(np.array(pvalues) <= 0.05, axis=0)
    assert 0.01 <= rates[0] <= 0.1 and 0.03 < rates[1:].mean() < 0.075


def test_tecator_needs_a_remedy_and_fertility_not_that_one(data_file):
    data_file("tecator.rda")
    with pytest.warns(flmmar.DataWarning, match="replicates"):
        meat = diagnose(datasets.fetch_tecator(), rng=0)
    assert meat.remedies.error[meat.best_name] < 0.55 * meat.remedies.error["linear"]
    fertility = diagnose(datasets.load_fertility(), remedies=["snv", "quadratic"], rng=0)
    assert fertility.remedies.error["snv+quadratic"] > fertility.remedies.error["linear"]
    assert "snv" not in fertility.best_name


def test_a_true_linear_model_is_kept_and_its_error_is_the_noise():
    X, y = draw(200)
    found = diagnose(X, with_missing(y), **QUICK)
    assert found.best_name == "linear" and found.remedies.error["linear"] == pytest.approx(0.3, rel=0.15)
    assert len(found.remedies) == 24 and not found.remedies.failure.any() and "Keep the linear" in found.summary()
    assert found.result.pvalue == linearity_test(X, with_missing(y), **QUICK).pvalue


def test_the_reported_error_and_the_intervals_hold_on_fresh_data():
    X, y = draw(4400, lambda T: T[:, 0] * T[:, 1])
    age = np.random.default_rng(1).uniform(20, 60, 4400)
    y += 0.05 * age
    found = diagnose(X[:400], with_missing(y[:400]), covariates=age[:400], remedies=["additive", "quadratic"], **QUICK)
    best, row = pickle.loads(pickle.dumps(found)).best, found.remedies.loc["quadratic"]
    fresh = np.sqrt(np.mean((best.predict(X[400:], age[400:]) - y[400:]) ** 2))
    assert found.best_name == "quadratic" and row.error == pytest.approx(fresh, rel=0.15)
    assert row.gain_low < row.gain == pytest.approx(1 - row.error / found.remedies.error["linear"])
    lower, upper = best.impute_interval(X[400:], np.full(4000, np.nan), age[400:], level=0.9)
    assert np.mean((lower < y[400:]) & (y[400:] < upper)) == pytest.approx(0.9, abs=0.04)
    again = clone(best).fit(X[:400], with_missing(y[:400]), age[:400])
    np.testing.assert_allclose(again.predict(X[:9], age[:9]), best.predict(X[:9], age[:9]))


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
@pytest.mark.parametrize("twins", ["repeated curves", "groups", "order"])
def test_a_model_that_memorises_gains_nothing_from_twins(twins):
    rng = np.random.default_rng(0)
    X, y = (np.repeat(one, 3, axis=0) for one in draw(60, noise=1))
    X, y = X + (twins != "repeated curves") * 0.01 * rng.normal(size=X.shape), y + 0.01 * rng.normal(size=180)
    named = {"groups": {"groups": np.arange(180) // 3}, "order": {"order": np.arange(180)}}.get(twins, {})
    options = {"remedies": {"memory": KNeighborsRegressor(1)}, **QUICK}
    assert diagnose(X, y, **named, **options).remedies.error["memory"] > 1
    assert not named or diagnose(X, y, **options).remedies.error["memory"] < 0.4


def test_no_held_out_curve_reaches_a_transformer_or_a_fit():
    X, y, seen = *draw(50), []

    class Spy(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            self.known_ = set(X[:, 0])
            return self

        def predict(self, X):
            seen.append(self.known_ & set(X[:, 0]))
            return np.zeros(len(X))

    class Step(FunctionTransformer):
        def fit(self, X, y=None):
            seen.append(len(X) == 50)
            return super().fit(X, y)

    assert "Step+Spy" in diagnose(X, y, remedies=[Spy()], preprocessing=Step(), **QUICK).remedies.index
    assert len(seen) == 30 and not any(seen)


def test_a_transformer_of_ones_own_is_applied_to_raw_curves():
    X, y = draw(150, noise=0.05)
    found = diagnose(np.exp(X / 5), y, remedies=[], preprocessing={"log": FunctionTransformer(np.log)}, **QUICK)
    assert found.best_name == "log" and "exploratory" in found.summary()
    np.testing.assert_allclose(found.best.impute(np.exp(X / 5), with_missing(y)), y, atol=0.2)


def test_remedies_come_through_the_hook_and_failures_are_listed(monkeypatch):
    class Infinite(LinearRegression):
        def predict(self, X):
            return np.full(len(X), np.inf)

    offers = {"plain": LinearRegression, "infinite": Infinite, "unmade": lambda: 1 / 0, "number": lambda: 3}
    registry = Registry()
    registry.add_plugin(SimpleNamespace(flmmar_remedies=flmmar.hookimpl(lambda: offers)), "mine")
    monkeypatch.setattr(comparison, "registry", registry)
    X, y = draw(40)
    X[3] = 1
    found = diagnose(X, y, **QUICK)
    failures = found.remedies.failure
    assert found.remedies.error["plain"] < 0.5 and found.remedies.error["first_derivative+plain"] > 0
    for name, reason in {"infinite": "infinite", "unmade": "ZeroDivision", "number": "fit", "snv": "flat"}.items():
        assert reason in failures[name] and np.isnan(found.remedies.error[name]) and name in found.summary()


def test_a_large_sample_is_thinned_and_says_so(monkeypatch):
    monkeypatch.setattr(comparison, "MOST_COMPARED", 300)
    found = diagnose(*draw(4100, lambda T: 0.05 * T[:, 0] ** 2), remedies=["additive"], **QUICK)
    assert "300 of the 4,100" in " ".join(found.summary().split()) and found.result.pvalue == 0.01


def test_units_and_several_predictors_do_not_matter():
    X, y = draw(80, lambda T: T[:, 0] ** 2)
    options = {"remedies": ["snv", "smooth_link", "kernel"], **QUICK}
    one, other = (
        diagnose({"a": X, "b": X**2}, y, **options),
        diagnose({"a": 1e-6 * X, "b": X**2}, 1e6 * y + 7, **options),
    )
    np.testing.assert_allclose(other.remedies.error, 1e6 * one.remedies.error, rtol=1e-3)
    assert one.plot().shape == (2, 3) and len(one.best.predict({"a": X, "b": X**2})) == 80
    plt.close()


def test_the_derivative_is_scipys_on_each_side_of_a_hole():
    grid, X = np.r_[0:40, 100:140] * 2.0, np.random.default_rng(0).normal(size=(3, 80))
    expected = np.hstack([savgol_filter(half, 7, 3, 2, 2.0) for half in np.split(X, 2, axis=1)])
    np.testing.assert_allclose(remedies.Derivative(2, 7, grid[::-1]).fit_transform(X[:, ::-1]), expected[:, ::-1])


@pytest.fixture
def file(tmp_path):
    X, y = draw(80, lambda T: T[:, 0] ** 2)
    table = pd.DataFrame(X, columns=900 + np.arange(25)).assign(**{"<i>$y$": with_missing(y), "<script>": "a"})
    table.to_csv(tmp_path / "my data.csv", index=False)
    return tmp_path / "my data.csv"


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_the_report_is_self_contained_escaped_and_repeatable(file):
    said = cli("report", file, "--response", "<i>$y$", "--remedy", "quadratic", "--no-groups")
    page = (path := file.with_name("my data_report.html")).read_text("utf-8")
    advice = "The recommended model is quadratic"
    assert advice in " ".join(said.stdout.split()) and advice in page and flmmar.__version__ in page
    assert "<i>" not in page and "<script" not in page and "&lt;script&gt;" in page
    assert {link[:5] for link in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}
    command = shlex.split(html.unescape(re.sub("</?span>", "", re.search("<pre>(.*)</pre>", page)[1])))
    assert cli(*command[1:]).exit_code == 0 and path.read_text("utf-8") == page
    path.write_text("my own notes")
    assert cli(*command[1:]).exit_code == 1 and path.read_text() == "my own notes"


def test_a_report_that_fails_leaves_the_old_one(tmp_path, monkeypatch):
    found = diagnose(*draw(40), remedies=[], **QUICK)
    found.to_html(path := tmp_path / "report.html")

    def disk_full(self, text, **options):
        self.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(Path, "write_text", disk_full)
    with pytest.raises(OSError, match="disk full"):
        found.to_html(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text("utf-8") == found.to_html()


def test_impute_says_that_its_linear_model_is_untested(file):
    said = cli("impute", file, "--response", "<i>$y$").stdout
    assert "without testing it. To compare it with alternative models, pass --remedy best" in said


def test_impute_can_use_the_recommended_remedy(file):
    said = cli("impute", file, "--response", "<i>$y$", "--remedy", "best", "--seed", 0, "--interval").stdout
    found = diagnose(data := flmmar.read_curves(file, "<i>$y$"), **QUICK)
    written = pd.read_csv(file.with_name("my data_imputed.csv"))
    assert f"Used {found.best_name}," in said and found.best_name != "linear"
    np.testing.assert_allclose(written["<i>$y$"], found.best.impute(data))
    assert written["<i>$y$_lower"].notna().tolist() == np.isnan(data.y).tolist()


def test_a_mistyped_response_that_hides_the_bend_is_named():
    X, y = draw(120, lambda T: T[:, 1] ** 2)
    y[5] = 100
    with pytest.warns(flmmar.DataWarning, match=r"Row\(s\) 5 make up"):
        found = diagnose(X, y, remedies=["quadratic"], **QUICK)
    assert "dominant_errors" in [caution.code for caution in found.cautions] and "Row(s) 5" in found.to_html()


def test_intervals_widen_with_the_errors_and_the_transformation_is_named():
    X, y = draw(4300)
    y = np.exp(y / 2)
    found = diagnose(X[:300], y[:300], remedies=["transformed_response"], **QUICK)
    lower, upper = found.best.impute_interval(X[300:], np.full(4000, np.nan))
    held, top = (lower < y[300:]) & (y[300:] < upper), upper > np.quantile(upper, 0.9)
    assert 0.88 < held[top].mean() and 0.92 < held.mean() < 0.98 and np.mean(lower < 0) < 0.02
    assert "logarithm of the response" in " ".join(found.summary().split())


def test_a_bend_that_no_tried_remedy_suits_is_not_called_small():
    found = diagnose(*draw(200, lambda T: T[:, 1] ** 2), remedies=["transformed_response"], **QUICK)
    assert "were tried do not remove it" in " ".join(found.summary().split())


def test_the_bend_is_placed_in_the_users_own_terms():
    (X, y), (other, bent) = draw(200), draw(200, lambda T: T[:, 1] ** 2 - T[:, 3] - T[:, 4], seed=1)
    days = pd.DataFrame(other, columns=pd.date_range("2024-03-01", periods=25).strftime("%F"))
    result = linearity_test({"nir": X, "days": days}, y + bent, statistic="adaptive", rng=0)
    assert re.search(r"predictor 'days' with a high .* near 2024-03-", " ".join(result.summary().split()))
    assert "'days'" in plots.plot_bend(result)[1].get_title()
    heat = np.random.default_rng(2).normal(size=200)
    found = diagnose(X, y + heat**2, covariates={"heat": heat}, remedies=["quadratic"], **QUICK)
    assert "along heat" in found.summary() and "with a high" not in found.summary() and found.plot().shape == (2, 3)
    plt.close("all")


def test_the_best_remedy_reads_what_the_diagnosis_read():
    X, y = draw(60)
    X[3, 4] = X[7, 2:] = np.nan
    frame = pd.DataFrame(X, columns=900 + np.arange(25)).assign(fat=np.where(np.isin(range(60), [3, 7]), np.nan, y))
    tried = ["snv+quadratic", LinearRegression(), LinearRegression()]
    found = diagnose(frame, "fat", gaps="repair", remedies=tried, **QUICK)
    assert {"snv+quadratic", "LinearRegression_2"} < set(found.remedies.index)
    assert np.flatnonzero(np.isnan(found.best.impute(frame, "fat"))).tolist() == [7]


def test_an_unsure_gain_is_set_beside_the_clear_one_of_the_best_remedy():
    diagnosis = diagnose(flmmar.datasets.load_fertility(), **QUICK)
    assert diagnosis.best_name == "additive" and not diagnosis.remedies.at["smooth_link", "tied"]

    # Suppose that the smooth link, whose gain is unsure, had tied with it.
    tied = replace(diagnosis.comparison, best_name="smooth_link", tied=("smooth_link", "additive"))
    diagnosis = replace(diagnosis, comparison=tied)
    table, text = diagnosis.remedies, " ".join(diagnosis.summary().split())
    assert diagnosis.best_name == "smooth_link" and table.at["additive", "gain_low"] > 0
    assert f"The smallest error, {table.at['additive', 'error']:.3g}, is that of additive, a clear gain" in text


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_the_methods_paragraph_counts_the_scans_and_gives_the_linear_error():
    X, y = draw(80, lambda T: T[:, 0] ** 2)
    rows = np.repeat(np.arange(80), 3)
    diagnosis = diagnose(X[rows], y[rows], groups=rows, remedies=["quadratic"], **QUICK)
    page, linear = diagnosis.to_html(), diagnosis.remedies.at["linear", "error"]
    assert "Of 80 mean curves" in page and "The 240 rows formed 80 groups" in page
    assert f"against {linear:.3g} for the linear model.</" in page
