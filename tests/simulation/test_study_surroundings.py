"""A study with the user's own folders, data types and cluster."""

import numpy as np
import pytest

from flmmar.simulation import CustomScenario, Scenario, Simulated, run_study
from flmmar.simulation.fingerprints import fingerprint

QUICK = {"n_samples": 1, "n_resamples": 19, "n_jobs": 1}
VALUES = np.random.default_rng(0).normal(size=(40, 12)).cumsum(axis=1)


def test_a_checkpoint_in_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    run_study(Scenario(n=30), checkpoint="~/study", **QUICK)
    assert [path.name for path in tmp_path.iterdir()] == ["home"] and any((tmp_path / "home/study").glob("chunk*"))


@pytest.mark.parametrize(
    ("library", "kind"), [("xarray", "DataArray"), ("polars", "DataFrame"), ("dask.array", "array")]
)
def test_a_study_resumes_with_data_of_other_libraries_unless_they_change(library, kind, tmp_path):
    def scenario(values):
        curves = getattr(pytest.importorskip(library), kind)(values)

        def draw(rng):
            X = np.asarray(curves)
            return Simulated(X, X.mean(axis=1) + rng.normal(size=40), np.arange(12.0))

        return CustomScenario({"name": "own curves"}, draw)

    first, resumed = (run_study(scenario(VALUES.copy()), checkpoint=tmp_path, **QUICK) for _ in range(2))
    assert first.equals(resumed) and first["error"].isna().all()
    with pytest.raises(ValueError, match="code or data"):
        run_study(scenario(VALUES + 1), checkpoint=tmp_path, **QUICK)


def test_code_that_calls_polars_has_a_fingerprint():
    pl = pytest.importorskip("polars")

    def selection(name):
        column = pl.col(name)
        return lambda frame: frame.select(column, pl.col("b"))

    assert fingerprint(selection("a")) == fingerprint(selection("a")) != fingerprint(selection("c"))


def test_a_study_runs_on_a_client_that_is_not_the_default(tmp_path):
    dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp://"}
    local["local_directory"] = str(tmp_path)
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        scheduler = dask.config.get("scheduler", None)
        client = distributed.Client(cluster, set_as_default=False)
        try:
            found = run_study(Scenario(n=30), client=client, **QUICK)
            assert client.status == "running" and dask.config.get("scheduler", None) == scheduler
        finally:
            client.close()
    assert found["pvalue"].equals(run_study(Scenario(n=30), **QUICK)["pvalue"])
