"""FPCA as a transformer, scorers, and metadata routing."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from flmmar import FPCA, ImputedRegressor, observed_scorer


def test_scores_are_named_and_keep_their_rows(data):
    frame = pd.DataFrame(data.X, [f"S{i}" for i in range(60)], data.grid)
    scores = make_pipeline(FPCA(3), StandardScaler()).set_output(transform="pandas").fit_transform(frame)
    assert list(scores) == ["PC1", "PC2", "PC3"] and scores.index.equals(frame.index)


def test_all_the_scores_rebuild_the_curves(data):
    several = {"a": data.X[:, :9], "b": 1000 * data.X[:, 100::20]}
    np.testing.assert_allclose((fpca := FPCA(99)).inverse_transform(fpca.fit_transform(data.X)), data.X, atol=1e-9)
    rebuilt = fpca.inverse_transform(fpca.fit_transform(several))
    for name, curves in several.items():
        np.testing.assert_allclose(rebuilt[name], curves, atol=1e-6)
    with pytest.raises(ValueError, match="15 scores per row"):
        fpca.inverse_transform(np.ones((2, 3)))


def test_a_search_by_error_skips_missing_responses(data):
    search = GridSearchCV(ImputedRegressor(), {"n_components": [1, 3]}, scoring=observed_scorer(), cv=2).fit(
        data.X, data.y
    )
    errors = data.y[:30] - ImputedRegressor(n_components=3).fit(data.X[30:], data.y[30:]).predict(data.X[:30])
    assert search.cv_results_["split0_test_score"][1] == pytest.approx(-np.sqrt(np.nanmean(errors**2)))
    assert search.best_params_ == {"n_components": 3}


def test_covariates_and_groups_are_routed_to_each_fold(data):
    site, dose = np.arange(60) // 3, np.random.default_rng(0).normal(size=60)
    y, folds = data.y + dose, list(GroupKFold(3).split(data.X, groups=site))
    with sklearn.config_context(enable_metadata_routing=True):
        model = ImputedRegressor().set_fit_request(covariates=True, groups=True).set_score_request(covariates=True)
        found = [
            cross_validate(
                model, data.X, y, cv=GroupKFold(3), scoring=scoring, params={"covariates": dose, "groups": site}
            )
            for scoring in (None, observed_scorer("r2"))
        ]
    expected = [
        ImputedRegressor()
        .fit(data.X[fit], y[fit], dose[fit], site[fit])
        .score(data.X[held], y[held], covariates=dose[held])
        for fit, held in folds
    ]
    np.testing.assert_allclose([one["test_score"] for one in found], [expected] * 2)
