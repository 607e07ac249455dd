"""Coverage of the intervals for the mean, and of those pooled from multiple imputations, on real responses."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

from flmmar import datasets, draw_imputations, estimate_mean
from flmmar.core.curves.grids import Array
from flmmar.io.arguments.validation import make_sample
from flmmar.means.standard_errors import Clusters, clusters_of
from studies.common import averaged
from studies.curve_sets import curve_set

# The estimator was designed on the first sets. The others were first used for the results.
DESIGN = ("meat fat", "soil nitrogen", "fertility", "cassava", "diesel viscosity", "leaf mass")
UNSEEN = ("soil clay", "soil exchange capacity", "diesel cetane number", "corpus callosum", "medflies", "Ontario")

MECHANISMS = ("first score", "predicted response", "distance from the mean")
N_CURVES = 150


def _standardised(values: Array) -> Array:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _leading_scores(X: Array) -> Array:
    return _standardised(np.linalg.svd(X - X.mean(axis=0), full_matrices=False).U[:, :5])


def _chances(X: Array, y: Array, mechanism: str) -> Array:
    """Return each curve's chance of keeping its response: from 0.14 to 0.9, and about 0.55 on average."""
    scores = _leading_scores(X)
    feature = {
        "first score": scores[:, 0] * np.sign(scores[:, 0] @ y),
        "predicted response": scores @ (y @ scores),
        "distance from the mean": np.linalg.norm(X - X.mean(axis=0), axis=1),
    }[mechanism]
    return expit(0.2 - _standardised(feature).clip(-2, 2))


@cache
def _population(curves: str, mechanism: str = "predicted response") -> tuple[Array, Array, Array, Array]:
    """Return a set's curves, responses, chances of keeping a response, and first scores."""
    X, y = curve_set(curves)
    return X, y, _chances(X, y, mechanism), _leading_scores(X)[:, 0]


def _pooled_covers(analyses: list[tuple[float, Array]], clusters: Clusters, truth: float) -> bool:
    """Pool estimates, each with its rows' influences, by Rubin's rules with Barnard and Rubin's degrees of freedom."""
    estimates = np.array([estimate for estimate, _ in analyses])
    within, complete_df = np.mean([clusters.variance(influences) for _, influences in analyses], axis=0)
    between = (1 + 1 / len(estimates)) * estimates.var(ddof=1)
    missing_share = between / (within + between)

    observed_df = complete_df * (complete_df + 1) / (complete_df + 3) * (1 - missing_share)
    df = 1 / (missing_share**2 / (len(estimates) - 1) + 1 / observed_df)
    return bool(abs(estimates.mean() - truth) <= stats.t.ppf(0.975, df) * np.sqrt(within + between))


def _ratio(counts: Array, sizes: Array) -> tuple[float, Array]:
    """Return a mean, a rate or a proportion, and the rows' influences on it."""
    estimate = counts.sum() / sizes.sum()
    return estimate, (counts - estimate * sizes) / sizes.sum()


def _slope(x: Array, y: Array) -> tuple[float, Array]:
    """Return the slope of a simple regression, and the rows' influences on it, corrected for their leverage."""
    centred = x - x.mean()
    weights = centred / (centred @ centred)
    residuals = y - y.mean() - (weights @ y) * centred
    return weights @ y, weights * residuals / (1 - weights * centred)


