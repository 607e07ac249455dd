"""Size, power and coverage with crossed groupings, several time series, exposures and trials."""

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from flmmar import ImputedRegressor, SimplifiedRegressor, datasets
from flmmar.core.curves.grids import Array
from flmmar.io.arguments.validation import make_sample
from flmmar.linearity import run_test
from flmmar.resampling.multipliers import rademacher
from flmmar.statistics.automatic import automatic
from studies.common import averaged
from studies.curve_sets import _r_object
from studies.real_curves import Model, outcome, random_model, verdict_of

N_FOR_SIZE = 400
N_FOR_POWER = 60
TERMS = ("T1 squared", "curved link")


@cache
def _station_years() -> tuple[Array, Array, Array, Array]:
    """Return AEMET's yearly temperature curves, the next January's mean, and each curve's station and year."""
    data = _r_object("aemet_temp.rda")
    curves = np.asarray(data["temp"]["data"], dtype=float)
    station = pd.factorize(data["df"]["ind"])[0]
    year = np.asarray(data["df"]["year"], dtype=int)

    # Years that lack more than a month are left out, and shorter gaps are interpolated.
    is_usable = np.isnan(curves).sum(axis=1) <= 31
    curves = pd.DataFrame(curves).interpolate(axis=1, limit_direction="both").to_numpy()

    has_next = (station[1:] == station[:-1]) & (np.diff(year) == 1)
    rows = np.flatnonzero(has_next & is_usable[:-1] & is_usable[1:])
    return curves[rows, ::5], curves[rows + 1, :31].mean(axis=1), station[rows], year[rows]


def _weather_panel(rng: np.random.Generator, n_sites: int, n_years: int) -> tuple[Model, Array, Array]:
    """Draw some stations in some consecutive years. The slope comes from other stations."""
    X, y, station, year = _station_years()
    is_chosen = np.isin(station, rng.choice(station.max() + 1, n_sites, replace=False))
    first_year = rng.integers(year.min(), year.max() - n_years + 2)
    tested = np.flatnonzero(is_chosen & (year >= first_year) & (year < first_year + n_years))
    donors = rng.choice(np.flatnonzero(~is_chosen), 200, replace=False)
    return Model(X, y, tested, donors), pd.factorize(station[tested])[0], year[tested] - first_year


def _ranks(values: Array) -> Array:
    return np.argsort(np.argsort(values))


def _arranged_panel(rng: np.random.Generator, curves: str, n_sites: int, n_years: int) -> tuple[Model, Array, Array]:
    """Deal curves into a table: the sites differ in the second score, and the years in the first."""
    model = random_model(curves, rng, n_sites * n_years)
    n = len(model.X)
    site = _ranks(model.scores[:, 1] + rng.normal(size=n)) // n_years
    noisy_score = model.scores[:, 0] + rng.normal(size=n)
    year = pd.Series(noisy_score).groupby(site).rank().to_numpy(int) - 1
    return model, site, year


def _sorted_panel(rng: np.random.Generator, curves: str, n_sites: int, n_years: int) -> tuple[Model, Array, Array]:
    """Deal curves into a table in which the year all but decides the first score."""
    model = random_model(curves, rng, n_sites * n_years)
    year = _ranks(model.scores[:, 0] + 0.2 * rng.normal(size=len(model.X))) // n_sites
    site = pd.Series(model.scores[:, 1]).groupby(year).rank(method="first").to_numpy(int) - 1
    return model, site, year


def _panel(rng: np.random.Generator, curves: str, n_sites: int, n_years: int) -> tuple[Model, Array, Array]:
    if curves == "AEMET years":
        return _weather_panel(rng, n_sites, n_years)
    if curves.endswith(", sorted"):
        return _sorted_panel(rng, curves.removesuffix(", sorted"), n_sites, n_years)
    return _arranged_panel(rng, curves, n_sites, n_years)


def _with_term(model: Model, rng: np.random.Generator, errors: Array, term: str) -> Array:
    return model.responses(rng, errors + (model.term(term, "strong") if term else 0))


def _crossed_errors(rng: np.random.Generator, model: Model, site: Array, year: Array, errors: str) -> Array:
    """Draw errors of which the sites and the years each explain 35%. The years may also differ in their slopes."""
    of_site, of_year, slope_of_year = rng.normal(size=(3, len(site)))
    total = 0.35**0.5 * (of_site[site] + of_year[year]) + 0.3**0.5 * model.errors("unequal", rng)
    if errors == "slopes differ by year":
        total += 0.3 * slope_of_year[year] * model.scores[:, 0]
    return total


