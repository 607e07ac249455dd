"""Statistics without an n-by-n array, and the limits of the exact one."""

import os
import subprocess
import sys
import tracemalloc
from functools import partial

import numpy as np
import pytest

from flmmar import linearity_test
from flmmar.simulation import Scenario
from flmmar.statistics.pcvm import SampledPCvM


def large(n):
    return Scenario(n, eta=None, grid=np.linspace(0, 1, 11)).draw(0)


def test_the_sampled_statistic_converges_to_the_exact_one_with_ties(data):
    X = np.vstack([data.X[:45], data.X[:15]])
    exact = linearity_test(X, data.y, statistic="pcvm", n_resamples=50, rng=0).null_distribution
    errors = []
    for count in (20, 20_000):
        sampled = linearity_test(X, data.y, statistic=partial(SampledPCvM, n_directions=count), n_resamples=50, rng=0)
        errors.append(np.abs(sampled.null_distribution / exact - 1).mean())
    assert errors[1] < min(0.005, errors[0] / 5)


@pytest.mark.parametrize(
    "n, calibration, name",
    [
        (2000, "plain", "pcvm"),
        (2001, "plain", "pcvm_sampled"),
        (2000, "strict", "pcvm_studentized"),
        (2001, "strict", "pcvm_binned"),
        (2000, "auto", "omnibus"),
        (2001, "auto", "omnibus_sketched"),
    ],
)
def test_auto_says_which_statistic_ran(n, calibration, name):
    data = large(n)
    result = linearity_test(data.X[:, :2], data.y, n_resamples=5, calibration=calibration)
    assert result.statistic_name == name and f"({name})" in result.summary()


def test_the_exact_test_is_refused_before_any_fit():
    data = large(10_001)
    with pytest.raises(ValueError, match="limited to 10,000.*pcvm_sampled"):
        linearity_test(data.X, data.y, statistic="pcvm", estimator=object())


def test_memory_is_linear_in_the_sample_and_flat_in_the_resamples():
    data, peaks = Scenario(20_000, grid=np.linspace(0, 1, 11)).draw(0), []
    for n_resamples in (600, 1800):
        tracemalloc.start()
        linearity_test(data.X, data.y, estimator="ipw", statistic="random_projections", n_resamples=n_resamples)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0] < 20_000**2


def test_kernels_are_cached_and_work_where_no_cache_can_be_written(tmp_path):
    code = "import flmmar; print(flmmar.angle_matrix([[0, 0], [0, 1], [1, 0]])[1, 2].round(6))"
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "UserProvidedCacheLocator", "NUMBA_CACHE_DIR": os.devnull + "/cache"}
    for extra in (nowhere, {"NUMBA_CACHE_DIR": str(tmp_path)}):
        output = subprocess.check_output([sys.executable, "-c", code], env=os.environ | extra)
        assert float(output) == pytest.approx(2.5 * np.pi)
    assert list(tmp_path.rglob("*.nbc"))
