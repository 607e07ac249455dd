"""Several responses: each gets the test that it gets alone, and the verdicts allow for their number."""

import html
import pickle
import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

import flmmar
from flmmar import compare_responses, datasets, diagnose, linearity_test
from flmmar.core.curves.components import Curves
from flmmar.diagnostics import overview, report
from flmmar.diagnostics.several_responses import response_table, run_responses
from flmmar.support.warning_filters import ignoring_warnings

N = 70
QUICK = {"n_resamples": 199, "rng": 3}
NAMES = ["fat", "water", "protein"]
MODES = np.cos(np.pi * np.arange(6)[:, None] * np.linspace(0, 1, 12)) * 0.5 ** np.arange(6)[:, None]

RNG = np.random.default_rng(0)
T = RNG.normal(size=(N, 6))
X = T @ MODES
Y = pd.DataFrame({"fat": 200 + 30 * T[:, 0], "water": 600 + 50 * T[:, 1], "protein": 2 + 0.3 * T[:, 0] ** 2})
Y = (Y + RNG.normal(size=(N, 3)) * [10, 20, 0.05]).mask(RNG.random((N, 3)) < 0.2)
CURVES = pd.DataFrame(X, columns=[str(900 + point) for point in range(12)])
TABLE = pd.concat([Y, CURVES], axis=1)


def alone(**options):
    return [linearity_test(X, Y[name], **QUICK | options).pvalue for name in NAMES]


def words(text):
    return " ".join(html.unescape(text).split())


@pytest.fixture(scope="module")
def expected():
    return alone()


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(report, "_picture", lambda view, size=None: "data:")


def test_the_table_has_each_pvalue_alone_and_holms_adjustment(expected):
    table = compare_responses(X, Y, **QUICK)
    assert table.index.tolist() == NAMES and table["pvalue"].tolist() == expected
    np.testing.assert_array_equal(table["adjusted_pvalue"], multipletests(expected, method="holm")[1])
    assert table["nonlinear"].tolist() == [False, False, True]
    assert table["n_observed"].tolist() == Y.count().tolist()
    pd.testing.assert_frame_equal(compare_responses(X, Y * [1e-6, 1, 1e6] + [0, -5, 7], **QUICK), table)


def test_holms_method_on_a_worked_example():
    result = linearity_test(X, Y["fat"], **QUICK)
    results = {name: replace(result, pvalue=p) for name, p in zip("abcde", [0.04, 0.005, 0.03, 0.6, 0.03], strict=True)}
    np.testing.assert_allclose(response_table(results)["adjusted_pvalue"], [0.12, 0.025, 0.12, 0.6, 0.12])
    said = words(overview.responses_summary(results))
    assert "for 1 of the 5 responses: 'b'." in said and "'a', 'c', 'e' would be rejected too" in said
    assert "More resamples could change the verdict on 'a', 'b', 'c', 'e'." in said


FORMS = {
    "dict": lambda: (X, {name: Y[name].to_numpy() for name in NAMES}),
    "matrix": lambda: (X, Y.to_numpy()),
    "rows": lambda: (X, Y.to_numpy().tolist()),
    "shuffled frame": lambda: (CURVES, Y.sample(frac=1, random_state=0)),
    "names": lambda: (TABLE, NAMES),
    "range": lambda: (TABLE, "fat:protein"),
    "dataset": lambda: (flmmar.from_table(TABLE, NAMES),),
    "dataset and its extra": lambda: (flmmar.from_table(TABLE, "water"), NAMES),
    "polars": lambda: (X, pytest.importorskip("polars").DataFrame(Y.to_dict("list"))),
    "lazy polars": lambda: (pytest.importorskip("polars").LazyFrame(TABLE.to_dict("list")), NAMES),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_responses_gives_the_same_pvalues(form, expected):
    table = compare_responses(*FORMS[form](), **QUICK)
    assert table["pvalue"].tolist() == expected
    assert table.index.tolist() == ([0, 1, 2] if form in ("matrix", "rows") else NAMES)


def test_no_response_is_taken_for_a_point_of_the_curve(expected):
    unlabelled = pd.concat([Y, CURVES.set_axis(list("abcdefghijkl"), axis=1)], axis=1)
    with pytest.warns(UserWarning, match="^The column labels give no grid"):
        assert compare_responses(unlabelled, NAMES, gaps="interpolate", **QUICK)["pvalue"].tolist() == expected


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"calibration": "plain", "estimator": "ipw", "multiplier": "rademacher"},
        {"slope": 0},
        {"groups": np.arange(N) // 2, "covariates": {"age": np.cos(np.arange(N))}},
        {"order": np.arange(N), "smooth": 8, "statistic": "adaptive", "grid": np.arange(12.0) ** 1.2},
    ],
)
def test_the_options_of_the_test_are_used(options):
    table = compare_responses(X, Y, **QUICK | options)
    assert table["pvalue"].tolist() == alone(**options)
    assert ("nonlinear" in table) == ("slope" not in options)


