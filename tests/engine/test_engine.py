"""The engine's contracts: contexts, schemes and fits."""

import decimal
from functools import partial

import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from flmmar import ImputedRegressor, linearity_test
from flmmar.core.contracts import Context, prepare
from flmmar.engine.bootstrap import bootstrap_test
from flmmar.engine.fitting import Fit
from flmmar.io.arguments.validation import make_sample


def annotated(scores, power=2, known: Context | None = None):
    return lambda _: known


TAKES_A_CONTEXT = [
    lambda scores, context: lambda _: context,
    lambda scores, anything: lambda _: anything,
    lambda scores, anything, /: lambda _: anything,
    lambda scores, *, info: lambda _: info,
    lambda scores, ctx=None: lambda _: ctx,
    lambda scores, power=2, context=None: lambda _: context,
    partial(lambda scores, power, rest: lambda _: rest, power=2),
    annotated,
    lambda scores, ctx=3, context=None: lambda _: context,
    lambda scores, known, ctx=None: lambda _: known,
    lambda scores, the_context=None: lambda _: the_context,
    lambda scores, power=2, context=None, /: lambda _: context,
]


@pytest.mark.parametrize("statistic", TAKES_A_CONTEXT)
def test_a_statistic_gets_its_context_under_any_name(statistic, data):
    context = Context(make_sample(data.X, data.y), np.arange(2), np.random.default_rng(0))
    assert prepare(statistic, context)(None) is context


def test_a_statistics_own_options_are_left_alone(data):
    def statistic(scores, bandwidth=None, power=2, ctx=3, digits: decimal.Context = None):
        assert (bandwidth, power, ctx, digits) == (None, 2, 3, None)
        return lambda residuals: (residuals @ scores[:, 0] ** power) ** 2

    assert linearity_test(data.X, data.y, statistic=statistic, n_resamples=9).statistic_name == "statistic"


def test_predicting_all_curves_does_not_fit_again(data):
    fits = []

    class Counted(ImputedRegressor):
        def fit_sample(self, sample):
            fits.append(sample)
            return super().fit_sample(sample)

    fit = Fit(Counted(), make_sample(data.X, data.y), np.random.default_rng(0), reselect=True)
    fit.refit(np.random.default_rng(1).normal(size=(2, len(fit.fitted))))
    np.testing.assert_allclose(fit.predict_all(), fit.estimator.predict(data.X))
    assert len(fits) == 3


def test_a_scheme_of_binary_draws_runs_through_the_same_engine():
    class Chances(LogisticRegression):
        def predict(self, X):
            return self.predict_proba(X)[:, 1]

    class Coins:
        name = "coins"

        def __init__(self, fit, context):
            self.fitted, self.refit, self.context = fit.fitted, fit.refit, context

        def marks(self, responses, fitted):
            return responses - fitted

        def sampler(self, prepared):
            return lambda rng, size: rng.binomial(1, self.fitted, (size, len(self.fitted)))

    def squares(scores):
        return lambda residuals: (residuals @ scores[:, 0] ** 2) ** 2

    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2)).cumsum(axis=1)
    samples = [make_sample(X, rng.random(400) < expit(X[:, 1] + bend * X[:, 1] ** 2)) for bend in (0, -1)]
    true, bent = (bootstrap_test(sample, Chances(C=1e4), squares, Coins, 49, rng) for sample in samples)
    assert true.pvalue > 0.05 > bent.pvalue and true.multiplier_name == "coins"
