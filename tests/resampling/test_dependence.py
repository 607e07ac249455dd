"""Groups and time order: formulas, levels, and every way to name them."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from scipy.linalg import fractional_matrix_power
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import LeaveOneGroupOut, cross_val_predict

import flmmar
from flmmar import FPCA, ImputedRegressor, SimplifiedRegressor, check_missingness, from_table, linearity_test
from flmmar.cli import main
from flmmar.estimators import penalized
from flmmar.io.arguments.validation import make_sample
from flmmar.simulation import CustomScenario, Scenario, Simulated, run_study
from studies.dependence import DESIGNS
from studies.real_curves import outcome

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
rng = np.random.default_rng(0)
UNIT = rng.permutation(np.repeat(np.arange(28), [1, 2, 3, 6] * 7))
N = len(UNIT)
X = rng.normal(size=(28, 12)).cumsum(axis=1)[UNIT] + 0.5 * rng.normal(size=(N, 12))
Y = np.where(rng.random(N) < 0.85, X[:, 6] + rng.normal(size=28)[UNIT] + 0.5 * rng.normal(size=N), np.nan)
SEEN = ~np.isnan(Y)
DATES = pd.Timestamp("2024-01-20") + pd.to_timedelta(rng.permutation(2 * N)[:N], "D")
TABLE = pd.DataFrame(X, columns=range(900, 912)).assign(y=Y, person=[f"P{unit}" for unit in UNIT], when=DATES)


def cli(table, folder, *options, command="test"):
    table.to_csv(folder / "data.csv", index=False)
    return CliRunner().invoke(main, [command, str(folder / "data.csv"), "--response", "y", "--seed", "0", *options])


def recording(drawn):
    def multiplier(rng, shape):
        drawn.append(rng.choice([-1.0, 1.0], shape))
        return drawn[-1]

    return multiplier


def guard_columns(result):
    columns = sm.add_constant(FPCA(result.guard.width).fit_transform(X))[SEEN]
    return columns, flmmar.angle_matrix(columns[:, 1 : len(result.components) + 1])


def test_group_resampling_follows_its_formula():
    drawn = []
    options = {"estimator": SimplifiedRegressor(n_components=1), "calibration": "strict", "n_resamples": 8}
    result = linearity_test(X, Y, groups=UNIT, multiplier=recording(drawn), **options)
    (columns, A), codes = guard_columns(result), pd.factorize(UNIT[SEEN])[0]
    M, same = np.eye(len(codes)) - columns @ np.linalg.pinv(columns), codes[:, None] == codes
    errors = fractional_matrix_power(M * same, -0.5).real @ M @ Y[SEEN]
    expected = [
        e @ A @ e / (e @ (M @ A @ M * same) @ e) for e in np.vstack([Y[SEEN], drawn[-1][:, codes] * errors]) @ M
    ]
    np.testing.assert_allclose([result.statistic, *result.null_distribution], expected, rtol=1e-7)


def test_time_order_follows_its_formula():
    drawn, days = [], (DATES - DATES.min()).days.to_numpy()
    y = Y + 2 * np.sin(days / 9)
    options = {"estimator": SimplifiedRegressor(n_components=1), "calibration": "strict", "n_resamples": 8}
    result = linearity_test(X, y, order=DATES, multiplier=recording(drawn), **options)
    (columns, A), order, serial = guard_columns(result), np.argsort(days[SEEN]), result.serial
    times = np.sort(days[SEEN]) / np.median(np.diff(np.sort(days[SEEN])))
    correlation = (1 - serial.noise) * serial.rho ** np.abs(times[:, None] - times) + serial.noise * np.eye(len(times))
    W = np.linalg.inv(np.linalg.cholesky(correlation))
    white, K = W @ columns[order], W @ A[np.ix_(order, order)] @ W.T
    M = np.eye(len(times)) - white @ np.linalg.pinv(white)
    own = M @ W @ y[SEEN][order]
    marks = np.vstack([own, drawn[-1] * own / np.sqrt(np.diag(M))]) @ M
    expected = [u @ K @ u / (np.diag(M @ K @ M) @ u**2) for u in marks]
    np.testing.assert_allclose([result.statistic, *result.null_distribution], expected, rtol=1e-7)
    assert serial.correlation > 0.3


@pytest.mark.parametrize("where", ["every row", "first row"])
def test_one_response_per_group_tests_the_mean_curves(where):
    frame = pd.DataFrame(X).assign(dose=X[:, 0] ** 2, y=Y)
    means = frame.groupby(UNIT, sort=False).mean()
    y = means.y.reindex(UNIT).to_numpy(copy=True)
    y[pd.Series(UNIT).duplicated() & (where == "first row")] = np.nan
    result = linearity_test(X, y, groups=UNIT, covariates=frame.dose.to_numpy(), rng=0)
    expected = linearity_test(means.iloc[:, :12].to_numpy(), means.y, covariates=means.dose, rng=0)
    assert result.statistic == pytest.approx(expected.statistic) and result.pvalue == expected.pvalue
    assert result.n_groups == 28 and f"{N} curves were averaged" in result.summary()


def test_groups_of_one_change_nothing():
    alone, named = (linearity_test(X, Y, groups=groups, rng=0) for groups in (None, range(N)))
    assert (alone.pvalue, alone.n_groups, named.n_groups) == (named.pvalue, None, N)


@pytest.mark.filterwarnings("ignore:Columns left out")
def test_every_way_to_name_the_groups_agrees(tmp_path):
    expected, curves = linearity_test(X, Y, groups=UNIT, rng=0), TABLE.iloc[:, :12]
    with_ids = TABLE.rename(columns={"person": "Subject"})
    results = [
        linearity_test(TABLE, "y", groups="person", rng=0),
        linearity_test(TABLE.set_index("person"), "y", groups="person", rng=0),
        linearity_test(pl.DataFrame({str(k): list(v) for k, v in TABLE.items()}), "y", groups="person", rng=0),
        linearity_test(curves, Y, groups=TABLE.person.astype("category")[::-1], rng=0),
        linearity_test(from_table(TABLE, "y"), groups="person", rng=0),
        linearity_test(from_table(TABLE, "y", groups="person"), rng=0),
        linearity_test(from_table(TABLE, "y", groups="person"), pd.Series(Y, range(N)[::-1]), rng=0),
        linearity_test(from_table(with_ids, "y"), rng=0),
        linearity_test(from_table(with_ids.set_index("Subject"), "y"), rng=0),
        linearity_test(X, Y, groups=pd.MultiIndex.from_arrays([UNIT % 3, UNIT // 3]), rng=0),
        linearity_test(with_ids, "y", rng=0),
        linearity_test(TABLE, "y", groups="person", order="when", rng=0),
    ]
    assert [(result.pvalue, result.n_groups) for result in results] == [(expected.pvalue, 28)] * len(results)
    assert "repeated ids" in results[-2].summary() and "groups are the independent units" in results[-1].summary()
    for table, options in ((TABLE, ["--groups", "person"]), (with_ids, [])):
        report = json.loads(cli(table, tmp_path, "--json", *options).stdout)
        assert (report["pvalue"], report["n_groups"]) == (expected.pvalue, 28)
    assert json.loads(cli(with_ids, tmp_path, "--json", "--no-groups").stdout)["n_groups"] is None
    assert linearity_test(from_table(with_ids, "y"), groups=False).n_groups is None


def test_labels_in_a_file_stay_as_written(tmp_path):
    labels = [f"1.{unit + 1}" for unit in UNIT]  # 1.1 and 1.10 are equal as numbers
    assert json.loads(cli(TABLE.assign(lot=labels), tmp_path, "--json", "--groups", "lot").stdout)["n_groups"] == 28


@pytest.mark.filterwarnings("ignore:Columns left out")
def test_every_way_to_name_the_order_agrees(tmp_path):
    expected, rows = linearity_test(X, Y, order=DATES, rng=0), np.argsort(DATES)
    orders = [DATES.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%Y", "%Y%m%d")]
    orders += [
        DATES.tz_localize("UTC"),
        DATES.to_period("D"),
        DATES - DATES[0],
        list(DATES.date),
        DATES.day_of_year * 24,
    ]
    results = [linearity_test(X, Y, order=order, rng=0) for order in orders]
    results += [
        linearity_test(TABLE, "y", order="when", rng=0),
        linearity_test(X[rows], Y[rows], order=DATES[rows], rng=0),
    ]
    assert [result.pvalue for result in results] == [expected.pvalue] * len(results)
    assert json.loads(cli(TABLE, tmp_path, "--json", "--order", "when").stdout)["pvalue"] == expected.pvalue


@pytest.mark.parametrize(
    "message, options",
    [
        ("Too few groups.*4 have a response", {"groups": UNIT % 4}),
        ("group is missing in rows 3", {"groups": np.where(np.arange(N) == 3, None, UNIT)}),
        ("groups has 2 values", {"groups": [1, 2]}),
        ("no column 'site'", {"groups": "site"}),
        ("time or position is missing in rows 0", {"order": DATES.where(np.arange(N) > 0)}),
        ("all numbers or all dates", {"order": ["early", "late"] * (N // 2)}),
        ("year last", {"order": DATES.strftime("%d%m%Y")}),
        ("year last", {"order": DATES.strftime("%m.%Y")}),
        ("orders nothing", {"order": np.ones(N)}),
    ],
)
def test_bad_groups_and_orders_name_their_cause(message, options):
    with pytest.raises(ValueError, match=message):
        linearity_test(X, Y, **options)


def test_the_shell_gets_flags_for_remedies(tmp_path):
    failed = cli(TABLE.assign(id=UNIT % 4), tmp_path)
    assert failed.exit_code == 1 and "--no-groups" in failed.stderr and "groups=" not in failed.stderr
    assert cli(TABLE.assign(id=UNIT % 4), tmp_path, "--no-groups", "--covariate", "id").exit_code == 0


def test_impute_gives_a_groups_rows_one_response(tmp_path):
    shared = TABLE.groupby("person").y.transform("first").mask(UNIT % 5 == 0)
    table = TABLE.assign(y=shared.mask(TABLE.person.duplicated()))
    assert "28 groups" in cli(table, tmp_path, "--groups", "person", command="impute").stdout
    written = pd.read_csv(tmp_path / "data_imputed.csv")
    means, model = (
        pd.DataFrame(X).groupby(UNIT).transform("mean").to_numpy(),
        ImputedRegressor().fit(X, shared, groups=UNIT),
    )
    np.testing.assert_allclose(written.y, model.impute(means, shared))
    np.testing.assert_allclose(written.y, model.impute(X, table.y, groups=UNIT))


def test_cutoffs_and_penalties_leave_out_whole_groups():
    scores, y, groups = FPCA(8).fit_transform(X)[SEEN], Y[SEEN], UNIT[SEEN]

    def error(model, columns):
        return np.mean((y - cross_val_predict(model, columns, y, groups=groups, cv=LeaveOneGroupOut())) ** 2)

    best = np.argmin([error(LinearRegression(), scores[:, :k]) for k in range(1, 9)]) + 1
    assert ImputedRegressor(max_components=8).fit(X, Y, groups=UNIT).tuning_ == (best, best)
    sample = make_sample(X, Y, groups=UNIT)
    penalty, curves = penalized.Ridge(sample, None).choose(SEEN, y), sample.curves.coordinates()[SEEN]
    alpha = penalty * np.linalg.norm(curves - curves.mean(axis=0), 2) ** 2
    assert np.argmin([error(Ridge(alpha * 10**step), curves) for step in (0, -0.25, 0.25)]) == 0
    folds = penalized.Ridge(sample, np.random.default_rng(0)).folds(SEEN)
    assert (pd.Series(folds).groupby(groups).nunique() == 1).all() and len(set(folds)) == 10


def test_a_plugin_that_asks_for_groups_gets_them():
    class Asking(Ridge):
        def fit(self, X, y, groups=None):
            self.groups_ = groups
            return super().fit(X, y)

    given = linearity_test(X, Y, groups=UNIT, estimator=Asking(), n_resamples=2).estimator.groups_
    np.testing.assert_array_equal(given, pd.factorize(UNIT[SEEN])[0])


def test_grouped_standard_errors_are_the_jackknifes():
    table = SimplifiedRegressor(n_components=2).fit(X, Y, groups=UNIT).coefficient_table()
    columns, y, groups = sm.add_constant(FPCA(2).fit_transform(X))[SEEN], Y[SEEN], UNIT[SEEN]
    without = np.array([np.linalg.lstsq(columns[groups != one], y[groups != one])[0] for one in set(groups)])
    np.testing.assert_allclose(table["std err"], np.linalg.norm(without - table["coef"].to_numpy(), axis=0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["groups", "order"])
def test_bands_and_tables_cover_only_when_the_dependence_is_named(kind):
    block, grid, hits = np.arange(200) // 5, np.linspace(0, 1, 11), []
    root = np.linalg.cholesky(0.8 ** np.abs(np.arange(200)[:, None] - np.arange(200)))
    for seed in range(150):
        rng = np.random.default_rng(seed)
        noise = (
            rng.normal(size=40)[block] + 0.3 * rng.normal(size=200) if kind == "groups" else root @ rng.normal(size=200)
        )
        curves, dose = Scenario(40, grid=grid).draw(rng).X[block], rng.normal(size=40)[block]
        for named in ({kind: block if kind == "groups" else range(200)}, {}):
            model = SimplifiedRegressor(n_components=2).fit(curves, noise, dose, **named)
            lower, upper = model.slope_band(n_resamples=200, rng=seed)
            hits.append([(lower < 0).all() and (upper > 0).all(), model.coefficient_table()["P>|t|"].iloc[1] > 0.05])
    named, unnamed = np.reshape(hits, (150, 2, 2)).mean(axis=0)
    assert (named > 0.895).all() and (named < 0.995).all() and (unnamed < 0.8).all()


def test_the_missingness_check_respects_groups():
    found = []
    for seed in range(100):
        y = np.where(np.random.default_rng(seed).random(28)[UNIT] < 0.7, X[:, 0], np.nan)
        found.append([check_missingness(X, y, groups=g, n_resamples=99, rng=seed).pvalue <= 0.05 for g in (UNIT, None)])
    named, unnamed = np.mean(found, axis=0)
    assert named < 0.115 and unnamed > 0.25


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, file",
    [("three scans, 5% scatter", "tecator.rda"), ("DTI visits", "DTI.RData"), ("days, AR(1) 0.6", "ontario.rda")],
)
def test_the_level_holds_on_real_dependent_rows(name, file, data_file):
    data_file(file)
    rng, rejected = np.random.default_rng(0), []
    for _ in range(250):
        X, y, dependence = DESIGNS[name](rng, "")
        rejected.append(outcome(X, y, rng, **dependence)["rejected"])
    assert 0.009 < np.mean(rejected) < 0.092  # three standard errors around 0.05


@pytest.mark.parametrize("statistic", flmmar.available_statistics())
@pytest.mark.parametrize("calibration", ["plain", "strict", "guarded"])
@pytest.mark.parametrize(
    "named", [{"groups": UNIT}, {"order": DATES}, {"order": np.arange(N).clip(5)}], ids=list("gdt")
)
def test_every_statistic_sees_a_bend_in_dependent_rows(statistic, calibration, named):
    if (statistic, calibration, *named) == ("random_projections_ks", "guarded", "groups"):
        pytest.xfail("The weakest statistic, on the soft guard's ten scores, gives p = 0.1 for these 28 groups.")
    bent = Y + X.mean(axis=1) ** 2
    assert linearity_test(X, bent, statistic=statistic, calibration=calibration, rng=0, **named).pvalue < 0.05


def test_a_study_passes_on_groups():
    study = run_study(
        CustomScenario({"name": "g"}, lambda rng: Simulated(X, UNIT * 1.0, groups=UNIT)), n_samples=1, n_jobs=1
    )
    assert study.n_observed.tolist() == [28]


def test_one_stray_repeated_id_does_not_switch_the_order_off():
    result = linearity_test(from_table(TABLE.assign(id=[1, *range(1, N)]), "y"), order="when")
    assert result.serial and result.n_groups is None