def test_a_generator_gives_the_pvalues_of_its_seed_and_moves_on(expected):
    generator = np.random.default_rng(QUICK["rng"])
    assert compare_responses(X, Y, n_resamples=199, rng=generator)["pvalue"].tolist() == expected
    assert generator.random() != np.random.default_rng(QUICK["rng"]).random()


def test_the_curves_are_decomposed_once(monkeypatch):
    calls = []
    decompose = Curves._decomposed
    monkeypatch.setattr(Curves, "_decomposed", lambda self: calls.append(1) or decompose(self))
    compare_responses(X, Y, **QUICK)
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_responses_that_are_averaged_differently_do_not_share_their_curves():
    groups = np.arange(N) // 2
    responses = {"of the scan": Y["fat"], "of the sample": Y["water"].groupby(groups).transform("first")}
    results = run_responses(X, responses, groups=groups, **QUICK)
    pvalues = [linearity_test(X, y, groups=groups, **QUICK).pvalue for y in responses.values()]
    assert [result.n for result in results.values()] == [N, N // 2]
    assert [result.pvalue for result in results.values()] == pvalues


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning", "ignore:Columns left out")
def test_each_response_may_have_its_own_family():
    rng = np.random.default_rng(1)
    hours = rng.uniform(1, 5, N)
    ill = pd.Categorical(np.where(T[:, 0] + 2 * rng.normal(size=N) > 0, "ill", "well"), ["well", "ill"])
    table = TABLE.assign(ill=ill, visits=rng.poisson(hours * np.exp(T[:, 1] / 3)), hours=hours)
    names = ["fat", "ill", "visits"]
    families = {"ill": "binomial", "visits": "poisson"}
    pvalues = [
        linearity_test(X, Y["fat"], **QUICK).pvalue,
        linearity_test(X, table["ill"], family="binomial", **QUICK).pvalue,
        linearity_test(X, table["visits"], family="poisson", exposure=hours, **QUICK).pvalue,
    ]
    for results in (
        run_responses(table, names, family=families, exposure="hours", **QUICK),
        run_responses(X, table[names], family=families, exposure={"visits": hours}, **QUICK),
        run_responses(flmmar.from_table(table, names, exposure="hours"), family=families, **QUICK),
    ):
        assert [result.pvalue for result in results.values()] == pvalues
        assert results["ill"].sample.response.class_names == ["well", "ill"]


@pytest.mark.parametrize(
    "responses, options, message",
    [
        (Y.assign(water=Y["water"].where(Y.index < 3)), {}, "^Response 'water': Too few observed"),
        (Y.assign(fat=1.0), {}, "^Response 'fat': The observed responses are constant"),
        (Y, {"family": {"protein": "poisson"}}, "^Response 'protein': With family='poisson'"),
        (Y, {"family": {"salt": "poisson"}}, "family= has an entry for 'salt'"),
        (Y, {"exposure": np.ones(N)}, "^exposure= needs family='poisson'"),
        (Y, {"calibration": "soft"}, "^calibration must be"),
        (Y, {"response_grid": [1, 2, 3]}, "response_grid="),
        (Y, {"response_components": 2}, "response_components="),
        (Y, {"estimators": ["ipw"]}, "no option estimators="),
        (Y, {"level": 5}, "level must"),
        (Y.set_axis(["fat", "fat", "water"], axis=1), {}, "Several responses are named 'fat'"),
        ({"fat": Y["fat"], "profile": X}, {}, "^Response 'profile': It has several values"),
        (Y["fat"].to_numpy(), {}, "call linearity_test"),
        (NAMES, {}, "X is not a frame"),
        ({}, {}, "no responses"),
        (None, {}, "no responses"),
    ],
)
def test_bad_input_is_refused_by_name(responses, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare_responses(X, responses, **QUICK | options)


def test_a_warning_names_its_responses_and_is_given_once():
    with pytest.warns(flmmar.DataWarning) as caught:
        table = compare_responses(X, Y.assign(water=Y["water"].fillna(-999)), **QUICK)
    assert all(str(warning.message).startswith("Response 'water': ") for warning in caught)
    assert "missing_code" in table.at["water", "cautions"] and table.at["fat", "cautions"] == ""
    assert {warning.filename for warning in caught} == {__file__}

    with pytest.warns(flmmar.DataWarning, match="^Responses 'a', 'b': ") as caught:
        compare_responses(X, dict.fromkeys("ab", Y["water"].fillna(-999)), **QUICK)
    assert len({str(warning.message) for warning in caught}) == len(caught)


def test_too_few_resamples_for_the_adjustment_get_a_warning():
    with pytest.warns(flmmar.DataWarning, match="no adjusted p-value can be below 0.0508.*n_resamples=600"):
        assert not compare_responses(X, Y, n_resamples=58, rng=0)["nonlinear"].any()
    assert compare_responses(X, Y, n_resamples=60, rng=0)["nonlinear"].any()


@pytest.fixture(scope="module")
def found():
    with ignoring_warnings(flmmar.DataWarning):
        return diagnose(TABLE, NAMES, remedies=["quadratic"], **QUICK)


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_each_response_gets_the_diagnosis_that_it_gets_alone(found, expected):
    single = diagnose(X, Y["protein"], remedies=["quadratic"], **QUICK)
    pd.testing.assert_frame_equal(found["protein"].remedies, single.remedies)
    assert found.table["pvalue"].tolist() == expected
    assert found.table["best_name"].tolist() == ["linear", "linear", "quadratic"]
    assert "1 of the 3 responses: 'protein'" in words(found.summary())
    assert "1 of the 3 responses: 'protein'" in words(found._repr_html_())
    assert found.call == f"flmmar.diagnose(X, {NAMES}, remedies=['quadratic'], n_resamples=199, rng=3)"
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    assert [label.get_text() for label in found.plot().get_yticklabels()] == NAMES
    plt.close()
    with pytest.raises(AttributeError, match=r"diagnoses\[name\].best"):
        found.best  # noqa: B018


@pytest.mark.usefixtures("no_pictures")
def test_each_sections_verdict_is_that_of_the_overview(found):
    protein = found["protein"]
    between = (protein.result.pvalue + protein.adjusted_pvalue) / 2
    for level, rejected in ((0.05, [False, False, True]), (between, [False, False, False])):
        top, *sections = found.to_html(level=level).split("<section")
        assert [cell == "yes" for cell in re.findall("<td>(yes|no)</td>", top)] == rejected
        for phrase in ("linearity is rejected", "Where the linear model fails", "verdict rejected"):
            assert [phrase in section for section in sections] == rejected
    assert "Linearity is not rejected" in words(protein.summary(between))
    assert "The nonlinearity is" not in words(protein.summary(between))


@pytest.mark.usefixtures("no_pictures")
def test_the_names_of_responses_stay_text_in_the_report(tmp_path):
    named = {"<script>": Y["fat"], '"><b>': Y["protein"]}
    found = diagnose(X, named, remedies=[], **QUICK)
    found.to_html(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text("utf-8"), found._repr_html_()):
        assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page


def test_the_fetchers_give_several_responses(data_file):
    data_file("diesel_.zip")
    data_file("NIRsoil.RData")
    diesel = datasets.fetch_diesel()
    assert diesel.X.shape == (784, 401) and diesel.grid[[0, -1]].tolist() == [750, 1550]
    assert diesel.ids[0] == "17366" and diesel.X[0, 0] == -0.028073 and "Southwest" in diesel.description
    np.testing.assert_array_equal(diesel.y[0], [230, 55.1, np.nan, np.nan, np.nan, np.nan, 1.98])
    np.testing.assert_array_equal(datasets.fetch_diesel("CN").y, diesel.for_response("CN").y)
    assert np.isnan(datasets.fetch_nirsoil(["CEC", "Nt", "Ciso"]).y).sum(axis=0).tolist() == [378, 180, 93]
    with pytest.raises(ValueError, match="one of 'BP50'"):
        datasets.fetch_diesel(["CN", "colour"])
