"""The commands with several responses, two groupings, exposures, saved models and means."""

import json
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import flmmar
from flmmar.cli import main

GRID = np.arange(900, 1000, 10)
QUICK = ("--resamples", "99", "--seed", "0")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def make_table(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, len(GRID))).cumsum(axis=1) / 3
    level = X.mean(axis=1)
    hours = rng.integers(2, 9, n)
    site, year = np.divmod(np.arange(n), 5)
    columns = {
        "id": [f"S{row:03}" for row in range(n)],
        "site": [f"site {number}" for number in site],
        "year": 2020 + year,
        "hours": hours,
        "fat": 20 + 3 * level + 0.3 * rng.normal(size=n),
        "water": 60 + 2 * level**2 + 0.3 * rng.normal(size=n),
        "eggs": 1.0 * rng.poisson(hours * np.exp(level / 2)),
    }
    table = pd.concat([pd.DataFrame(columns), pd.DataFrame(X, columns=GRID.astype(str))], axis=1).round(4)
    for name in ("fat", "water", "eggs"):
        table[name] = table[name].mask(rng.random(n) < 0.2)
    return table


def curves(table):
    return table[GRID.astype(str)]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = make_table(120, 0)
    table.to_csv("lab.csv", index=False)
    return table


def run(*words, fails=False):
    outcome = CliRunner().invoke(main, words)
    assert (outcome.exit_code != 0) == fails, outcome.output
    return outcome.stderr if fails else outcome.stdout


def test_each_repeated_response_is_tested_as_it_is_alone(table):
    both = ("test", "lab.csv", "--response", "fat", "--response", "water", *QUICK)
    responses = json.loads(run(*both, "--json", "--plot", "p.png"))["responses"]
    for found in responses:
        alone = json.loads(run("test", "lab.csv", "--response", found["response"], *QUICK, "--json"))
        assert (found["pvalue"], found["n_observed"]) == (alone["pvalue"], table[found["response"]].count())
    assert [found["adjusted_pvalue"] <= 0.05 for found in responses] == [False, True]
    assert "cannot be combined with several responses" in run(*both, "--estimator", "all", fails=True)


def test_several_responses_are_imputed_as_they_are_alone(table):
    run("impute", "lab.csv", "--response", "fat", "--response", "water", "-o", "both.csv")
    for name in ("fat", "water"):
        run("impute", "lab.csv", "--response", name, "-o", f"{name}.csv")
        assert pd.read_csv("both.csv")[name].equals(pd.read_csv(f"{name}.csv")[name])


def test_the_flags_of_a_design_give_the_result_of_the_library(table):
    flags = ("--response", "eggs", "--family", "poisson", "--exposure", "hours", "--groups", "site", "--groups", "year")
    found = json.loads(run("test", "lab.csv", *flags, *QUICK, "--json"))
    options = {"exposure": table["hours"], "groups": table[["site", "year"]], "n_resamples": 99, "rng": 0}
    expected = flmmar.linearity_test(curves(table), table["eggs"], family="poisson", **options)
    assert found["statistic"] == pytest.approx(expected.statistic, rel=1e-4) and found["n_groups"] == 24
    assert "--family poisson" in run("test", "lab.csv", "--response", "eggs", "--exposure", "hours", fails=True)


def test_imputed_counts_follow_their_exposures(table):
    table.loc[3, ["eggs", "hours"]] = np.nan
    table.to_csv("lab.csv", index=False)
    run("impute", "lab.csv", "--response", "eggs", "--family", "poisson", "--exposure", "hours")
    model = flmmar.CountRegressor().fit(curves(table), table["eggs"], exposure=table["hours"])
    expected = model.impute(curves(table), table["eggs"], exposure=table["hours"])
    np.testing.assert_array_equal(pd.read_csv("lab_imputed.csv")["eggs"], expected)
    assert np.isnan(expected).sum() == 1


def test_a_flag_for_one_column_is_not_silently_overridden(table):
    assert "takes one value" in run("test", "lab.csv", "--response", "fat", "--order", "a", "--order", "b", fails=True)
    families = ("--family", "poisson", "--family", "gaussian")
    assert "takes one value" in run("test", "lab.csv", "--response", "eggs", *families, fails=True)
    assert "is for a curve" in run("test", "lab.csv", "--response", "fat", "--response-components", "2", fails=True)


def save(*flags):
    run("report", "lab.csv", "--remedy", "quadratic", *QUICK, "--save", "lab.model", *flags)
    return flmmar.load_model("lab.model")


