"""The registry, and the contract checks."""

import subprocess
import sys
from importlib.metadata import EntryPoint
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.cross_decomposition import PLSRegression
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

import flmmar
from flmmar import testing
from flmmar.core.contracts import prepare
from flmmar.plugins import registry as module
from flmmar.support import installed_plugins


def test_registering_again_is_harmless_but_built_ins_need_the_flag(fresh):
    for alpha in (1, 2):
        flmmar.register_estimator("mine")(lambda alpha=alpha: Ridge(alpha))
    assert fresh.resolve("estimator", "mine").alpha == 2 and flmmar.available_estimators().count("mine") == 1
    with pytest.raises(ValueError, match="replace=True"):
        flmmar.register_estimator("imputed")(Ridge)
    assert flmmar.register_estimator("imputed", replace=True)(Ridge) is Ridge
    assert isinstance(fresh.resolve("estimator", "imputed"), Ridge)
    with pytest.raises(TypeError, match="name must be text"):
        flmmar.register_estimator(Ridge)


@pytest.mark.parametrize("moment, location, scale", [("mean", 0.1, 1), ("variance", 0, 1.1)])
def test_a_wrong_multiplier_is_refused(moment, location, scale, fresh, data):
    def wrong(rng, shape):
        return rng.normal(location, scale, shape)

    with pytest.raises(ValueError, match=f"has {moment}"):
        flmmar.register_multiplier("wrong")(wrong)
    with pytest.raises(ValueError, match=f"has {moment}"):
        flmmar.linearity_test(data.X, data.y, multiplier=wrong)
    assert "wrong" not in flmmar.available_multipliers()


def test_broken_plugins_are_named_and_the_rest_work(fresh, monkeypatch):
    plugins = {
        "raises": {"flmmar_estimators": lambda: 1 / 0},
        "misspelled": {"flmmar_estimator": lambda: {}},
        "malformed": {"flmmar_statistics": lambda: ["x"]},
        "shadowing": {"flmmar_estimators": lambda: {"imputed": Ridge}},
        "good": {"flmmar_estimators": lambda: {"fine": Ridge}},
    }
    for name, hooks in plugins.items():
        marked = {hook: flmmar.hookimpl(function) for hook, function in hooks.items()}
        monkeypatch.setitem(sys.modules, f"plugin_{name}", SimpleNamespace(**marked))
    points = [EntryPoint(name, f"plugin_{name}", "flmmar") for name in ("absent", *plugins)]
    monkeypatch.setattr(installed_plugins, "_entry_points", lambda path: points)
    with pytest.warns(UserWarning) as caught:
        entries = fresh.entries("estimator")
    assert [str(warning.message).split("'")[1] for warning in caught] == ["absent", *list(plugins)[:-1]]
    assert entries["fine"].provider == "good" and entries["imputed"].provider == "flmmar"


BUILT_IN = [(kind, name) for kind in module.KINDS for name in module.registry.entries(kind)]


@pytest.mark.slow
@pytest.mark.parametrize("kind, name", BUILT_IN)
def test_every_built_in_keeps_its_contract_and_its_size(kind, name):
    getattr(testing, f"check_{kind}")(name)
    assert kind == "remedy" or 0 < testing.check_size(**{kind: name}) < 0.11  # a remedy is no part of a test


class Forgetful(LinearRegression):
    def fit(self, X, y):
        super().fit(X, y)


class Meddling(LinearRegression):
    def fit(self, X, y):
        X -= 1
        return super().fit(X, y)


class Noisy(LinearRegression):
    def predict(self, X):
        return super().predict(X) + np.random.default_rng().normal(size=len(X))


class Lazy(LinearRegression):
    def refit_predict(self, responses):
        return 0.5 * responses


class PerPoint(LinearRegression):
    def fit(self, X, y):
        self.slope_ = super().fit(X, y).coef_
        return self


class Pretending(KNeighborsRegressor):
    slope_ = np.ones(21)


def bends_if_it_helps():
    return GridSearchCV(KernelRidge(alpha=0.1, degree=2), {"kernel": ["linear", "poly"]})


def squares(scores):
    return lambda residuals: np.sum((residuals @ scores**2) ** 2, axis=1)


