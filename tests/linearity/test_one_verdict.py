"""Every way to run the test gives one p-value, with the paper's beside it."""

import json
import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from sklearn.linear_model import Ridge

import flmmar
from flmmar import ImputedRegressor, diagnose, linearity_test
from flmmar.cli import main
from flmmar.simulation import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
DATA = Scenario(60, delta=0.01, grid=np.linspace(0, 1, 15)).draw(1)
COUNTS = np.random.default_rng(0).poisson(np.exp(1 + DATA.X[:, 7] / 2))


@pytest.mark.parametrize(
    "y, options",
    [
        (DATA.y, {}),
        (DATA.y, {"calibration": "strict"}),
        (DATA.y, {"groups": "site"}),
        (DATA.y, {"order": "day"}),
        (1 * (COUNTS > 2), {"family": "binomial"}),
        (COUNTS, {"family": "poisson"}),
    ],
)
def test_both_functions_and_both_commands_give_one_pvalue(y, options, tmp_path):
    columns = {"site": [f"s{row // 2}" for row in range(60)], "day": np.arange(60)}
    table = pd.DataFrame(DATA.X).assign(y=y, **columns)
    table.to_csv(path := tmp_path / "data.csv", index=False)
    keywords = {name: columns.get(value, value) for name, value in options.items()}
    flags = [str(path), "--response", "y", "--seed", "7", *(f"--{name}={value}" for name, value in options.items())]

    pvalue = linearity_test(DATA.X, y, rng=7, **keywords).pvalue
    assert diagnose(DATA.X, y, remedies=["quadratic"], rng=7, **keywords).result.pvalue == pvalue
    assert json.loads(CliRunner().invoke(main, ["test", *flags, "--json"]).stdout)["pvalue"] == pvalue
    printed = CliRunner().invoke(main, ["report", *flags, "--remedy", "quadratic"]).stdout
    for text in (printed, (tmp_path / "data_report.html").read_text()):
        assert re.search(r"nonlinearity[a-z ]* \(p = (\d\.\d+)\)", text)[1] == f"{pvalue:.3g}"


@pytest.mark.parametrize("options", [{}, {"estimator": "ipw_lasso"}, {"estimator": Ridge()}, {"statistic": "adaptive"}])
@pytest.mark.parametrize("calibration", ["auto", "strict", "plain"])
def test_the_papers_pvalue_is_that_of_the_plain_test_with_the_same_estimator(options, calibration):
    shared = {"estimator": options.get("estimator", "imputed"), "n_resamples": 49, "rng": 3}
    expected = linearity_test(
        DATA.X, DATA.y, statistic="pcvm", multiplier="mammen", calibration="plain", **shared
    ).pvalue
    result = linearity_test(DATA.X, DATA.y, calibration=calibration, **(options | shared))
    assert pickle.loads(pickle.dumps(result)).paper_pvalue == result.to_dict()["paper_pvalue"] == expected
    assert f"paper's test   p = {expected:.3g}" in result.summary()


def test_the_papers_pvalue_ignores_later_changes_to_the_arguments():
    X, y, estimator, rng = DATA.X.copy(), DATA.y.copy(), ImputedRegressor(), np.random.default_rng(0)
    result = linearity_test(X, y, estimator=estimator, rng=rng)
    X[:], y[:] = rng.normal(size=X.shape), 0
    estimator.set_params(n_components=1)
    assert result.paper_pvalue == linearity_test(DATA.X, DATA.y, calibration="plain", rng=0).pvalue


