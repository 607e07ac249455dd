"""gaps="sparse" in the test, the estimators, saved models, plots and the commands."""

import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.special import expit

import flmmar
from flmmar.cli import main

GRID = np.linspace(0, 100, 51)
SHAPES = np.array([np.ones(51), np.cos(np.pi * GRID / 100)])
TESTS = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")


def draw(seed, n=120, curvature=0, clusters=False, counts=None):
    """Return sparse curves, and a response that is their average plus a square of it, with a fifth missing."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, 2))
    if clusters:
        scores = np.array([[-2, 1], [0, -2], [2, 1]])[rng.integers(3, size=n)] + 0.2 * scores
    X = scores @ SHAPES + rng.normal(scale=0.3, size=(n, 51))
    counts = rng.integers(2, 6, n) if counts is None else counts
    X[rng.random(X.shape).argsort(axis=1) >= counts[:, None]] = np.nan
    y = scores[:, 0] + curvature * scores[:, 0] ** 2 + rng.normal(scale=0.3, size=n)
    return X, np.where(rng.random(n) < 0.2, np.nan, y)


def long_table(X, y):
    people, columns = np.nonzero(~np.isnan(X))
    ids = [f"P{row:03}" for row in people]
    return pd.DataFrame({"patient": ids, "day": GRID[columns], "marker": X[people, columns], "outcome": y[people]})


def run(X, y=None, **options):
    return flmmar.linearity_test(X, y, **{"gaps": "sparse", "n_resamples": 99, "rng": 0} | options)


def codes(result):
    return {caution.code: caution.serious for caution in result.cautions}


def test_every_container_gives_one_result_on_the_curves_of_sparse_fpca():
    X, y = draw(0)
    expected = run(X, y, grid=GRID)
    np.testing.assert_allclose(expected.sample.curves.values, flmmar.SparseFPCA(grid=GRID).fit(X).reconstruct(X)[0])

    table = long_table(X, y)
    data = flmmar.from_table(table, "outcome", gaps="sparse")
    shuffled_y = table.groupby("patient")["outcome"].first().iloc[::-1]
    results = [run(table, "outcome"), run(table.drop(columns="outcome"), shuffled_y), run(data)]
    results += [run(data, gaps="error"), run(data.X, data.y, gaps="error")]
    assert [result.statistic for result in results] == pytest.approx([expected.statistic] * 5)
    assert "2 to 5 measurements each" in str(expected.summary())


def test_it_finds_a_nonlinearity_and_the_slope():
    assert run(*draw(1, curvature=0.5)).pvalue == 0.01
    X, y = draw(1, n=1000)
    model = flmmar.ImputedRegressor(grid=GRID, gaps="sparse").fit(X, y)
    np.testing.assert_allclose(np.trapezoid(model.slope_ * SHAPES, GRID), [1, 0], atol=0.07)


@pytest.mark.slow
def test_it_keeps_its_level_with_very_unequal_numbers_of_visits():
    results = [run(*draw(seed, counts=np.tile([1, 1, 12], 40))) for seed in range(100)]
    assert sum(result.pvalue <= 0.05 for result in results) <= 11  # the 99.5% point of Binomial(100, 0.05)
    assert sum(bool(result.serious_cautions) for result in results) <= 15


def test_clusters_get_a_serious_warning_and_rarely_a_rejection():
    samples = [draw(seed, clusters=True) for seed in range(12)]
    results = [run(X, y) for X, y in samples]
    assert all(codes(result)["not_gaussian"] for result in results)

    # The same reconstructions, taken for measured curves, are rejected most of the time.
    naive = [run(result.sample.curves.values, result.sample.y, gaps="error") for result in results]
    assert sum(result.pvalue <= 0.05 for result in results) <= 3 < sum(result.pvalue <= 0.05 for result in naive)


def test_visits_that_predict_the_response_get_a_warning():
    counts = np.tile([3, 7], 60)
    X, y = draw(2, counts=counts)
    assert "informative_visits" not in codes(run(X, y))
    assert codes(run(X, y + (counts > 5)))["informative_visits"]
    assert "informative_visits" not in codes(run(X, y + (counts > 5), covariates=counts))

    last_day = np.where(np.isnan(X), 0, GRID).max(axis=1)
    assert codes(run(X, y + last_day / 20))["informative_visits"]


def test_other_designs_and_responses_work():
    X, y = draw(3)
    rng = np.random.default_rng(3)
    index = np.nan_to_num(y)
    complete = rng.normal(size=(120, 6))
    assert run(X, rng.random(120) < expit(index), family="binomial").calibration == "guarded"
    assert run(X, rng.poisson(np.exp(index / 2)), family="poisson").calibration == "strict"
    assert run(X, y, order=np.arange(120)).serial is not None
    assert run(X, y, groups=[np.arange(120) // 4, np.arange(120) % 4], calibration="strict").n_groups == 30
    assert run(X, np.repeat(index[::2], 2), groups=np.arange(120) // 2).n == 60
    assert run(X, y, slope=0).pvalue == 0.01
    np.testing.assert_array_equal(run({"a": X, "b": complete}, y).sample.curves.values[:, 51:], complete)
    assert len(flmmar.compare_estimators(X, y, gaps="sparse", estimators=["imputed", "ipw"], n_resamples=19)) == 2
    assert abs(flmmar.estimate_mean(X, y, gaps="sparse", rng=0).estimate) < 0.3
    assert not np.isnan(flmmar.draw_imputations(X, y, gaps="sparse", n_draws=2, rng=0)).any()


def test_options_that_do_not_apply_are_refused():
    X, y = draw(4)
    data = flmmar.from_table(long_table(X, y), "outcome", gaps="sparse")
    with pytest.raises(ValueError, match="smooth= cannot be combined"):
        run(X, y, smooth=5)
    with pytest.raises(ValueError, match="gaps='repair' has no use"):
        run(data, gaps="repair")
    with pytest.raises(ValueError, match="response curves .* have gaps"):
        run(X, X)
    with pytest.raises(ValueError, match="takes gaps='sparse' or no gaps"):
        flmmar.ImputedRegressor(gaps="drop").fit(X, y)
    with pytest.raises(ValueError, match="fitted on complete ones"):
        flmmar.ImputedRegressor().fit(np.nan_to_num(X), y).predict(data)
    with pytest.raises(TypeError, match="SparseFPCA"):
        np.asarray(data.X)


@pytest.mark.parametrize("gaps", ["error", "drop", "repair"])
def test_the_error_for_too_sparse_data_names_the_option(gaps):
    X, y = draw(5)
    with pytest.raises(ValueError, match="gaps='sparse'"):
        run(X, y, gaps=gaps)
    with pytest.raises(ValueError, match="gaps='sparse'"):
        flmmar.read_curves(TESTS / "inputs" / "sparse_visits.csv", "y", gaps=gaps)


def test_the_advice_keeps_everyone():
    assert run(flmmar.read_curves(TESTS / "inputs" / "sparse_visits.csv", "y", gaps="sparse")).n == 24


def test_interpolating_a_few_scattered_visits_gets_a_serious_warning():
    rng = np.random.default_rng(6)
    curves = list(rng.normal(size=(40, 5)))
    scattered = [np.r_[0, np.sort(rng.random(3)), 1] for _ in range(40)]
    scheduled = [np.linspace(0, 1, 5) + np.r_[0, rng.normal(scale=0.01, size=3), 0] for _ in range(40)]
    y = rng.normal(size=40)
    assert codes(run(curves, y, grid=scattered, gaps="error"))["mostly_interpolated"]
    assert "mostly_interpolated" not in codes(run(curves, y, grid=scheduled, gaps="error"))


@pytest.mark.parametrize("make", [flmmar.ImputedRegressor, flmmar.remedies.Quadratic])
def test_a_model_predicts_each_person_alone_and_survives_saving(make, tmp_path):
    X, y = draw(7, curvature=0.3)
    table = long_table(X, y)
    model = make(grid=GRID, gaps="sparse").fit(X, y)
    expected = model.predict(X)
    assert np.nanstd(y - expected) < 0.7 * np.nanstd(y)

    flmmar.save_model(model, tmp_path / "model")
    for fitted in (model, flmmar.load_model(tmp_path / "model")):
        np.testing.assert_allclose(fitted.predict(X[5]), expected[[5]])
        np.testing.assert_allclose(fitted.predict(table.drop(columns="outcome")), expected)
        np.testing.assert_allclose(fitted.impute(table, "outcome"), np.where(np.isnan(y), expected, y))
        np.testing.assert_allclose(fitted.predict_interval(X), model.predict_interval(X))


def test_a_stored_sparse_model_gives_its_stored_predictions():
    folder = TESTS / "reference" / "sparse_model_v1"
    new = json.loads((folder / "predictions.json").read_text())
    found = flmmar.load_model(folder / "model.flmmar").predict(pd.DataFrame(new["visits"]))
    np.testing.assert_allclose(found, new["predictions"])


def test_the_plots_show_the_measurements_under_their_own_names():
    X, y = draw(8)
    result = run(long_table(X, y), "outcome")
    measurements, design, reconstructions = result.plot()[0]
    assert (measurements.get_xlabel(), measurements.get_ylabel()) == ("day", "marker")

    drawn = np.concatenate([line.get_ydata() for line in measurements.lines])
    assert sorted(drawn[~np.isnan(drawn)]) == sorted(X[~np.isnan(X)])
    counts = np.sum(~np.isnan(X), axis=1)
    assert len(design.lines[0].get_xdata()) == counts @ (counts - 1)
    assert len(reconstructions.collections) == 3
    assert flmmar.plots.plot_reconstructions(result, rows=[4]).get_legend().texts[0].get_text() == "P004"
    with pytest.raises(ValueError, match="positions from 0 to 119"):
        flmmar.plots.plot_reconstructions(result, rows=[120])
    plt.close("all")


def test_the_commands_go_from_visits_to_predictions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = draw(9, curvature=0.5)
    table = long_table(X, y)
    table.to_csv("visits.csv", index=False)
    new = table[table["patient"] < "P010"].drop(columns="outcome")
    new.assign(day=new["day"] + 0.25).to_csv("new.csv", index=False)

    def command(text):
        with warnings.catch_warnings():
            return CliRunner().invoke(main, text.split())

    assert "--gaps sparse" in command("test visits.csv --response outcome").output
    sparse = "visits.csv --response outcome --gaps sparse --seed 0"
    assert json.loads(command(f"test {sparse} --resamples 99 --json").stdout)["pvalue"] == 0.01

    assert command(f"impute {sparse} --interval -o filled.csv").exit_code == 0
    filled = pd.read_csv("filled.csv")
    pd.testing.assert_frame_equal(filled[["patient", "day", "marker"]], table[["patient", "day", "marker"]])
    expected = flmmar.ImputedRegressor(grid=GRID, gaps="sparse").fit(X, y).impute(X, y)
    np.testing.assert_allclose(filled.groupby("patient")["outcome"].first(), expected, atol=1e-3)

    assert command(f"report {sparse} --resamples 99 -o report.html --save model.flmmar").exit_code == 0
    assert "Three reconstructed curves" in Path("report.html").read_text("utf-8")
    assert command("predict model.flmmar new.csv -o predicted.csv").exit_code == 0
    predicted = pd.read_csv("predicted.csv").groupby("patient")["outcome_predicted"].first()
    np.testing.assert_allclose(predicted, flmmar.load_model("model.flmmar").predict(pd.read_csv("new.csv")), atol=1e-3)


def test_the_liver_patients_match_their_records(data_file):
    data_file("pbc.rda")
    everyone = flmmar.datasets.fetch_pbc(landmark=0.1, horizon=1)
    assert len(everyone.X) == 312

    # Patient 2 had bilirubin 1.1, 0.8, 1.0 and 1.9 by day 768, and 2.6 on day 1790. Patient 1 died on day 400.
    data = flmmar.datasets.fetch_pbc()
    assert data.ids[0] == 2 and data.y[0] == pytest.approx(np.log(2.6))
    np.testing.assert_allclose(data.X[0].values, np.log([1.1, 0.8, 1.0, 1.9]))
    assert ((data.extra["outcome"] == "observed") == ~np.isnan(data.y)).all()
    with pytest.raises(ValueError, match="before the horizon"):
        flmmar.datasets.fetch_pbc(landmark=5)


def test_responses_are_matched_by_ids_that_start_at_zero():
    X, y = draw(10)
    table = long_table(X, y).drop(columns="outcome")
    table = table.assign(patient=pd.factorize(table["patient"])[0]).sort_values("day")
    by_id = pd.Series(y).rename_axis("patient")
    model = flmmar.ImputedRegressor(gaps="sparse").fit(table, by_id)
    expected = flmmar.ImputedRegressor(grid=GRID, gaps="sparse").fit(X, y).impute(X, y)
    pd.testing.assert_series_equal(model.impute(table, by_id), pd.Series(expected).rename_axis("patient"), atol=1e-3)

    with pytest.raises(ValueError, match="may hold the ids or only count the rows"):
        run(table, pd.Series(y))
    with pytest.warns(flmmar.DataWarning, match="none of the curves' ids"):
        run(table, by_id.rename(lambda number: f"no. {number}"))


@pytest.mark.parametrize("gaps", ["sparse", "error"])
def test_a_model_remembers_how_the_times_were_aligned(gaps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X, y = draw(11, n=40, counts=np.full(40, 51))
    table = long_table(X, y)
    table["day"] += pd.factorize(table["patient"])[0] % 3
    data = flmmar.from_table(table, "outcome", gaps=gaps, align="start")
    model = flmmar.ImputedRegressor().fit(data)
    with pytest.raises(ValueError, match="read with align='start'"):
        model.predict(flmmar.from_table(table, "outcome", gaps=gaps))

    flmmar.save_model(model, "model")
    table.drop(columns="outcome").to_csv("new.csv", index=False)
    assert CliRunner().invoke(main, ["predict", "model", "new.csv", "-o", "out.csv"]).exit_code == 0
    found = pd.read_csv("out.csv").groupby("patient")["outcome_predicted"].first()
    np.testing.assert_allclose(found, model.predict(data), atol=1e-3)


def test_a_covariate_that_changes_between_visits_is_refused_as_such(tmp_path):
    table = long_table(*draw(12))
    table.assign(age=50 + table["day"] / 365).to_csv(tmp_path / "visits.csv", index=False)
    flags = "--response outcome --gaps sparse --value marker --time day --covariate age".split()
    assert "'age' changes between" in CliRunner().invoke(main, ["test", str(tmp_path / "visits.csv"), *flags]).output