@pytest.mark.parametrize("name", flmmar.available_statistics())
def test_every_built_in_statistic_is_caught_with_its_sign_reversed(name):
    class Reversed:
        def __init__(self, scores, context):
            self.right = prepare(module.registry.resolve("statistic", name), context)
            if hasattr(self.right, "parts"):
                self.parts, self.combine = self.right.parts, self.right.combine

        def __call__(self, residuals):
            return -self.right(residuals)

    with pytest.raises(testing.ContractError, match="Reverse its sign"):
        testing.check_statistic(Reversed)


def test_one_sided_and_narrow_statistics_are_not_taken_for_reversed():
    testing.check_statistic(lambda scores: lambda e: -e @ scores[:, 0] ** 2)
    testing.check_statistic(lambda scores: lambda e: (e @ (scores[:, 1] * scores[:, 2])) ** 2 / np.sum(e**2, axis=1))


def test_a_slope_does_not_excuse_a_fit_that_bends():
    data = flmmar.simulation.Scenario(60, grid=np.linspace(0, 1, 21)).draw(0)
    with pytest.warns(flmmar.DataWarning, match="not linear in the curve"):
        flmmar.linearity_test(data.X, data.y, estimator=Pretending(), n_resamples=19, rng=0)


FAULTS = {
    "not linear in the curve": (testing.check_estimator, make_pipeline(flmmar.remedies.SNV(), Ridge())),
    "can follow a nonlinearity": (testing.check_estimator, bends_if_it_helps()),
    "as an alternative model": (testing.check_estimator, Pretending),
    "trapezoid rule": (testing.check_estimator, PerPoint),
    "if it is a p-value": (testing.check_statistic, lambda scores: lambda e: 1 / (1 + squares(scores)(e))),
    "return self": (testing.check_estimator, Forgetful),
    "changed X or y": (testing.check_estimator, Meddling),
    "random_state": (testing.check_estimator, Noisy),
    "fast path": (testing.check_estimator, Lazy),
    "follow the seed": (testing.check_multiplier, lambda rng, shape: np.random.default_rng(3).normal(size=shape)),
    "shape": (testing.check_multiplier, lambda rng, shape: rng.normal(size=shape[0])),
    "correlated": (
        testing.check_multiplier,
        lambda rng, shape: np.resize([1, -1], shape) * rng.choice([-1, 1], (shape[0], 1)),
    ),
    "one per row": (testing.check_statistic, lambda scores: lambda e: e.sum()),
    "must return a function": (testing.check_statistic, lambda scores: 1.0),
    "changed the residuals": (testing.check_statistic, lambda scores: lambda e: np.square(e, out=e).sum(axis=1)),
    "only a linear trend": (testing.check_statistic, lambda scores: lambda e: (e @ scores[:, 0]) ** 2),
    "never reject": (testing.check_statistic, lambda scores: lambda e: np.ones(len(e))),
    "drops part of the linear": (lambda part: testing.check_size(part, n_samples=20), flmmar.GivenSlope(0)),
}


@pytest.mark.parametrize("advice", FAULTS)
def test_the_checks_catch_faulty_plugins(advice):
    check, part = FAULTS[advice]
    with pytest.raises(testing.ContractError, match=advice):
        check(part)


MINE = """
import flmmar
from sklearn.linear_model import Ridge

@flmmar.register_multiplier("signs")
def signs(rng, shape):
    return rng.choice([-1.0, 1.0], shape)

EARLIER = flmmar.available_estimators()

@flmmar.hookimpl
def flmmar_estimators():
    return {"shared": Ridge, __name__: Ridge}
"""


