"""The guide's table of what goes with what, checked cell by cell against the code."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

import flmmar
from flmmar.plugins.builtin import PAPER_ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N = 72
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 4)).cumsum(axis=1) / 2
INDEX = X.mean(axis=1)
AGE = RNG.normal(size=N)
SIZES = RNG.integers(5, 15, N)
SITE, YEAR = np.divmod(np.arange(N), 6)
MISSING = np.arange(N) % 7 == 0
SPARSE = np.where(np.arange(N)[:, None] % 4 == np.arange(4), np.nan, X)


class EmpiricalLogits(RegressorMixin, BaseEstimator):
    """A regressor for proportions, which scikit-learn lacks."""

    def fit(self, X, y, sample_weight=None):
        self.line_ = LinearRegression().fit(X, logit(np.clip(y, 0.05, 0.95)), sample_weight)
        return self

    def predict(self, X):
        return expit(self.line_.predict(X))


@dataclass
class Kind:
    values: np.ndarray
    own_model: object
    family: str = "gaussian"
    sizes: dict = field(default_factory=dict)

    @property
    def y(self):
        return np.where(MISSING, np.nan, self.values.T).T

    def run(self, function, curves=X, **options):
        return function(curves, self.y, **{"family": self.family, "rng": 0, **self.sizes, **options})

    def test(self, curves=X, **options):
        return self.run(flmmar.linearity_test, curves, n_resamples=5, **options)

    def diagnose(self, remedy):
        return self.run(flmmar.diagnose, remedies=[remedy], n_resamples=5)


KINDS = {
    "number": Kind(INDEX + RNG.normal(size=N), LinearRegression()),
    "yes or no": Kind(RNG.binomial(1, expit(INDEX)), LogisticRegression(), "binomial"),
    "count": Kind(RNG.poisson(np.exp(1 + INDEX / 2)), PoissonRegressor(), "poisson"),
    "rate": Kind(RNG.poisson(SIZES * np.exp(INDEX / 2)), PoissonRegressor(), "poisson", {"exposure": SIZES}),
    "successes": Kind(RNG.binomial(SIZES, expit(INDEX)), EmpiricalLogits(), "binomial", {"trials": SIZES}),
    "curve": Kind(INDEX[:, None] + RNG.normal(size=(N, 3)), LinearRegression()),
}


def use_the_fit(kind):
    model = kind.test().estimator
    assert len(model.predict(X)) == len(model.impute(X, kind.y, **kind.sizes)) == len(model.check_curves(X)) == N
    flmmar.save_model(model, "model.flmmar")


def bands(kind, method):
    model = kind.test().estimator
    getattr(model, method)()


def two_responses(kind):
    options = {"family": kind.family, "n_resamples": 99, **kind.sizes}
    assert len(flmmar.compare_responses(X, {"a": kind.y, "b": kind.y}, **options)) == 2


def each(call, choices):
    return [lambda kind, choice=choice: call(kind, choice) for choice in choices]


def with_options(*option_sets):
    return each(lambda kind, options: kind.test(**options), option_sets)


# For each row of the table: what its refusal must name, and the calls that it stands for.
ROWS = {
    "the paper's six estimators": ("", with_options(*({"estimator": name} for name in PAPER_ESTIMATORS))),
    "`pls`, `ridge`, `pspline`": ("selection", with_options(*({"estimator": e} for e in ("pls", "ridge", "pspline")))),
    "a scikit-learn model of your own": ("", [lambda kind: kind.test(estimator=kind.own_model)]),
    "such a model with covariates": ("covariates", [lambda kind: kind.test(estimator=kind.own_model, covariates=AGE)]),
    "every calibration": ("", with_options(*({"calibration": name} for name in ("guarded", "strict", "plain")))),
    "`slope=`, covariates, several predictors": (
        "",
        with_options({"slope": 0}, {"covariates": AGE}, {"curves": [X, X**2]}),
    ),
    '`gaps="sparse"`': ("", with_options({"curves": SPARSE, "gaps": "sparse"})),
    '`gaps="sparse"` with `smooth=`': ("smooth=", with_options({"curves": SPARSE, "gaps": "sparse", "smooth": 4})),
    "`reselect=True`": ("reselect", with_options({"reselect": True})),
    '`reselect=True` with `calibration="plain"`': (
        "reselect",
        with_options({"reselect": True, "calibration": "plain"}),
    ),
    "`exposure=`": ("exposure=", with_options({"exposure": SIZES})),
    "`trials=`": ("trials=", with_options({"trials": SIZES})),
    "`groups=`, with one grouping or two": ("", with_options({"groups": SITE}, {"groups": [SITE, YEAR]})),
    "`order=` for one series": ("order=", with_options({"order": np.arange(N)})),
    "`order=` with `groups=` for several series": ("", with_options({"order": YEAR, "groups": SITE})),
    "`order=` with repeated times and no `groups=`": ("order repeats", with_options({"order": YEAR})),
    "`order=` with two crossed groupings": ("order=", with_options({"order": YEAR, "groups": [SITE, YEAR]})),
    "`compare_responses`": ("curve", [two_responses]),
    "`predict`, `impute`, `check_curves`, `save_model`": ("", [use_the_fit]),
    "bands and coefficient tables": ("band or table", each(bands, ["slope_band", "coefficient_table"])),
    "`diagnose`": ("", [lambda kind: kind.diagnose("quadratic")]),
    "`predict_interval` of its recommended model": (
        "interval",
        [lambda kind: kind.diagnose("quadratic").best.predict_interval(X, **kind.sizes)],
    ),
    "the model `transformed_response`": ("transformed_response", [lambda kind: kind.diagnose("transformed_response")]),
    "`estimate_mean`, `draw_imputations`": ("curve", each(Kind.run, [flmmar.estimate_mean, flmmar.draw_imputations])),
}


def table():
    """Return the guide's table as {row: {kind: "yes" or "no"}}."""
    page = json.loads((Path(__file__).parents[2] / "nbs" / "guide" / "02_options.ipynb").read_text("utf-8"))
    section = "".join(page["cells"][0]["source"]).split("## What goes with what")[1].split("\n## ")[0]
    heading, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in section.split("\n") if "|" in line
    )
    return {row[0]: dict(zip(heading[1:], row[1:], strict=True)) for row in rows}


def test_the_table_has_exactly_these_rows_and_columns():
    assert list(table()) == list(ROWS)
    assert all(list(cells) == list(KINDS) and set(cells.values()) <= {"yes", "no"} for cells in table().values())


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_combination_works_or_is_refused_by_name(row, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name, calls = ROWS[row]
    for call in calls:
        if table()[row][kind] == "yes":
            call(KINDS[kind])
        else:
            with pytest.raises(ValueError, match=name):
                call(KINDS[kind])
