"""What was released keeps working: names, arguments, flags, pickles, seeded results and checkpoints."""

import importlib
import inspect
import json
import pickle
import pkgutil
import shutil
import subprocess
import sys
from functools import partial, reduce
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import flmmar
from flmmar.cli import main
from flmmar.simulation import Scenario, run_study
from flmmar.support.old_paths import MOVED

REFERENCE = Path(__file__).parents[1] / "reference"
NAMES = json.loads((REFERENCE / "released" / "names.json").read_text())
OPEN_TO_NEW_NAMES = (
    "datasets plots remedies simulation testing core.contracts.abilities core.contracts.required core.contracts".split()
)
SITES = {"site": list("ab" * 15)}
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle")


def find(path):
    module, *names = path.split(":")
    return reduce(getattr, names, importlib.import_module(module))


def signature(thing):
    """Write the arguments as in names.json: a star marks keyword-only, and an equals sign a default."""
    found = [one for one in inspect.signature(thing).parameters.values() if "VAR" not in one.kind.name]
    return ["*" * (one.kind is one.KEYWORD_ONLY) + one.name + "=" * (one.default is not one.empty) for one in found]


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((REFERENCE / "released" / "objects_v1.pickle").read_bytes())


def test_every_released_name_takes_its_released_arguments():
    for path, written in NAMES["signatures"].items():
        thing, old = find(path), written.split()
        new = signature(thing) if old else []
        positional = [name.rstrip("=") for name in old if name[0] != "*"]
        assert [name.rstrip("=") for name in new[: len(positional)]] == positional, path
        assert {name.strip("*=") for name in old} <= {name.strip("*=") for name in new}, path
        assert {name.lstrip("*") for name in new if name[-1] != "="} <= {name.lstrip("*") for name in old}, path


def test_star_imports_and_attributes_reach_released_names():
    for module, name, *_ in (path.split(":") for path in NAMES["signatures"]):
        assert name in find(module).__all__, (module, name)
    code = "import flmmar; flmmar.sample.make_sample; from flmmar import curves; from flmmar.observance import RARE"
    subprocess.run([sys.executable, "-c", code], check=True)
    with pytest.raises(ImportError, match="nothing"):
        from flmmar.curves import nothing  # noqa: F401


def test_a_renamed_class_and_a_folder_that_is_gone_keep_their_old_paths():
    assert find("flmmar.core.serial:Serial") is find("flmmar.core.sample.autocorrelation:Autocorrelation")
    assert find("flmmar.io.editing.text:edit_text") is find("flmmar.io.writing.edit_text:edit_text")
    for old_path in MOVED:
        assert all(hasattr(find(f"flmmar.{old_path}"), name) for name in find(f"flmmar.{old_path}").__all__)


def test_new_helpers_stay_out_of_the_public_names():
    released = {path.split(":")[1] for path in NAMES["signatures"]}
    for_students = {"laboratory"}
    public = {*released, *for_students, *flmmar.__all__}
    public |= {name for module in OPEN_TO_NEW_NAMES for name in find(f"flmmar.{module}").__all__}
    for found in pkgutil.walk_packages(flmmar.__path__, "flmmar."):
        if found.name.removeprefix("flmmar.") not in OPEN_TO_NEW_NAMES:
            assert set(getattr(find(found.name), "__all__", ())) <= public, found.name


def test_every_released_flag_is_accepted():
    flags = {f"{name} {flag}" for name, command in main.commands.items() for one in command.params for flag in one.opts}
    assert set(NAMES["flags"]) <= flags


def test_pickles_of_format_1_open_whole(stored):
    data = stored["dataset"]
    assert data.ids[-1] == "S29" and list(data.extra["site"]) == SITES["site"] and "30 curves" in repr(data)
    np.testing.assert_allclose(stored["fpca"].transform(data.X), stored["scores"])
    assert "missing at random" in stored["missingness"].summary()
    for name, result in stored["results"].items():
        assert stored["dicts"][name].items() <= result.to_dict().items()
        assert "30 (" in result.summary() and "<table>" in result._repr_html_()
        np.testing.assert_allclose(result.estimator.predict(data.X, SITES), stored["predictions"][name])
        assert np.isfinite(result.estimator.predict_interval(data.X, SITES)).all()
        assert np.isfinite(result.estimator.coefficient_table()["coef"]).all()
    assert all(ax.lines for ax in result.plot().flat)
    plt.close()


def test_seeded_results_are_the_released_ones(stored):
    for name, old in stored["results"].items():
        options = stored["calls"][name] | {"calibration": "plain", "n_resamples": 19, "rng": 1}
        new = flmmar.linearity_test(stored["dataset"], covariates=SITES, **options)
        np.testing.assert_allclose(new.statistic, old.statistic, rtol=1e-7)
        if name != "ridge":  # its released resamples were scaled by 1 - h, which is not its residuals' variance
            np.testing.assert_allclose(new.null_distribution, old.null_distribution, rtol=1e-7)


