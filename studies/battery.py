"""Size and power on real curves with independent rows: the default test beside the strict guard and the paper's."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist, squareform

from flmmar import LinearityResult, linearity_test
from flmmar.core.curves.grids import Array
from studies.common import averaged
from studies.curve_sets import DESIGN_SETS, UNSEEN_RESPONSES, UNSEEN_SETS, curve_set
from studies.real_curves import ERRORS, STRENGTHS, TERMS, outcome, random_model, verdict_of

# Real responses that a kernel fit predicts better than a linear one, each with the number of responses to test.
NONLINEAR = [
    ("meat fat", 60),
    ("meat fat", 130),
    ("meat water", 60),
    ("meat protein", 100),
    ("fertility", 50),
    ("Ontario", 50),
    ("cassava", 100),
    ("soil carbon", 100),
    ("soil nitrogen", 100),
    ("soil silt", 200),
    ("diesel viscosity", 100),
]

# The planted terms that are among the statistic's parts, with the name that the result should give them.
TRUE_PARTS = {
    "T1 squared": "score 1 squared",
    "T1 T2": "score 1 × score 2",
    "T3 squared": "score 3 squared",
    "curved link": "curved link",
    "saturating link": "saturating link",
}


def _each_test(X: Array, y: Array, rng: np.random.Generator) -> tuple[LinearityResult, dict[str, float]]:
    """Return the default test's result, and whether it and each of its rivals reject."""
    result = linearity_test(X, y, n_resamples=199, rng=rng)
    strict = linearity_test(X, y, calibration="strict", n_resamples=199, rng=rng)
    strict_omnibus = linearity_test(X, y, calibration="strict", statistic="omnibus", n_resamples=199, rng=rng)
    pvalues = {
        "default": result.pvalue,
        "strict": strict.pvalue,
        "strict omnibus": strict_omnibus.pvalue,
        "paper": result.paper_pvalue,
    }
    return result, {name: pvalue is not None and pvalue <= 0.05 for name, pvalue in pvalues.items()}


def _confirmed(rejections: dict[str, float]) -> dict[str, float]:
    """Say whether the default test rejects, and the same statistic under the strict guard agrees."""
    return {"confirmed": rejections["default"] and rejections["strict omnibus"]}


