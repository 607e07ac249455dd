"""Saved models predict as their originals did, hold no training rows, and fail clearly."""

import io
import json
import pickle
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, RegressorMixin, clone, is_classifier
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.ensemble import GradientBoostingRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge, TweedieRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler
from sklearn.svm import SVR

import flmmar
from flmmar import (
    BinaryClassifier,
    CountRegressor,
    DataWarning,
    GivenSlope,
    ImputedRegressor,
    IPWRegressor,
    SimplifiedRegressor,
    load_model,
    save_model,
)
from flmmar.remedies import SNV, Additive, Derivative, Kernel, Quadratic, Remedy, SmoothLink, Wrapped
from flmmar.remedies import TransformedResponse as Transformed
from flmmar.saving import archive, parts, steps

pytestmark = pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
FIXTURES = Path(__file__).parents[1] / "reference" / "models_v1"

RNG = np.random.default_rng(0)
X = 20 + RNG.normal(size=(70, 16)).cumsum(axis=1)
COVARIATES = pd.DataFrame({"age": RNG.uniform(20, 60, 70), "site": list("ab" * 35)})
SIGNAL = (X.mean(axis=1) - 20) / 2
SIZES = RNG.integers(5, 30, 70)
RESPONSES = {
    "number": np.exp(SIGNAL / 2 + 0.1 * RNG.normal(size=70)) + COVARIATES.age.to_numpy() / 50,
    "label": np.where(SIGNAL + RNG.normal(size=70) > 0, "yes", "no").astype(object),
    "count": RNG.poisson(np.exp(SIGNAL / 2) * 3).astype(float),
    "exposure": RNG.poisson(np.exp(SIGNAL / 2) * SIZES).astype(float),
    "trials": RNG.binomial(SIZES, 1 / (1 + np.exp(-SIGNAL))).astype(float),
    "curve": X[:, ::3] ** 2 / 40 + RNG.normal(size=(70, 6)),
}
for values in RESPONSES.values():
    values[::9] = None

MODELS = {
    "simplified": (SimplifiedRegressor("pls", random_state=0), "number"),
    "imputed": (ImputedRegressor("pspline"), "number"),
    "ipw": (IPWRegressor("lasso", random_state=0), "number"),
    "given_slope": (GivenSlope(0.3), "number"),
    "curve": (ImputedRegressor(), "curve"),
    "given_surface": (GivenSlope(0), "curve"),
    "classes": (BinaryClassifier(), "label"),
    "trials": (BinaryClassifier(), "trials"),
    "counts": (CountRegressor(slope=0.2), "count"),
    "exposure": (CountRegressor(), "exposure"),
    "linear": (Remedy(smooth=8, gaps="repair"), "number"),
    "transformed": (Transformed(FunctionTransformer(np.log)), "number"),
    "smooth_link": (SmoothLink(family="poisson"), "exposure"),
    "additive": (Additive(Derivative(2), family="binomial"), "label"),
    "quadratic": (Quadratic(make_pipeline(SNV(), Derivative())), "number"),
    "kernel": (Kernel(), "number"),
    "ridge": (Wrapped(make_pipeline(StandardScaler(), PCA(4, whiten=True), Ridge())), "number"),
    "pls": (Wrapped(GridSearchCV(PLSRegression(), {"n_components": [1, 3]}, cv=2)), "number"),
    "logistic": (Wrapped(make_pipeline(StandardScaler(), LogisticRegression()), family="binomial"), "label"),
    "poisson": (Wrapped(PoissonRegressor(solver="newton-cholesky"), family="poisson"), "count"),
    "svr": (Wrapped(SVR(), flmmar.FPCA(3)), "number"),
    "kernel_ridge": (Wrapped(KernelRidge(kernel="rbf")), "number"),
    "neighbours": (Wrapped(KNeighborsRegressor(3, weights="distance")), "number"),
    "forest": (Wrapped(RandomForestRegressor(3)), "number"),
    "forest_of_classes": (Wrapped(RandomForestClassifier(3), family="binomial"), "label"),
    "boosting": (Wrapped(GradientBoostingRegressor(n_estimators=3)), "number"),
    "own_estimator": (Wrapped(ImputedRegressor(n_components=3)), "number"),
}
HOLD_ROWS = {"kernel", "svr", "kernel_ridge", "neighbours", "forest", "forest_of_classes", "boosting"}


