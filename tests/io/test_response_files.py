"""Labels, counts and curves as responses in files, and in the commands."""

import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.io import savemat

from flmmar import BinaryClassifier, CountRegressor, ImputedRegressor, linearity_test, read_curves
from flmmar.cli import main

RNG = np.random.default_rng(0)
X = RNG.normal(size=(70, 8)).cumsum(axis=1).round(3)
SEEN = np.arange(70) % 5 > 0
YES = RNG.logistic(size=70) < X.mean(axis=1) / 2
COUNTS = RNG.poisson(np.exp(1 + X.mean(axis=1) / 4))
CURVES = np.where(SEEN[:, None], X[:, ::2] + RNG.normal(size=(70, 4)), np.nan).round(3)
HOURS = ["h0", "h6", "h12", "h24"]
TABLE = pd.DataFrame(X, columns=[f"x{k}" for k in range(8)]).assign(id=[f"S{k}" for k in range(70)])


def run(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


def statistic(*words):
    found = run("test", *words, "--json", "--seed", 0, "--resamples", 9)
    assert found.exit_code == 0, found.output
    return json.loads(found.stdout)["statistic"]


def expected(y, **options):
    return pytest.approx(linearity_test(X, y, n_resamples=9, rng=0, **options).statistic)


def save(table, path):
    table.to_excel(path, index=False) if path.suffix == ".xlsx" else table.to_csv(path, index=False)
    return path


def load(path):
    return (
        pd.read_excel(path, dtype=object, engine="openpyxl") if path.suffix == ".xlsx" else pd.read_csv(path, dtype=str)
    )


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("no, yes", [("healthy", "ill"), (False, True), (0, 1)])
def test_labels_are_read_and_written_as_they_were(no, yes, suffix, tmp_path):
    labels = pd.Series([yes if one else no for one in YES], dtype=object).where(SEEN)
    path, y = save(TABLE.assign(y=labels), tmp_path / f"data{suffix}"), np.where(SEEN, YES, np.nan)
    assert statistic(path, "--response", "y", "--family", "binomial") == expected(y, family="binomial")
    assert run("impute", path, "--response", "y", "--family", "binomial").exit_code == 0
    written, model = load(tmp_path / f"data_imputed{suffix}"), BinaryClassifier().fit(X, y)
    kind = str if suffix == ".csv" else lambda label: label
    assert [*map(repr, written.y)] == [repr(kind(yes if one else no)) for one in model.impute(X, y)]
    np.testing.assert_allclose(
        written.filter(like="y_chance_").iloc[:, 0].astype(float), np.where(SEEN, np.nan, model.predict_proba(X)[:, 1])
    )


def test_labels_in_a_second_file_and_in_a_long_table(tmp_path):
    labels = pd.DataFrame({"id": TABLE.id, "y": np.where(SEEN, np.where(YES, "yes", "no"), "-999")})
    right, flags = expected(np.where(SEEN, YES, np.nan), family="binomial"), ["--response", "y", "--family", "binomial"]
    files = save(TABLE, tmp_path / "x.csv"), "--responses", save(labels[:0:-1], tmp_path / "y.csv")
    assert statistic(*files, *flags, "--na=-999") == right
    assert run("impute", *files, *flags, "--na=-999").exit_code == 0
    assert (load(tmp_path / "x_imputed.csv").y == labels.y)[SEEN].all()
    long = TABLE.set_axis([*range(8), "id"], axis=1).melt("id", var_name="t").merge(labels)
    assert statistic(save(long, tmp_path / "long.csv"), *flags, "--na=-999") == right


def test_counts_are_imputed_as_counts(tmp_path):
    y = np.where(SEEN, COUNTS, np.nan)
    path = save(TABLE.assign(y=pd.array(y, dtype="Int64")), tmp_path / "data.csv")
    assert run("impute", path, "--response", "y", "--family", "poisson").exit_code == 0
    written, model = load(tmp_path / "data_imputed.csv"), CountRegressor().fit(X, y)
    assert list(written.y) == [f"{one:.0f}" for one in model.impute(X, y)]
    np.testing.assert_allclose(written.y_mean[~SEEN].astype(float), model.predict(X[~SEEN]))


@pytest.mark.parametrize(
    "words, odd, message",
    [
        (["test"], "no", "labels 'no', 'yes'. Pass --family binomial"),
        (["test", "--family", "binomial"], "maybe", "'maybe' in rows '4 (line 5)'"),
        (["test", "--family", "binomial"], "1", "which is not a number"),
        (["impute", "--family", "binomial", "--interval"], "no", "not supported with --family binomial"),
    ],
)
def test_errors_name_rows_and_flags(words, odd, message, tmp_path):
    labels = ["no", "yes", "no", odd, *np.where(YES[4:], "yes", "no")]
    found = run(*words, save(TABLE.assign(y=labels), tmp_path / "data.csv"), "--response", "y")
    assert found.exit_code == 1 and message in found.output and len(list(tmp_path.iterdir())) == 1


def test_a_report_keeps_labels_as_text(tmp_path):
    path = save(TABLE.assign(y=np.where(YES, "<b>$1$", "no")), tmp_path / "data.csv")
    found = run("report", path, "--response", "y", "--family", "binomial", "--remedy", "quadratic", "--seed", 0)
    page = (tmp_path / "data_report.html").read_text("utf-8")
    assert found.exit_code == 0 and "&lt;b&gt;$1$" in page and "<b>$" not in page and "logit scale" in page


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("apart", [False, True])
def test_a_response_curve_is_read_and_imputed(apart, suffix, tmp_path):
    responses, path = pd.DataFrame(CURVES, columns=HOURS).assign(id=TABLE.id), tmp_path / f"data{suffix}"
    words = [save(TABLE if apart else TABLE.merge(responses), path), "--response", "h0:h24"]
    words += ["--responses", save(responses[SEEN][::-1], tmp_path / f"y{suffix}")] * apart
    assert statistic(*words) == expected(CURVES, response_grid=[0, 6, 12, 24])
    assert run("impute", *words).exit_code == 0
    written, model = load(tmp_path / f"data_imputed{suffix}"), ImputedRegressor(response_grid=[0, 6, 12, 24])
    np.testing.assert_allclose(written[HOURS].astype(float), model.fit(X, CURVES).impute(X, CURVES))


def test_gaps_in_a_response_curve_of_a_file(tmp_path):
    y = CURVES.copy()
    y[1, 1] = y[2, :3] = np.nan
    path = save(TABLE.join(pd.DataFrame(y, columns=HOURS)), tmp_path / "data.csv")
    assert "partly missing in rows 'S1', 'S2'" in run("test", path, "--response", "h0:h24").output
    data = read_curves(path, "h0:h24", gaps="repair")
    assert (data.repairs.interpolated, data.repairs.dropped, data.ids[2]) == (("S1",), ("S2",), "S3")
    assert run("impute", path, "--response", "h0:h24", "--gaps", "repair").exit_code == 0
    written = load(tmp_path / "data_imputed.csv")[HOURS].astype(float).to_numpy()
    np.testing.assert_array_equal(written[SEEN], y[SEEN])
    np.testing.assert_allclose(written[~SEEN], ImputedRegressor().fit(data).predict(X[~SEEN]))


def test_a_response_matrix_in_a_matlab_file(tmp_path):
    savemat(path := tmp_path / "data.mat", {"X": X, "Y": CURVES})
    np.testing.assert_array_equal(read_curves(path, "Y_1:Y_4").y, CURVES)


@pytest.mark.parametrize("gaps", ["drop", "repair"])
def test_a_second_files_values_are_copied_even_for_rows_that_the_fit_left_out(gaps, tmp_path):
    y, curves = CURVES.copy(), TABLE.copy()
    y[1, 1] = y[2, :3] = curves.iloc[3, :6] = np.nan
    responses = save(pd.DataFrame(y, columns=TABLE.columns[:4]).assign(id=TABLE.id), tmp_path / "y.csv")
    words = save(curves, tmp_path / "x.csv"), "--responses", responses, "--response", "x0:x3", "--gaps", gaps
    assert run("impute", *words).exit_code == 0
    written = load(tmp_path / "x_imputed.csv").filter(like="response_").astype(float).to_numpy()
    np.testing.assert_array_equal(written[SEEN], y[SEEN])
    assert np.isfinite(written[~SEEN]).all()


def test_stored_booleans_are_imputed_as_booleans(tmp_path):
    TABLE.assign(y=pd.array(np.where(SEEN, YES, None), dtype="boolean")).to_parquet(path := tmp_path / "data.parquet")
    words = ("impute", path, "--response", "y", "--family", "binomial")
    assert run(*words).exit_code == run(*words, "-o", tmp_path / "data_imputed.csv").exit_code == 0
    assert pd.read_parquet(tmp_path / "data_imputed.parquet").y.dtype == "boolean"
    assert set(load(tmp_path / "data_imputed.csv").y) == {"TRUE", "FALSE"}