def test_a_checkpoint_of_format_1_opens(tmp_path):
    folder = shutil.copytree(REFERENCE / "checkpoint_v1", tmp_path / "study")
    chunk = json.loads((folder / "chunk-0-0.json").read_text())
    study = run_study(
        Scenario(30, grid=np.linspace(0, 1, 11)), n_samples=3, n_resamples=19, n_jobs=1, checkpoint=folder
    )
    assert study[chunk["columns"]].to_numpy().tolist() == chunk["rows"] and set(study.calibration) == {"plain"}


def test_a_checkpoint_resumes_under_its_own_calibration(tmp_path):
    folder = shutil.copytree(REFERENCE / "checkpoint_v1", tmp_path / "old")
    stored = json.loads((folder / "chunk-0-0.json").read_text())
    (folder / "chunk-0-0.json").unlink()
    study = partial(run_study, Scenario(30, grid=np.linspace(0, 1, 11)), n_samples=3, n_resamples=19, n_jobs=1)
    assert study(checkpoint=folder).pvalue.tolist() == [
        row[stored["columns"].index("pvalue")] for row in stored["rows"]
    ]
    with pytest.raises(ValueError, match="calibration"):
        study(checkpoint=folder, calibration="guarded")
    first, again = (study(checkpoint=tmp_path / "new") for _ in range(2))
    assert first.equals(again) and set(zip(first.calibration, first.multiplier, strict=True)) == {
        ("guarded", "rademacher")
    }
    with pytest.raises(ValueError, match="calibration"):
        study(checkpoint=tmp_path / "new", calibration="plain")


def test_pickled_fits_and_prepared_statistics_still_run():
    parts = pickle.loads((REFERENCE / "released" / "parts_v1.pickle").read_bytes())
    for loaded in (parts, pickle.loads(pickle.dumps(parts))):
        for fit, predicted, refitted in loaded["fits"]:
            np.testing.assert_allclose(fit.predict_all(), predicted)
            np.testing.assert_allclose(fit.refit(parts["batch"]), refitted)
        for prepared, values in loaded["statistics"]:
            np.testing.assert_allclose(prepared(parts["batch"]), values)


def test_a_checkpoint_from_before_the_correction_for_ridge_opens_whole_and_says_so(tmp_path):
    folder = shutil.copytree(REFERENCE / "checkpoint_v1_ridge", tmp_path / "study")
    chunk = json.loads((folder / "chunk-0-0.json").read_text())
    with pytest.warns(UserWarning, match="'ridge' used a cruder correction"):
        study = run_study(Scenario(30), ["ridge"], n_samples=2, n_resamples=999, n_jobs=1, checkpoint=folder)
    assert study[chunk["columns"]].to_numpy().tolist() == chunk["rows"]


@pytest.fixture(scope="module")
def stored_v2():
    return pickle.loads((REFERENCE / "released" / "objects_v2.pickle").read_bytes())


def test_pickles_of_format_2_open_whole(stored_v2):
    for result in stored_v2["results"].values():
        assert result.calibration == "strict" and result.guard.weights.tolist() == [1] * result.guard.width
        assert result.to_dict()["paper_pvalue"] is None and "paper's test   not run" in result.summary()
    diagnosis = stored_v2["diagnosis"]
    np.testing.assert_allclose(diagnosis.best.predict(stored_v2["X"]), stored_v2["predictions"])
    assert "the adaptive statistic" in diagnosis.to_html()


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
def test_the_strict_guard_gives_the_seeded_results_of_the_earlier_default(stored_v2):
    for name, (y, options) in stored_v2["calls"].items():
        old = stored_v2["results"][name]
        new = flmmar.linearity_test(stored_v2["X"], y, calibration="strict", n_resamples=19, rng=1, **options)
        assert (new.pvalue, new.parts, new.statistic_name) == (old.pvalue, old.parts, old.statistic_name), name
        np.testing.assert_allclose(new.null_distribution, old.null_distribution, rtol=1e-5)


def test_a_checkpoint_of_format_2_resumes_under_the_strict_guard(tmp_path):
    folder = shutil.copytree(REFERENCE / "checkpoint_v2", tmp_path / "study")
    chunk, manifest = json.loads((folder / "chunk-0-0.json").read_text()), (folder / "study.json").read_text()
    pvalues = [row[chunk["columns"].index("pvalue")] for row in chunk["rows"]]
    estimators = {"free": "imputed", "fixed": flmmar.ImputedRegressor(n_components=2)}
    scenario = Scenario(40, grid=np.linspace(0, 1, 11))
    study = partial(run_study, scenario, estimators, n_samples=3, n_resamples=19, n_jobs=1, checkpoint=folder)

    opened = study()
    (folder / "chunk-0-0.json").unlink()
    for found in (opened, study(), study()):
        assert found.pvalue.tolist() == pvalues and found.calibration.tolist() == ["strict", "plain"] * 3
    assert (folder / "study.json").read_text() == manifest
    with pytest.raises(ValueError, match="calibration"):
        study(calibration="strict")  # the fixed estimator ran plain