def _coverage(
    rng: np.random.Generator, X: Array, y: Array, chances: Array, truth: float, **options: Any
) -> tuple[dict[str, float], Array, Clusters]:
    """Hide responses, and say which intervals cover the true mean. Also return the imputations, and their clusters."""
    seen = np.where(rng.random(len(y)) < chances, y, np.nan)
    mean = estimate_mean(X, seen, rng=rng, **options)
    draws = draw_imputations(X, seen, rng=rng, **options)

    sample = make_sample(X, y, **options)
    sizes = sample.prior_weights
    complete, influences = _ratio(y, sizes)
    clusters = clusters_of(sample, influences, sizes)
    variance, df = clusters.variance(influences)
    half_width = stats.t.ppf(0.975, df) * np.sqrt(variance)

    outcome = {
        "doubly robust": mean.interval[0] <= truth <= mean.interval[1],
        "pooled": _pooled_covers([_ratio(draw, sizes) for draw in draws], clusters, truth),
        "observed only": mean.observed_interval[0] <= truth <= mean.observed_interval[1],
        "nothing hidden": abs(complete - truth) <= half_width,
        "width": np.ptp(mean.interval) / (2 * half_width),
        "missing": np.isnan(seen).mean(),
        "warned": any(caution.serious for caution in mean.cautions),
    }
    return outcome, draws, clusters


def _independent(rng: np.random.Generator, curves: str, mechanism: str, replace: bool) -> dict[str, float]:
    X, y, chances, first_score = _population(curves, mechanism)
    rows = rng.choice(len(y), min(N_CURVES, int(0.7 * len(y))), replace=replace)

    # A sample without replacement is closer to its set's mean than to the mean of the population behind that set.
    # The set's own sampling error makes up the difference.
    truth = y.mean() if replace else rng.normal(y.mean(), stats.sem(y))
    outcome, draws, clusters = _coverage(rng, X[rows], y[rows], chances[rows], truth)
    if not replace:
        return outcome | {"pooled slope": np.nan, "slope, nothing hidden": np.nan}

    true_slope, _ = _slope(first_score, y)
    slopes = [_slope(first_score[rows], draw) for draw in draws]
    return outcome | {
        "pooled slope": _pooled_covers(slopes, clusters, true_slope),
        "slope, nothing hidden": _pooled_covers([_slope(first_score[rows], y[rows])] * 2, clusters, true_slope),
    }


def mean_coverage() -> pd.DataFrame:
    """Independent rows with real responses, which are hidden in three ways according to the curve."""
    cases = [
        {"curves": curves, "mechanism": mechanism, "replace": replace}
        for curves in DESIGN + UNSEEN
        for mechanism in MECHANISMS
        for replace in (True, False)
    ]
    table = averaged(_independent, cases, 40)
    return table.assign(unseen=table["curves"].isin(UNSEEN))


# Curves, responses, chances of keeping them, the true mean, and the keywords that describe the data.
Drawn = tuple[Array, Array, Array, float, dict[str, Any]]


@cache
def _patients() -> tuple[Array, Array, Array, list[Array]]:
    data = datasets.fetch_dti()
    has_score = ~np.isnan(data.y)
    X, y = data.X[has_score], data.y[has_score]
    visits = pd.Series(y).groupby(np.asarray(data.groups)[has_score]).indices
    return X, y, _chances(X, y, "predicted response"), list(visits.values())


def patients(rng: np.random.Generator) -> Drawn:
    """Sixty patients, drawn with replacement, with all their real visits and scores."""
    X, y, chances, visits = _patients()
    chosen = [visits[person] for person in rng.integers(len(visits), size=60)]
    rows = np.concatenate(chosen)
    return X[rows], y[rows], chances[rows], y.mean(), {"groups": np.repeat(np.arange(60), list(map(len, chosen)))}


def _drawn_rows(rng: np.random.Generator, curves: str, n: int = N_CURVES) -> tuple[Array, Array, Array, Array]:
    """Return curves, responses and chances drawn with replacement, and all the responses of their set."""
    X, y, chances, _ = _population(curves)
    rows = rng.integers(len(y), size=n)
    return X[rows], y[rows], chances[rows], y


def batches(rng: np.random.Generator) -> Drawn:
    """Soil samples in 30 batches, each with its own error. A batch is measured whole or not at all."""
    X, y, chances, everything = _drawn_rows(rng, "soil nitrogen")
    batch = np.arange(N_CURVES) // 5
    errors = 0.5 * everything.std() * rng.normal(size=30)
    is_measured = rng.random(30) < chances[::5]
    return X, y + errors[batch], 1.0 * is_measured[batch], everything.mean(), {"groups": batch}


