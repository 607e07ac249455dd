"""The names that a table or an instrument's files give to the axes reach the plots."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import flmmar
from flmmar import plots

GRID = np.arange(850, 930, 10)
RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, len(GRID))).cumsum(axis=1).round(3)
Y = X.mean(axis=1) + RNG.normal(size=len(X))
IDS = [f"S{row:02}" for row in range(len(X))]


def long_table(folder):
    columns = {
        "id": np.repeat(IDS, len(GRID)),
        "day": np.tile(GRID, len(X)),
        "weight": X.ravel(),
        "fat": np.repeat(Y, len(GRID)),
    }
    pd.DataFrame(columns).to_csv(folder / "long.csv", index=False)
    return flmmar.read_curves(folder / "long.csv", "fat", id="id", time="day", value="weight")


def wide_table(folder):
    table = pd.DataFrame(X, columns=[f"{point} nm" for point in GRID]).assign(fat=Y)
    table.to_csv(folder / "wide.csv", index=False)
    return flmmar.read_curves(folder / "wide.csv", "fat")


def jcamp_files(folder):
    scans = folder / "scans"
    scans.mkdir()
    for name, curve in zip(IDS, X, strict=True):
        lines = [
            f"##TITLE={name}",
            "##JCAMP-DX=4.24",
            "##YUNITS=ABSORBANCE",
            f"##NPOINTS={len(GRID)}",
            "##XYPOINTS=(XY..XY)",
            *(f"{point}, {value}" for point, value in zip(GRID, curve, strict=True)),
            "##END=",
        ]
        (scans / f"{name}.dx").write_text("\n".join(lines))

    pd.DataFrame({"id": IDS, "fat": Y}).to_csv(folder / "fat.csv", index=False)
    return flmmar.read_curves(scans, "fat", responses=folder / "fat.csv")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("read", "names"),
    [(long_table, ("day", "weight")), (wide_table, ("nm", "value")), (jcamp_files, ("t", "absorbance"))],
)
def test_the_names_in_the_source_label_the_plots(read, names, tmp_path):
    data = read(tmp_path)
    np.testing.assert_allclose(data.X, X)
    assert data.axis_names == names

    result = flmmar.linearity_test(data, n_resamples=19, rng=0)
    ax = plots.plot_curves(result)
    assert (ax.get_xlabel(), ax.get_ylabel()) == names
    assert plots.plot_slopes(result).get_xlabel() == names[0]

    ax = plots.plot_bend(result)[1]
    assert ax.get_xlabel() == names[0] and ax.get_ylabel().startswith(names[1])