def _signs_of_site_or_year(site: Array, year: Array) -> Any:
    """Return the multiplier of a multiway wild bootstrap: each row takes its site's sign or its year's, at random."""

    def multiway(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        of_site = rademacher(rng, (shape[0], site.max() + 1))[:, site]
        of_year = rademacher(rng, (shape[0], year.max() + 1))[:, year]
        return np.where(rng.random(shape) < 0.5, of_site, of_year)

    return multiway


def _crossed(rng: np.random.Generator, errors: str, term: str, way: str, **panel: Any) -> dict[str, float]:
    model, site, year = _panel(rng, **panel)
    y = _with_term(model, rng, _crossed_errors(rng, model, site, year, errors), term)
    if way != "multiway signs":
        return outcome(
            model.X, y, rng, estimator="simplified", groups=[site, year] if way == "both groupings" else site
        )

    # The registry takes only independent multipliers, so this one goes straight to the engine.
    sample = make_sample(model.X, y)
    multiplier = _signs_of_site_or_year(site[sample.observed], year[sample.observed])
    return verdict_of(run_test(sample, SimplifiedRegressor(), automatic, multiplier, 199, rng, calibration="guarded"))


PANELS = [
    {"curves": "AEMET years", "n_sites": 25, "n_years": 8},
    {"curves": "AEMET years", "n_sites": 12, "n_years": 12},
    {"curves": "soil nitrogen", "n_sites": 40, "n_years": 4},
    {"curves": "phonemes", "n_sites": 20, "n_years": 8},
]


def _sizes_and_powers(measure: Any, true_cases: list[Any], rival_cases: list[Any], power_cases: list[Any]) -> Any:
    """Measure the size of some cases precisely, that of the rival analyses roughly, and the power for each term."""
    tables = [
        averaged(measure, [case | {"term": ""} for case in true_cases], N_FOR_SIZE),
        averaged(measure, [case | {"term": ""} for case in rival_cases], N_FOR_POWER),
        averaged(measure, [case | {"term": term} for case in power_cases for term in TERMS], N_FOR_POWER),
    ]
    table = pd.concat(tables)
    return table[[*true_cases[0], "term", "n_samples", "rejected", "warned"]]


def crossed_groups() -> pd.DataFrame:
    """Sites crossed with years."""
    usual = [panel | {"errors": "site and year effects", "way": "both groupings"} for panel in PANELS]
    stressed = [case | {"errors": "slopes differ by year"} for case in usual[::2]]
    rivals = [case | {"way": way} for case in usual for way in ("sites only", "multiway signs")]
    table = _sizes_and_powers(_crossed, usual + stressed, rivals, usual)

    hardest = [usual[0] | {"curves": "medflies, sorted"}]
    rivals = [hardest[0] | {"way": way} for way in ("sites only", "multiway signs")]
    return pd.concat([table, _sizes_and_powers(_crossed, hardest, rivals, hardest)])


def _series_errors(rng: np.random.Generator, site: Array, time: Array, shared: float) -> Array:
    """Draw autoregressive errors with correlation 0.7. The sites differ in level, and share a part of each shock."""
    n_sites = site.max() + 1
    n_times = 30 + time.max() + 1  # the first thirty steps let the series forget their start
    shocks = np.sqrt(1 - shared) * rng.normal(size=(n_sites, n_times)) + np.sqrt(shared) * rng.normal(size=n_times)
    series = np.sqrt(1 - 0.7**2) * lfilter([1], [1, -0.7], shocks, axis=1)[:, 30:]
    return series[site, time] + rng.normal(size=n_sites)[site]


_ontario = cache(datasets.fetch_ontario)


def _summers(rng: np.random.Generator, n_sites: int, n_times: int) -> tuple[Model, Array, Array]:
    """Take stretches of Ontario's days as series that run side by side."""
    data = _ontario()
    site, time = np.divmod(np.arange(n_sites * n_times), n_times)
    spacing = len(data.y) // n_sites
    tested = site * spacing + rng.integers(spacing - n_times + 1, size=n_sites)[site] + time
    return Model(data.X, data.y, tested, np.setdiff1d(np.arange(len(data.y)), tested)), site, time


def _neighbours(rng: np.random.Generator, n_sites: int, n_times: int) -> tuple[Model, Array, Array]:
    """Give all the sites nearly the same weather: one stretch of Ontario's days, plus a fifth of another."""
    model, site, time = _summers(rng, n_sites, n_times)
    data = _ontario()
    start = rng.integers(len(data.y) - n_times)
    X = np.vstack([data.X[start + time] + 0.2 * model.centred, data.X])
    y = np.concatenate([data.y[start + time], data.y])
    donors = len(site) + np.setdiff1d(np.arange(len(data.y)), start + time)
    return Model(X, y, np.arange(len(site)), donors), site, time


_SERIES = {"Ontario": _summers, "Ontario, same weather": _neighbours, "AEMET years": _weather_panel}


def _series(
    rng: np.random.Generator, curves: str, shared: float, term: str, way: str, **shape: int
) -> dict[str, float]:
    model, site, time = _SERIES[curves](rng, shape["n_sites"], shape["n_times"])
    y = _with_term(model, rng, _series_errors(rng, site, time, shared), term)
    options = {"groups and order": {"groups": site, "order": time}, "crossed blocks": {"groups": [site, time // 5]}}
    return outcome(model.X, y, rng, estimator=ImputedRegressor(max_components=1), **options[way])


def several_series() -> pd.DataFrame:
    """Several sites, each a time series on the same dates."""
    layouts = [("Ontario", 3, 60, 0), ("AEMET years", 6, 30, 0), ("AEMET years", 25, 8, 0.5)]
    names = ("curves", "n_sites", "n_times", "shared", "way")
    cases = [dict(zip(names, (*layout, "groups and order"), strict=True)) for layout in layouts]

    # Long series that share their shocks break the model in time, and get a caution that advises blocks.
    neighbours = dict(zip(names, ("Ontario, same weather", 3, 100, 0.5, "crossed blocks"), strict=True))
    cases.append(neighbours)
    rivals = [neighbours | {"way": "groups and order"}]
    return _sizes_and_powers(_series, [*cases, cases[1] | {"shared": 0.5}], rivals, cases)


def _counted(rng: np.random.Generator, curves: str, option: str, spread: str, term: str, way: str) -> dict[str, float]:
    """Draw counts whose sizes vary about tenfold, and are larger for unusual curves."""
    model = random_model(curves, rng, 160)
    n = len(model.X)
    sizes = np.ceil(6 * np.exp(0.5 * np.abs(model.scores[:, 0]).clip(max=2.5) + 0.4 * rng.normal(size=n)))
    signal = model.mean / model.mean.std()
    index = 0.6 * signal + (0.4 * model.term(term, "strong").clip(-4, 4) if term else 0)

    # Both mixtures keep the mean, and add variance that grows with the size.
    if option == "exposure":
        rates = 0.5 * np.exp(index)
        frailty = rng.gamma(3, 1 / 3, n) if spread == "overdispersed" else 1
        counts = rng.poisson(sizes * rates * frailty)
    else:
        chances = expit(index).clip(1e-6, 1 - 1e-6)
        if spread == "overdispersed":
            chances = rng.beta(6 * chances, 6 * (1 - chances))
        counts = rng.binomial(sizes.astype(int), chances)

    y = np.where(rng.random(n) < model.chance, counts, np.nan)
    family = "poisson" if option == "exposure" else "binomial"
    options = {option: sizes} if way == "sizes given" else {}

    # Under a guard the p-value is the same with any estimator, so the quickest stands in for the default.
    return outcome(model.X, y, rng, family=family, estimator=ImputedRegressor(max_components=1), **options)


def exposures_and_trials() -> pd.DataFrame:
    """Counts over unequal exposures, and successes out of unequal numbers of trials."""
    cases = [
        {"curves": curves, "option": option, "spread": spread, "way": "sizes given"}
        for option in ("exposure", "trials")
        for spread in ("as the family", "overdispersed")
        for curves in ("soil nitrogen", "phonemes", "medflies")
    ]
    rivals = [case | {"way": "sizes left out"} for case in cases[:3]]
    return _sizes_and_powers(_counted, cases, rivals, cases)


def _covered(rng: np.random.Generator, design: str, named: bool) -> dict[str, float]:
    """Give each year, or each time, a covariate that has no effect."""
    if design == "crossed":
        model, site, time = _weather_panel(rng, 25, 10)
        errors = _crossed_errors(rng, model, site, time, "site and year effects")
        options = {"groups": [site, time]}
    else:
        model, site, time = _summers(rng, 3, 60)
        errors = _series_errors(rng, site, time, shared=0.5)
        options = {"groups": site, "order": time}

    useless = rng.normal(size=time.max() + 1)[time]
    fit = ImputedRegressor().fit(model.X, model.responses(rng, errors), useless, **(options if named else {}))
    return {"coefficient covered": fit.coefficient_table().iloc[1]["P>|t|"] > 0.05}


def design_inference() -> pd.DataFrame:
    """The coverage of 95% intervals for a coefficient."""
    cases = [{"design": design, "named": named} for design in ("crossed", "series") for named in (True, False)]
    return averaged(_covered, cases, 300)