def fitted(name):
    model, kind = MODELS[name]
    sizes = {kind: SIZES[:50]} if kind in ("exposure", "trials") else {}
    return clone(model).fit(X[:50], RESPONSES[kind][:50], COVARIATES[:50], **sizes)


def answers(model, X, y, covariates, **sizes):
    """Return all that a model says about some rows."""
    found = {
        "predict": model.predict(X, covariates, **sizes),
        "impute": model.impute(X, y, covariates, **sizes),
        "check_curves": model.check_curves(X).to_numpy(float),
        "limits": [model.check_curves(X, level=0.8).attrs[limit] for limit in ("t2_limit", "q_limit")],
        "score": model.score(X, y, covariates=covariates, **sizes),
    }
    if is_classifier(model):
        found["predict_proba"] = model.predict_proba(X, covariates)
        found["decision_function"] = model.decision_function(X, covariates)
    try:
        found["predict_interval"] = model.predict_interval(X, covariates, level=0.9, **sizes)
        found["impute_interval"] = model.impute_interval(X, y, covariates, **sizes)
    except ValueError as error:
        assert "is not supported with" in str(error)
    return {method: np.asarray(answer) for method, answer in found.items()}


def new_answers(model, name):
    _, kind = MODELS[name]
    sizes = {kind: SIZES[50:]} if kind in ("exposure", "trials") else {}
    return answers(model, X[50:], RESPONSES[kind][50:], COVARIATES[50:], **sizes)


def assert_alike(found, expected, rtol=1e-10):
    assert found.keys() == expected.keys()
    for method, answer in found.items():
        if answer.dtype.kind in "OU":
            assert answer.tolist() == np.asarray(expected[method]).tolist()
        else:
            np.testing.assert_allclose(answer, expected[method], rtol=rtol, atol=rtol, err_msg=method)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.flmmar"


@pytest.mark.parametrize("name", MODELS)
def test_a_loaded_model_answers_as_the_original_and_can_be_saved_again(name, path):
    model = fitted(name)
    with warnings.catch_warnings(record=True, action="always") as said:
        save_model(model, path)
    assert ["holds training data" in str(warning.message) for warning in said] == [True] * (name in HOLD_ROWS)

    content = path.read_bytes()
    if name not in HOLD_ROWS:
        assert not any(value.tobytes() in content for value in (*X[:50, 5], *RESPONSES["number"][1:9]))

    loaded = load_model(path)
    assert_alike(new_answers(loaded, name), new_answers(model, name))
    save_model(pickle.loads(pickle.dumps(loaded)), path)
    assert path.read_bytes() == content


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("*.flmmar")), ids=lambda file: file.stem)
def test_files_of_version_1_give_their_stored_answers(file):
    stored = json.loads((FIXTURES / "expected.json").read_text())
    case = stored["models"][file.stem]
    y = np.array(case["y"], dtype=object if case["kind"] == "label" else float)
    sizes = {case["kind"]: stored["sizes"]} if case["kind"] in ("exposure", "trials") else {}
    found = answers(load_model(file), np.array(stored["X"]), y, stored["covariates"], **sizes)
    assert_alike(found, case["answers"], rtol=1e-7)


def test_the_files_of_version_1_have_every_kind_of_step():
    manifests = "".join(zipfile.ZipFile(file).read("model.json").decode() for file in FIXTURES.glob("*.flmmar"))
    assert {kind for kind in steps._KINDS if f'"kind": "{kind}"' not in manifests} == {"plugin"}


