"""What a diagnosis and its report say of curves, counts, designs and missing responses."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import flmmar
from flmmar import diagnose, linearity_test
from flmmar.core.sample.response_kinds import Misfit
from flmmar.diagnostics import diagnosis as diagnosis_module
from flmmar.diagnostics import report
from flmmar.diagnostics.curve_responses import stretches

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")

N = 120
QUICK = {"n_resamples": 99, "rng": 0}
T = np.random.default_rng(0).normal(size=(N, 5))
X = T @ (np.cos(np.pi * np.arange(5)[:, None] * np.linspace(0, 1, 12)) * 0.5 ** np.arange(5)[:, None])
NOISE = np.random.default_rng(1).normal(size=N)
IS_MISSING = np.arange(N) % 7 == 1
Y = np.where(IS_MISSING, np.nan, 10 + T[:, 0] + NOISE)


def words(text):
    return " ".join(html.unescape(text).split())


@pytest.fixture
def page_of(monkeypatch):
    """Render a report without drawing its pictures, which takes most of the time."""
    monkeypatch.setattr(report, "_picture", lambda view, size=None: "data:")
    return lambda found: words(found.to_html())


def test_a_response_curve_is_diagnosed_where_it_fails():
    hours = np.arange(24.0)
    curves = np.outer(T[:, 1], np.sin(hours / 4)) + np.outer(T[:, 0] ** 2, (hours >= 16) & (hours <= 19))
    curves += np.random.default_rng(2).normal(scale=0.3, size=curves.shape)
    curves[IS_MISSING] = np.nan
    found = diagnose(X, curves, response_grid=hours, remedies=["quadratic"], **QUICK)
    assert found.result.pvalue == linearity_test(X, curves, response_grid=hours, **QUICK).pvalue == 0.01
    assert found.point in ("16", "17", "18", "19") and found.best_name == "quadratic"

    at_point = diagnose(X, curves[:, int(found.point)], remedies=["quadratic"], **QUICK)
    pd.testing.assert_frame_equal(found.remedies, at_point.remedies)
    np.testing.assert_allclose(found.best.predict(X), at_point.best.predict(X))
    assert found.mean.estimate == pytest.approx(at_point.mean.estimate)

    page = found.to_html()
    for text in (words(found.summary()), words(page)):
        assert "from 16 to 19" in text and f"are for y at {found.point} alone" in text
    assert 'alt="The lack of fit along the response"' in page and found.plot()[0, 0].get_title() == "Lack of fit"
    plt.close()


def test_a_stretch_must_exceed_every_resample_at_every_point():
    ratios = np.array([[5, 1, 3, 6, 7, 2, 5], [1, 4, 1, 1, 1, 1, 1.0]])
    assert stretches(Misfit(np.arange(7) * 10, ratios)) == [(0, 0), (30, 40), (60, 60)]


def test_named_columns_are_a_curve_only_if_they_are_given_a_grid():
    named = pd.DataFrame({"dawn": Y, "noon": Y + T[:, 1], "dusk": Y - T[:, 2]})
    assert list(diagnose(X, named, remedies=[], **QUICK)) == ["dawn", "noon", "dusk"]
    assert diagnose(X, named, response_grid=[6, 12, 18], remedies=[], **QUICK).point is not None


SIZES = pd.Series(np.arange(N) % 9 + 2, name="size")
DRAW = np.random.default_rng(3)
DESIGNS = {
    "exposure": (
        DRAW.poisson(SIZES * np.exp(T[:, 0] / 2)),
        {"family": "poisson", "exposure": SIZES},
        "a count per unit of exposure ('size')",
        "the logarithm of the rate of y per unit of exposure (size)",
    ),
    "trials": (
        DRAW.binomial(SIZES, expit(T[:, 0])),
        {"family": "binomial", "trials": SIZES},
        "successes out of trials ('size')",
        "y as the successes out of a known number of trials (size)",
    ),
    "levels": (
        pd.Categorical(np.where(T[:, 0] + 2 * NOISE > 0, "diseased", "healthy"), ["healthy", "diseased"]),
        {"family": "binomial", "covariates": {"dose": pd.Categorical(["low", "high"] * 60, ["low", "high"])}},
        "dose (reference 'low')",
        "'diseased' (the event) rather than 'healthy' (the reference)",
    ),
    "crossed": (
        Y,
        {"groups": pd.DataFrame({"site": np.arange(N) // 4, "year": np.arange(N) % 4})},
        "30 groups by 'site'",
        "The 30 groups by 'site' were resampled whole, and the 4 by 'year'",
    ),
    "series": (
        Y,
        {"groups": np.arange(N) // 40, "order": np.arange(N) % 40},
        "3 time series",
        "The rows formed 3 time series",
    ),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_the_design_is_used_and_described(design, page_of):
    y, options, fact, method = DESIGNS[design]
    found = diagnose(X, y, remedies=[], **options, **QUICK)
    assert found.result.pvalue == linearity_test(X, y, **options, **QUICK).pvalue
    facts, methods = page_of(found).split("Methods, to cite")
    assert fact in words(found.summary()) and fact in facts and method in methods


def test_the_mean_is_computed_only_when_it_is_asked_for(page_of):
    found = diagnose(X, Y, remedies=[], **QUICK)
    found.summary()
    assert "mean" not in vars(found)

    mean = flmmar.estimate_mean(X, Y, rng=0)
    page = page_of(found)
    assert found.mean.estimate == mean.estimate and words(mean.conclusion()) in page
    at_zero = re.search(r"<td>0</td><td>(.*?)</td>", page)[1]
    assert float(at_zero) == pytest.approx(mean.estimate, abs=0.005)


def test_a_report_has_no_mean_without_missing_responses_and_survives_its_failure(page_of, monkeypatch):
    complete = diagnose(X, T[:, 0] + NOISE, remedies=[], **QUICK)
    assert complete.mean is None and "allowing for the missing" not in page_of(complete)

    def refuse(sample, rng):
        raise ValueError("Too few groups.")

    monkeypatch.setattr(diagnosis_module, "mean_of", refuse)
    assert "The mean could not be estimated. Too few groups." in page_of(diagnose(X, Y, remedies=[], **QUICK))


@pytest.mark.parametrize(
    "code, y, groups, finding",
    [
        ("rarely_observed", np.where(T[:, 0] > 0.3, np.nan, Y), None, "is almost zero"),
        ("few_groups", Y, np.arange(N) % 8, "Only 8 groups"),
    ],
)
def test_a_report_gives_a_finding_of_both_the_test_and_the_mean_once(code, y, groups, finding, page_of):
    found = diagnose(X, y, groups=groups, remedies=[], **QUICK)
    for cautions in (found.cautions, found.mean.cautions):
        assert code in [caution.code for caution in cautions]
    assert page_of(found).count(finding) == 1


def test_a_report_of_several_responses_gives_each_warning_once(page_of):
    coded = np.where(IS_MISSING, -999, Y)
    page = page_of(diagnose(X, {"a": coded, "b": coded, "c": Y}, remedies=[], **QUICK))
    assert page.count("-999 occurs") == 1 and "Responses 'a', 'b': -999 occurs" in page
    assert page.count('href="#warnings"') == 2 and 'id="warnings"' in page


def test_models_that_tie_are_named_and_the_simplest_is_recommended(page_of):
    y = T[:, 0] ** 2 + 0.3 * NOISE
    twins = {"simple": flmmar.remedies.Quadratic(), "twin": flmmar.remedies.Quadratic()}
    found = diagnose(X, y, remedies=twins, **QUICK)
    for text in (words(found.summary()), page_of(found)):
        assert (
            "The recommended model is simple" in text
            and "model ties with 'twin'" in text
            and "Another random seed may" in text
        )
    assert re.search(r"twin .* tied", found.summary()) and "the 2 models that tied" in page_of(found)
    assert "ties with" not in words(diagnose(X, y, remedies=["quadratic"], **QUICK).summary())