def test_a_saved_model_predicts_a_new_file_in_any_layout(table):
    model = save("--response", "water")
    new = make_table(30, 1).drop(columns=["fat", "water", "eggs"])
    new.loc[4, GRID.astype(str)] += 30
    new.to_csv("wide.csv", index=False)
    new.melt("id", GRID.astype(str), "wavelength", "absorbance").to_csv("long.csv", index=False)

    assert "1 of 30 rows lie outside" in run("predict", "lab.model", "wide.csv", "--level", "0.9")
    written = pd.read_csv("wide_predicted.csv")
    pd.testing.assert_frame_equal(written[new.columns], pd.read_csv("wide.csv"))
    expected = [model.predict(curves(new)), *model.predict_interval(curves(new), level=0.9)]
    np.testing.assert_allclose(written[["water_predicted", "water_lower", "water_upper"]].T, expected, rtol=1e-5)
    assert written["outside_limits"][4] and written["outside_limits"].dtype == bool

    run("predict", "lab.model", "long.csv", "-o", "out.csv")
    by_id = pd.read_csv("out.csv").groupby("id")["water_predicted"].first()
    np.testing.assert_allclose(by_id, written["water_predicted"])

    new.rename(columns={str(point): str(point + 500) for point in GRID}).to_csv("other.csv", index=False)
    assert "grid" in run("predict", "lab.model", "other.csv", fails=True)
    assert "exists" in run("predict", "lab.model", "wide.csv", fails=True)


def test_a_saved_model_finds_its_band_covariates_and_exposures_by_name(table):
    flags = ("--family", "poisson", "--exposure", "hours", "--covariate", "year", "--curve", "920:970")
    model = save("--response", "eggs", *flags)
    new = make_table(20, 1)
    new.to_csv("new.csv", index=False)
    run("predict", "lab.model", "new.csv")
    expected = model.predict(new.loc[:, "920":"970"], new[["year"]], exposure=new["hours"])
    np.testing.assert_allclose(pd.read_csv("new_predicted.csv")["eggs_predicted"], expected, rtol=1e-5)

    new.drop(columns="year").to_csv("bare.csv", index=False)
    assert "needs the covariates 'year'" in run("predict", "lab.model", "bare.csv", fails=True)


def test_a_model_is_not_saved_for_several_responses(table):
    error = run("report", "lab.csv", "--response", "fat", "--response", "water", "--save", "m", fails=True)
    assert "--save cannot be combined with several responses" in error


@pytest.fixture
def coded_table(table):
    """Put a code for missing into the file, and let its warning through."""
    table.assign(fat=table["fat"].mask(table.index < 5, -999)).to_csv("lab.csv", index=False)
    with warnings.catch_warnings(action="always", category=flmmar.DataWarning):
        yield


def on_one_screen(monkeypatch, *words):
    """Run a command with both of its streams in one file, as in a terminal, and return what it printed."""
    with open("screen.txt", "w+", encoding="utf-8") as screen, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", screen)
        patch.setattr(sys, "stderr", screen)
        with pytest.raises(SystemExit):
            main(words)
        screen.seek(0)
        return " ".join(screen.read().split())


@pytest.mark.parametrize("command", ["test", "test --json", "mean", "impute", "report --remedy linear"])
def test_a_terminal_shows_each_warning_once(command, coded_table, monkeypatch):
    monkeypatch.setattr("flmmar.diagnostics.report._picture", lambda view, size=None: "data:")
    words = (*command.split(), "lab.csv", "--response", "fat")
    assert on_one_screen(monkeypatch, *words).count("-999 occurs") == 1


def test_a_warning_is_not_lost_if_the_answer_is_redirected_or_the_command_fails(coded_table, monkeypatch):
    words = ("test", "lab.csv", "--response", "fat", *QUICK)
    apart = CliRunner().invoke(main, words)
    assert apart.stdout.count("-999 occurs") == apart.stderr.count("-999 occurs") == 1

    failed = on_one_screen(monkeypatch, *words, "--plot", "figure.unknown")
    assert failed.index("-999 occurs") < failed.index("Error:")


def test_the_mean_is_that_of_the_library(table):
    words = ("mean", "lab.csv", "--response", "fat", "--seed", "0", "--tipping-point", "21")
    found = json.loads(run(*words, "--json", "--plot", "mean.png"))
    expected = flmmar.estimate_mean(curves(table), table["fat"], rng=0)
    assert [found["estimate"], found["tipping_point"]] == pytest.approx([expected.estimate, expected.tipping_point(21)])
    assert "water" in run("mean", "lab.csv", "--response", "fat", "--response", "water")


def test_all_estimators_are_shown_as_the_library_compares_them(table):
    command = ("test", "lab.csv", "--response", "fat", "--estimator", "all", *QUICK)
    expected = flmmar.compare_estimators(curves(table), table["fat"], n_resamples=99, rng=0)
    found = pd.DataFrame(json.loads(run(*command, "--json"))["results"]).set_index("estimator")
    np.testing.assert_allclose(found["error"], expected["error"])
    assert found["estimator_components"].tolist() == expected["components"].tolist()

    # The released key keeps its meaning: the components along which the test looked.
    alone = flmmar.linearity_test(curves(table), table["fat"], n_resamples=99, rng=0).to_dict()
    assert found.loc["imputed", "components"] == alone["components"] != expected.loc["imputed", "components"]

    lines = [line.split() for line in run(*command).splitlines()]
    start = next(place for place, words in enumerate(lines) if words[:2] == ["estimator", "statistic"])
    shown = pd.DataFrame(lines[start + 1 : start + 7], columns=lines[start]).set_index("estimator")
    np.testing.assert_allclose(shown["error"].astype(float), expected["error"], rtol=0.005)
    for name, text in shown["components"].items():
        ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
        listed = [component for ends in ranges for component in range(ends[0], ends[-1] + 1)]
        assert listed == expected.loc[name, "components"]