def test_names_labels_and_several_predictors_survive(path):
    days = pd.DataFrame(X[:, :8], columns=pd.date_range("2024-01-01", periods=8))
    spectra = pd.DataFrame(X[:, 8:], columns=[f"nm{900 + 2 * point}" for point in range(8)])
    bands = pd.DataFrame({"band": pd.cut(COVARIATES.age, 3), "lot": np.where(np.arange(70) % 9, "old", "new")})
    labels = pd.Series(pd.Categorical(RESPONSES["label"], ["yes", "no"]), name="spoilt")
    model = Remedy(SNV(), family="binomial").fit({"days": days, "spectra": spectra}, labels, bands)
    save_model(model, path)

    loaded = load_model(path)
    shuffled = {"spectra": spectra.iloc[:, ::-1], "days": days.iloc[:, ::-1]}
    np.testing.assert_array_equal(loaded.predict(shuffled, bands), model.predict(shuffled, bands))
    assert loaded.curve_columns_ == (*days, *spectra) and loaded.covariate_names_ == ["band", "lot"]
    assert loaded.response_name_ == "spoilt" and loaded.classes_.tolist() == ["yes", "no"]

    table = loaded.predict_table(shuffled, bands)
    assert list(table) == ["prediction", "chance", "t2", "q", "outside"]
    assert (table.prediction == np.where(table.chance > 0.5, "no", "yes")).all()
    with pytest.raises(ValueError, match="other columns"):
        loaded.predict({"days": days, "spectra": spectra.add_prefix("band_")}, bands)


def test_a_diagnosis_and_a_test_can_be_saved_and_the_loaded_model_warns(path):
    data = flmmar.Dataset(X, RESPONSES["number"], np.arange(16.0), "fat", ids=np.arange(70) + 100)
    found = flmmar.diagnose(data, remedies=["transformed_response"], n_resamples=19, rng=0)
    for model in (found.best, found.result.estimator):
        save_model(model, path)
        table = load_model(path).predict_table(data)
        np.testing.assert_array_equal(table[["lower", "upper"]].T, model.predict_interval(data))
        assert load_model(path).response_name_ == "fat" and table.index[0] == 100 and "q_limit" in table.attrs
        with pytest.warns(DataWarning, match="outside the limits"):
            load_model(path).predict(2 * X)
    with pytest.raises(TypeError, match="cannot be fitted again"):
        load_model(path).fit(data)