def sites_and_years(rng: np.random.Generator) -> Drawn:
    """Soil samples from 20 sites in 10 years, each site and each year with its own effect."""
    X, y, chances, everything = _drawn_rows(rng, "soil nitrogen", 200)
    site, year = np.divmod(np.arange(200), 10)
    effects = 0.4 * everything.std() * (rng.normal(size=20)[site] + rng.normal(size=10)[year])
    return X, y + effects, chances, everything.mean(), {"groups": np.column_stack([site, year])}


def days(rng: np.random.Generator, n_series: int) -> Drawn:
    """Runs of real Ontario days, ten long on average, from random starts. Every day is equally likely at every time."""
    X, y, chances, _ = _population("Ontario")
    series, time = np.divmod(np.arange(240), 240 // n_series)
    run = np.cumsum((rng.random(240) < 0.1) | (time == 0))
    rows = (rng.integers(len(y), size=241)[run] + time) % len(y)
    return X[rows], y[rows], chances[rows], y.mean(), {"order": time, "groups": series if n_series > 1 else None}


def classes(rng: np.random.Generator, quantile: float) -> Drawn:
    """Whether a soil's clay content lies above a quantile of its set."""
    X, y, chances, everything = _drawn_rows(rng, "soil clay")
    limit = np.quantile(everything, quantile)
    return X, 1.0 * (y > limit), chances, np.mean(everything > limit), {"family": "binomial"}


def eggs(rng: np.random.Generator) -> Drawn:
    """The medflies' real counts of eggs, whose variance is hundreds of times their mean."""
    X, y, chances, everything = _drawn_rows(rng, "medflies")
    return X, y, chances, everything.mean(), {"family": "poisson"}


def exposures(rng: np.random.Generator) -> Drawn:
    """Poisson counts over unequal exposures, at rates that are the soils' real exchange capacities."""
    X, y, chances, everything = _drawn_rows(rng, "soil exchange capacity")
    exposure = rng.uniform(0.1, 1, N_CURVES)
    return X, 1.0 * rng.poisson(exposure * y), chances, everything.mean(), {"family": "poisson", "exposure": exposure}


def trials(rng: np.random.Generator) -> Drawn:
    """Successes in 5 to 30 trials, with chances that are the soils' real shares of sand."""
    X, y, chances, everything = _drawn_rows(rng, "soil sand")
    n_trials = rng.integers(5, 31, N_CURVES)
    successes = 1.0 * rng.binomial(n_trials, y / 100)
    return X, successes, chances, everything.mean() / 100, {"family": "binomial", "trials": n_trials}


DESIGNS: dict[str, Callable[[np.random.Generator], Drawn]] = {
    "60 patients' visits": patients,
    "30 batches, hidden whole": batches,
    "20 sites by 10 years": sites_and_years,
    "240 days in order": partial(days, n_series=1),
    "6 series of 40 days": partial(days, n_series=6),
    "two classes, 50% events": partial(classes, quantile=0.5),
    "two classes, 20% events": partial(classes, quantile=0.8),
    "overdispersed counts": eggs,
    "counts with exposures": exposures,
    "successes in trials": trials,
}


def _in_design(rng: np.random.Generator, design: str) -> dict[str, float]:
    X, y, chances, truth, options = DESIGNS[design](rng)
    try:
        outcome, _, _ = _coverage(rng, X, y, chances, truth, **options)
    except ValueError as error:
        if "only one class" not in str(error):
            raise
        return {"refused": True}  # every event was hidden
    return outcome


def mean_designs() -> pd.DataFrame:
    """Groups, crossed groups, time order, classes and counts."""
    return averaged(_in_design, [{"design": design} for design in DESIGNS], 250).fillna({"refused": 0})