@pytest.mark.parametrize(
    "y, options",
    [
        (DATA.y, {"groups": np.arange(60) // 2}),
        (DATA.y, {"order": np.arange(60)}),
        (DATA.y, {"slope": 0}),
        (COUNTS, {"family": "poisson"}),
        (DATA.X[:, ::3] ** 2, {}),
    ],
)
def test_there_is_no_papers_pvalue_where_its_test_does_not_apply(y, options):
    result = linearity_test(DATA.X, y, n_resamples=19, rng=0, **options)
    assert result.paper_pvalue is None and "paper's test   does not apply" in result.summary()


def test_a_large_samples_summary_does_not_wait_for_the_papers_test(monkeypatch):
    monkeypatch.setattr("flmmar.engine.summary.MOST_FOR_PAPERS_TEST", 30)
    result = linearity_test(DATA.X, DATA.y, n_resamples=19, rng=0)
    assert "not run" in result.summary() and result.to_dict()["paper_pvalue"] is None
    assert 0 < result.paper_pvalue == result.to_dict()["paper_pvalue"]


@pytest.mark.parametrize(
    "own, paper, words",
    [
        (0.002, 0.4, "disagrees and does not reject linearity (p = 0.4). It uses a single statistic"),
        (0.4, 0.002, "disagrees and rejects linearity (p = 0.002). It can mistake leftover linear signal"),
        (0.04, 0.06, "borderline"),
        (0.4, 0.3, None),
    ],
)
def test_a_disagreement_with_the_paper_is_explained_everywhere(own, paper, words):
    found = diagnose(DATA.X, DATA.y, remedies=["quadratic"], rng=0)
    found = replace(found, result=replace(found.result, pvalue=own, paper_test=lambda: paper))
    for text in (found.result.summary(), found.result._repr_html_(), found.summary(), found.to_html()):
        text = " ".join(text.split())
        assert words in text if words else "test disagrees" not in text


def test_a_disagreement_with_the_comparison_of_models_is_named_with_a_conclusion():
    linear = diagnose(DATA.X, DATA.X[:, 5] + np.sin(np.arange(60) ** 2), remedies=["quadratic"], rng=0)
    curved = diagnose(DATA.X, np.sin(np.arange(60) ** 2) + 5 * DATA.X.mean(axis=1) ** 2, remedies=["quadratic"], rng=0)
    assert (linear.best_name, curved.best_name) == ("linear", "quadratic")
    cases = [
        (linear, 0.5, None),
        (linear, 0.001, "Keep the linear"),
        (curved, 0.5, "do not conclude"),
        (curved, 0.001, None),
    ]
    for found, pvalue, conclusion in cases:
        found = replace(found, result=replace(found.result, pvalue=pvalue))
        for text in (" ".join(found.summary().split()), found.to_html()):
            assert ("The test and the comparison of models disagree" in text) == bool(conclusion)
            assert conclusion is None or conclusion in text


def test_a_moderate_rejection_points_to_the_strict_guard():
    result = linearity_test(flmmar.datasets.load_el_nino(), rng=0)
    advised = ["calibration='strict'" in replace(result, pvalue=pvalue).summary() for pvalue in (0.002, 0.03, 0.3)]
    assert advised == [False, True, False]


def curves_with_scores(n, seed):
    """Return a generator, curves, and the independent standard normal scores that they are made of."""
    rng, frequencies = np.random.default_rng(seed), np.arange(12)
    scores = rng.normal(size=(n, 12))
    waves = np.cos(np.pi * np.outer(frequencies, np.linspace(0, 1, 30)))
    return rng, (scores / (frequencies + 1)) @ waves, scores


def test_a_gain_that_is_sure_but_of_uncertain_size_is_recommended():
    rng, X, scores = curves_with_scores(80, 0)
    age = rng.normal(size=80)
    found = diagnose(X, scores[:, 0] + 0.3 * age + 2 * age**2, covariates={"age": age}, remedies=["additive"], rng=0)
    assert found.remedies.at["additive", "gain_low"] > 0.3 and found.best_name == "additive"
    assert "nonlinearity in the curves or the covariates" in found.result.conclusion()


@pytest.mark.parametrize("shift", [0, 1, 100])
def test_a_fit_through_the_mean_of_every_repeated_curve_is_refused(shift):
    rng, X, scores = curves_with_scores(5, 0)
    y = shift + np.repeat(scores[:, 0] ** 2, 8) + 0.1 * rng.normal(size=40)
    with pytest.raises(ValueError, match="only 5 are distinct"):
        linearity_test(np.repeat(X, 8, axis=0), y, rng=0)
    fewer = ImputedRegressor(n_components=2)
    assert linearity_test(np.repeat(X, 8, axis=0), y, estimator=fewer, rng=0).statistic > 1e-6


def test_the_summary_says_why_the_soft_guard_did_not_run():
    assert "needs 20 distinct curves" in linearity_test(DATA.X[:19], DATA.X[:19, 0] ** 2, rng=0).summary()
    assert "not valid for counts" in linearity_test(DATA.X, COUNTS, family="poisson", rng=0).summary()


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    ratios = []
    for sample in range(6):
        data = Scenario(50, delta=0.015, grid=np.linspace(0, 1, 15)).draw(sample)
        results = [linearity_test(data.X, data.y, n_resamples=199, rng=seed) for seed in range(20)]
        spread = np.std([result.pvalue for result in results], ddof=1)
        ratios.append(spread / np.mean([result.pvalue_error for result in results]))
    assert 0.75 < np.mean(ratios) < 1.3