def run_with_plugins(folder, code, **plugins):
    """Install plugins in a folder, and run code in a process that sees them."""
    for name, source in plugins.items():
        (folder / f"{name}.py").write_text(source)
        (info := folder / f"{name}-1.dist-info").mkdir(exist_ok=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[flmmar]\n{name} = {name}\n")
    return subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_names_do_not_depend_on_what_is_imported_first(tmp_path):
    show = "from flmmar.plugins.registry import KINDS, registry;"
    show += "print([(n, e.provider) for k in KINDS for n, e in registry.entries(k).items() if e.provider != 'flmmar'])"
    plugins = {"one": MINE, "two": MINE.replace("Ridge", "Lasso")}
    runs = [run_with_plugins(tmp_path, first + show, **plugins) for first in ("", "import one;", "import two;")]
    expected = [("shared", "one"), ("two:shared", "two"), ("one", "one"), ("two", "two")]
    assert {run.stdout.strip() for run in runs} == {str([*expected, ("signs", "one"), ("two:signs", "two")])}
    assert all("'two' cannot replace the estimator 'shared' of 'one'" in run.stderr for run in runs)


def test_a_plugin_that_exits_costs_a_warning(tmp_path):
    code = "import flmmar; print({'imputed', 'shared'} <= set(flmmar.available_estimators()))"
    run = run_with_plugins(tmp_path, code, quits="import sys; sys.exit('needs a licence')", works=MINE)
    assert run.stdout.strip() == "True" and "'quits' is broken" in run.stderr and "needs a licence" in run.stderr


def test_a_broken_plugin_leaves_nothing_behind(tmp_path):
    code = "import flmmar; print('signs' in flmmar.available_multipliers())"
    assert run_with_plugins(tmp_path, code, quits=MINE + "raise SystemExit(3)").stdout.strip() == "False"


@pytest.mark.slow
@pytest.mark.parametrize("first", ["", "import base;"])
def test_a_plugin_may_build_on_another(first, tmp_path):
    built = "import flmmar\nfrom base import EARLIER, signs\nflmmar.register_multiplier('built')(signs)"
    code = first + "import flmmar; print('built' in flmmar.available_multipliers())"
    assert run_with_plugins(tmp_path, code, base=MINE, built=built).stdout.strip() == "True"


def test_plugins_with_one_entry_point_name_go_by_their_modules(monkeypatch):
    for name, part in (("plugin_a", Ridge), ("plugin_b", LinearRegression)):
        hook = flmmar.hookimpl(lambda *, part=part: {"same": part})
        monkeypatch.setitem(sys.modules, name, SimpleNamespace(flmmar_estimators=hook))
    points = [EntryPoint("plugin", name, "flmmar") for name in ("plugin_a", "plugin_b")]
    for order in (points, points[::-1]):
        monkeypatch.setattr(installed_plugins, "_entry_points", lambda path, order=order: order)
        with pytest.warns(UserWarning, match="'plugin_b:same'"):
            assert module.Registry().entries("estimator")["same"].part is Ridge


class Cosines(LinearRegression):
    """Needs its grid; with `stretch`, its slope is right only on a grid of length 1."""

    def __init__(self, grid=None, stretch=False):
        self.grid, self.stretch = grid, stretch

    def fit(self, X, y):
        self.basis_ = np.cos(np.pi * np.arange(4)[:, None] * self.grid / np.ptp(self.grid))
        self.model_ = LinearRegression().fit(self._integrals(X), y)
        self.slope_ = self.model_.coef_ @ self.basis_ * (np.ptp(self.grid) if self.stretch else 1)
        return self

    def _integrals(self, X):
        return np.trapezoid(X[:, None] * self.basis_, self.grid)

    def predict(self, X):
        return self.model_.predict(self._integrals(X))


def test_the_checks_fill_in_the_grid_and_take_other_data():
    sea = flmmar.datasets.load_el_nino()
    testing.check_estimator(Cosines())
    testing.check_estimator(Cosines(), data=sea)
    testing.check_estimator(Cosines(stretch=True))
    testing.check_statistic("adaptive", data=sea)
    with pytest.raises(testing.ContractError, match="slope_ does not give"):
        testing.check_estimator(Cosines(stretch=True), data=sea)
    with pytest.raises(TypeError, match="must be a Dataset"):
        testing.check_estimator(Cosines(), data=(sea.X, sea.y))


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_fit_that_absorbs_the_bend_gets_a_caution(seed):
    data = flmmar.simulation.Scenario(100, delta=0.05).draw(seed)
    options = {"calibration": "strict", "n_resamples": 99, "rng": 0}
    with pytest.warns(flmmar.DataWarning, match="probably fitted the noise"):
        assert flmmar.linearity_test(data.X, data.y, estimator=PLSRegression(15), **options).pvalue > 0.05
    for modest in ("imputed", "ridge", "pls", PLSRegression(4)):
        result = flmmar.linearity_test(data.X, data.y, estimator=modest, **options)
        assert result.pvalue <= 0.05 and "overfitted_estimator" not in [one.code for one in result.cautions]