def _for_every_set(cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [{"curves": name} | case for name in DESIGN_SETS | UNSEEN_SETS for case in cases]


SIZE_CASES = _for_every_set([{"errors": errors, "mimic": False} for errors in ERRORS])
MIMIC_CASES = _for_every_set([{"errors": errors, "mimic": True} for errors in ERRORS])
PLANTED_CASES = _for_every_set([{"term": term, "strength": strength} for term in TERMS for strength in STRENGTHS])


def _on_every_set(measure: Any, cases: list[dict[str, Any]], n_samples: int) -> pd.DataFrame:
    table = averaged(measure, cases, n_samples)
    return table.assign(unseen=table["curves"].isin(list(UNSEEN_SETS)))


def true_sample(rng: np.random.Generator, curves: str, errors: str, mimic: bool) -> tuple[Array, Array]:
    """Draw curves, and responses that are linear in them."""
    model = random_model(curves, rng, mimic=mimic)
    return model.X, model.responses(rng, model.errors(errors, rng))


def _true_model(rng: np.random.Generator, curves: str, errors: str, mimic: bool) -> dict[str, float]:
    result, rejections = _each_test(*true_sample(rng, curves, errors, mimic), rng)
    cautions = verdict_of(result)
    del cautions["rejected"]
    return rejections | _confirmed(rejections) | {"default at 1%": result.pvalue <= 0.01} | cautions


def battery_size() -> pd.DataFrame:
    """True linear models with four kinds of error. Each slope is fitted on other curves than those tested."""
    return _on_every_set(_true_model, SIZE_CASES, 200)


def battery_mimic() -> pd.DataFrame:
    """The same with slopes that are fitted on the tested curves, and so imitate their real nonlinearity."""
    return _on_every_set(_true_model, MIMIC_CASES, 100)


def planted_sample(rng: np.random.Generator, curves: str, term: str, strength: str) -> tuple[Array, Array]:
    """Draw curves, and responses with a nonlinear term."""
    model = random_model(curves, rng)
    return model.X, model.responses(rng, model.term(term, strength) + model.errors("normal", rng))


def _planted(rng: np.random.Generator, curves: str, term: str, strength: str) -> dict[str, float]:
    result, rejections = _each_test(*planted_sample(rng, curves, term, strength), rng)
    is_named = rejections["default"] and result.bend.part == TRUE_PARTS.get(term)
    return rejections | {"named": is_named if term in TRUE_PARTS else np.nan}


def battery_planted() -> pd.DataFrame:
    """Twelve nonlinear terms, weak and strong, added to the true linear models."""
    return _on_every_set(_planted, PLANTED_CASES, 10)


def kernel_gain(curves: str) -> float:
    """Return the paired t statistic by which a Gaussian kernel lowers a ridge fit's absolute leave-one-out errors."""
    X, y = curve_set(curves)
    rows = np.random.default_rng(0).permutation(len(y))[:300]
    centred, y = X[rows] - X[rows].mean(axis=0), y[rows] - y[rows].mean()
    linear = centred @ centred.T / np.mean(np.sum(centred**2, axis=1))
    squares = pdist(centred, "sqeuclidean")
    gaussian = np.exp(-squareform(squares) / np.median(squares))

    def best_errors(kernels: list[Array]) -> Array:
        found = []
        for kernel in kernels:
            values, vectors = np.linalg.eigh(kernel + 1)  # the constant stands for the intercept
            for penalty in np.geomspace(1e-8, 100, 21):
                inverse = (vectors / (values + penalty)) @ vectors.T
                found.append(np.abs(inverse @ y / np.diag(inverse)))
        return min(found, key=np.mean)

    gains = best_errors([linear]) - best_errors([linear + share * gaussian for share in (1e-4, 1e-2, 1)])
    return float(gains.mean() / gains.std(ddof=1) * np.sqrt(len(gains)))


def real_sample(rng: np.random.Generator, curves: str, n: int) -> tuple[Array, Array]:
    """Draw `n` curves with their real responses, and a third as many without."""
    X, y = curve_set(curves)
    rows = rng.permutation(len(y))[: 4 * n // 3]
    return X[rows], np.where(np.arange(len(rows)) < n, y[rows], np.nan)


def _real(rng: np.random.Generator, curves: str, n: int) -> dict[str, float]:
    _, rejections = _each_test(*real_sample(rng, curves, n), rng)
    return rejections | _confirmed(rejections)


def real_cases() -> list[dict[str, Any]]:
    """Return the real responses of the design, and then every other one."""
    unseen = [(name, min(100, int(0.6 * len(curve_set(name)[1])))) for name in UNSEEN_SETS | UNSEEN_RESPONSES]
    return [{"curves": name, "n": n} for name, n in NONLINEAR + unseen]


def battery_real() -> pd.DataFrame:
    """Real responses, with the evidence that each is nonlinear."""
    table = averaged(_real, real_cases(), 100)
    return table.assign(unseen=table.index >= len(NONLINEAR), kernel_gain=table["curves"].map(kernel_gain))


def _other_design(rng: np.random.Generator, design: str, term: str) -> dict[str, float]:
    n = {"20 responses": 27, "30 responses": 39}.get(design, 120)
    model = random_model(rng.choice(list(DESIGN_SETS)), rng, n)
    added = model.errors(rng.choice(ERRORS), rng) + (model.term(term, "strong") if term else 0)
    X: Any = model.X
    options = {}
    if design == "covariates":
        # One covariate goes with the curves, and the other is a category with four levels.
        age = model.scores[:, 0] + rng.standard_normal(len(X))
        site = rng.integers(4, size=len(X))
        added = added + 2 * age + site
        options["covariates"] = {"age": age, "site": site.astype(str)}
    if design == "two curves":
        X = [half for half in np.array_split(X, 2, axis=1)]
    return outcome(X, model.responses(rng, added), rng, **options)


def battery_designs() -> pd.DataFrame:
    """Covariates, two curves and small samples. Each sample takes one of the design sets and kinds of error."""
    designs = ("one curve", "covariates", "two curves", "20 responses", "30 responses")
    runs = {"": 1000, "curved link": 200}
    tables = [
        averaged(_other_design, [{"design": one, "term": term} for one in designs], n) for term, n in runs.items()
    ]
    return pd.concat(tables)
