"""A saved Series is joined, only filled cells are flagged, and a long table takes little memory."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from flmmar import read_curves
from flmmar.cli import main

X, Y = np.random.default_rng(0).normal(size=(24, 8)).round(3), np.arange(24) / 4
IDS, GRID = [f"S{k}" for k in range(24)], range(900, 908)


@pytest.mark.parametrize("quoting", [0, 2])
@pytest.mark.parametrize("index", [IDS, range(24), range(1, 25)])
def test_a_saved_series_is_joined_by_its_row_names(index, quoting, tmp_path):
    pd.DataFrame(X, index, GRID).to_csv(tmp_path / "x.csv")
    pd.Series(Y, index, name="y").sample(frac=1, random_state=0).to_csv(tmp_path / "y.csv", quoting=quoting)
    data = read_curves(tmp_path / "x.csv", "y", responses=tmp_path / "y.csv")
    np.testing.assert_array_equal(np.column_stack([data.y, data.X]), np.column_stack([Y, X]))


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_only_filled_cells_are_flagged_and_the_copy_reads_back(suffix, tmp_path):
    if suffix == "xlsx":
        pytest.importorskip("openpyxl")
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(60, 8)).round(3), columns=range(900, 908))
    table = table.assign(hours=rng.integers(1, 5, 60).astype(float), n=rng.poisson(6, 60).astype(float))
    table.loc[:2, "n"] = table.loc[0, "hours"] = np.nan
    source, copy = tmp_path / f"a.{suffix}", tmp_path / f"a_imputed.{suffix}"
    (table.to_csv if suffix == "csv" else table.to_excel)(source, index=False)

    options = ["--response", "n", "--family", "poisson", "--exposure", "hours"]
    result = CliRunner().invoke(main, ["impute", str(source), *options])
    assert result.exit_code == 0 and "Filled in 2 of" in result.output, result.output
    written = (pd.read_csv if suffix == "csv" else pd.read_excel)(copy)
    assert list(np.flatnonzero(written["n_imputed"])) == [1, 2]
    assert list(np.flatnonzero(written["n"].isna())) == [0]
    np.testing.assert_array_equal(read_curves(copy, "n").X, table.iloc[:, :8])


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
@pytest.mark.parametrize("one_has_all", [False, True])
def test_many_ids_with_their_own_times_take_little_memory(one_has_all, tmp_path):
    n = 4000  # a matrix of all ids by all times would take 384 MB
    times = (np.arange(3) + np.arange(n)[:, None] / (10 * n)).ravel()
    table = pd.DataFrame({"id": np.repeat(np.arange(n), 3), "time": times, "value": 1.5})
    if one_has_all:
        table = pd.concat([table, table.assign(id=n)])
    table.to_csv(tmp_path / "a.csv", index=False)

    tracemalloc.start()
    try:
        data = read_curves(tmp_path / "a.csv")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert data.X.size < 10 * len(table) and peak < 50e6