class Shrunk(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.scores_ = flmmar.FPCA(2).fit(X)
        self.state_ = {"slopes": np.linalg.lstsq(self.scores_.transform(X), y)[0], 1: (y.mean(), "mean")}
        return self

    def predict(self, X):
        return self.state_[1][0] + 0.9 * self.scores_.transform(X) @ self.state_["slopes"]


class Clipped(Remedy):
    def _learn(self, training):
        super()._learn(training)
        self._range = training.y.min(), training.y.max()

    def _apply(self, design, curves):
        return super()._apply(design, curves).clip(*self._range)


@pytest.mark.parametrize(("part", "method"), [(Shrunk, "predict"), (Clipped, "_apply")])
def test_a_plugin_is_found_by_its_registered_name(part, method, path, fresh, monkeypatch):
    for module in (parts, steps):
        monkeypatch.setattr(module, "registry", fresh)
    model = (Wrapped(Shrunk()) if part is Shrunk else Clipped()).fit(X, RESPONSES["number"])
    with pytest.raises(TypeError, match=f"{part.__name__} cannot be saved safely.*no plugin has registered"):
        save_model(model, path)

    flmmar.register_remedy("mine")(part)
    with pytest.warns(DataWarning, match="plugin's attributes"):
        save_model(model, path)
    np.testing.assert_allclose(load_model(path).predict(X), model.predict(X))

    monkeypatch.setattr(part, method, lambda self, rows, *_: np.zeros(len(rows)))
    with pytest.raises(ValueError, match="a plugin that it uses has changed"):
        load_model(path)
    monkeypatch.setattr(steps, "registry", type(fresh)())
    with pytest.raises(ValueError, match="needs the alternative model 'mine' of the plugin .* not installed"):
        load_model(path)


def test_a_plugins_file_of_version_1_gives_its_stored_predictions(fresh, monkeypatch):
    monkeypatch.setattr(steps, "registry", fresh)
    flmmar.register_remedy("shrunk")(Shrunk)
    stored = json.loads((FIXTURES / "expected.json").read_text())
    np.testing.assert_allclose(load_model(FIXTURES / "plugin" / "shrunk.flmmar").predict(stored["X"]), stored["plugin"])


@pytest.mark.parametrize(
    ("model", "because"),
    [
        (Wrapped(SVR(kernel="poly")), "SVR cannot be saved safely"),
        (Remedy(MinMaxScaler()), "MinMaxScaler cannot be saved safely"),
        (Remedy(FunctionTransformer(lambda X: X**2)), "FunctionTransformer cannot be saved safely"),
        (Wrapped(TweedieRegressor(link="log", solver="newton-cholesky")), "would predict differently"),
    ],
)
def test_what_has_no_safe_form_is_refused_and_nothing_is_written(model, because, path):
    with pytest.raises(TypeError, match=because):
        save_model(model.fit(X, RESPONSES["number"]), path)
    assert not list(path.parent.iterdir())


def test_wrong_arguments_are_refused(path):
    with pytest.raises(NotFittedError):
        save_model(Remedy(), path)
    with pytest.raises(TypeError, match="Wrapped"):
        save_model(Ridge(), path)
    with pytest.raises(TypeError, match="model first"):
        save_model(path, Remedy())
    with pytest.raises(FileNotFoundError):
        load_model(path)


def rewrite(path, edit=lambda manifest: None, **members):
    with zipfile.ZipFile(path) as old:
        contents = {name: old.read(name) for name in old.namelist()}
    manifest = json.loads(contents["model.json"])
    edit(manifest)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in (contents | {"model.json": json.dumps(manifest)} | members).items():
            new.writestr(name, content)


def test_no_damage_changes_a_prediction_unnoticed(path):
    save_model(fitted("given_slope"), path)
    content = path.read_bytes()
    expected = load_model(path).predict_table(X, COVARIATES)
    for place in range(0, len(content), 53):
        path.write_bytes(content[:place])
        with pytest.raises(ValueError, match="damaged"):
            load_model(path)

        path.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            loaded = load_model(path)
        except ValueError as error:
            assert "damaged" in str(error)
        else:  # ZIP has fields that mean nothing, such as dates
            pd.testing.assert_frame_equal(loaded.predict_table(X, COVARIATES), expected)


@pytest.mark.parametrize(
    ("edit", "because"),
    [
        (lambda manifest: manifest.update(version=2, model=None), "version 2, which is newer.*Upgrade"),
        (lambda manifest: manifest.update(format="other"), "not a model that flmmar saved"),
        (lambda manifest: manifest["model"].pop("limits"), "damaged"),
        (lambda manifest: manifest["model"]["covariates"].pop(), "damaged"),
        (lambda manifest: manifest["model"]["regression"]["steps"][0].update(offset=1), "no longer gives"),
        (lambda manifest: manifest["model"]["regression"]["steps"][0].update(kind="wavelets"), "'wavelets'.*Upgrade"),
    ],
)
def test_an_edited_or_newer_file_gets_a_clear_error(edit, because, path):
    save_model(fitted("given_slope"), path)
    rewrite(path, edit)
    with pytest.raises(ValueError, match=because):
        load_model(path)


def test_loading_opens_no_pickle_and_imports_nothing_by_name(path):
    model = fitted("given_slope")
    path.write_bytes(pickle.dumps(model))
    with pytest.raises(ValueError, match="is a pickle"):
        load_model(path)

    save_model(model, path)
    objects = io.BytesIO()
    np.save(objects, np.array([{}]), allow_pickle=True)
    rewrite(path, **{"arrays/0.npy": objects.getvalue()})
    with pytest.raises(ValueError, match="damaged"):
        load_model(path)

    save_model(model, path)
    plugin = {"kind": "plugin", "role": "remedy", "name": "tabnanny", "provider": "tabnanny", "state": {}}
    rewrite(path, lambda manifest: manifest["model"].update(regression=plugin))
    with pytest.raises(ValueError, match="not installed"):
        load_model(path)
    assert "tabnanny" not in sys.modules


def test_writing_is_atomic_and_follows_home_and_links(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "link").symlink_to(tmp_path / "target")
    save_model(fitted("given_slope"), "~/link", response="fat")
    assert (tmp_path / "link").is_symlink() and load_model("~/target").response_name_ == "fat"

    def fail(*arguments, **options):
        raise OSError("The disk is full.")

    monkeypatch.setattr(archive.np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="full"):
        save_model(fitted("counts"), "~/link")
    assert load_model("~/link").response_name_ == "fat" and len(list(tmp_path.iterdir())) == 2
