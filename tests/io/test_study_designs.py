"""Several responses, two groupings, exposures and declared levels are read from every layout."""

import numpy as np
import pandas as pd
import pytest

from flmmar import from_table, read_curves

RNG = np.random.default_rng(0)
N = 48  # enough lines for a file to be read in bulk
X = RNG.normal(size=(N, 6)).cumsum(axis=1).round(4)
CURVES = pd.DataFrame(X, columns=range(900, 1200, 50)).assign(id=[f"S{k:02}" for k in range(N)])
LAB = pd.DataFrame(
    {
        "id": CURVES.id,
        "fat": np.where(np.arange(N) % 5 == 1, np.nan, RNG.normal(10, 1, N).round(2)),
        "water": np.where(np.arange(N) % 7 == 2, np.nan, RNG.normal(60, 1, N).round(2)),
        "grade": [None, *np.where(X[1:, 0] > 0, "good", "poor")],
        "site": [f"site {k % 4}" for k in range(N)],
        "season": [f"s{k % 3}" for k in range(N)],
        "hours": RNG.uniform(1, 9, N).round(1),
    }
)


@pytest.fixture(params=["wide", "long", "transposed", "second file"])
def read(request, tmp_path):
    """Return `read_curves` for the same data in one layout."""
    path, options = tmp_path / "data.csv", {}
    wide = LAB.merge(CURVES)
    if request.param == "wide":
        wide.to_csv(path, index=False)
    elif request.param == "long":
        wide.melt(list(LAB), var_name="nm").to_csv(path, index=False)
    elif request.param == "transposed":
        wide.set_index("id").T.to_csv(path)
    else:
        CURVES.to_csv(path, index=False)
        options["responses"] = tmp_path / "lab.csv"
        LAB[::-1].to_csv(options["responses"], index=False, sep=";", decimal=",")
    return lambda *response, **more: read_curves(path, *response, **options, **more)


@pytest.mark.parametrize("response", [["fat", "water"], ("FAT", "water"), "fat:water", ["fat:water"]])
def test_named_responses_keep_their_own_missing_values(read, response):
    data = read(response, gaps="interpolate")
    np.testing.assert_array_equal(data.X, X)
    np.testing.assert_array_equal(data.y, LAB[["fat", "water"]])
    assert data.response_names == ("fat", "water") and data.response_grid is None
    assert "'fat' (10 missing), 'water' (7 missing)" in repr(data)


def test_numbers_and_labels_side_by_side(read):
    data = read(["grade", "fat"])
    fat, grade = data.for_response("Fat"), data.for_response("grade")
    assert fat.y.dtype == float and fat.response == "fat" and not fat.response_names and grade.levels is None
    np.testing.assert_array_equal(fat.y, LAB.fat)
    assert pd.isna(grade.y[0]) and grade.y[1:].tolist() == LAB.grade[1:].tolist()
    with pytest.raises(ValueError, match="'fat' is named twice"):
        read(["fat", "fat"])


@pytest.mark.parametrize("option", ["exposure", "trials"])
def test_two_groupings_and_sizes(read, option):
    data = read("fat", groups=["site", "season"], **{option: "hours"})
    assert data.groups.to_dict("list") == LAB[["site", "season"]].to_dict("list")
    pd.testing.assert_series_equal(getattr(data, option), LAB.hours)
    assert not {"site", "season", "hours"} & set(data.left_out)


def test_numbered_columns_of_the_design_are_no_part_of_the_curve():
    data = from_table(pd.DataFrame(X, columns=[*"123456"]), "1", trials="6", groups="5")
    np.testing.assert_array_equal(data.X, X[:, 1:4])
    with pytest.raises(ValueError, match="exposure holds 'site 0' in row 0"):
        from_table(LAB.merge(CURVES), "fat", exposure="site")


@pytest.mark.parametrize("layout", ["wide", "long", "second table", "polars"])
def test_the_declared_order_of_categories_is_kept(layout):
    sites = ["site 3", "site 1", "site 2", "site 0"]
    lab = LAB.assign(grade=pd.Categorical(LAB.grade, ["poor", "good"]), site=pd.Categorical(LAB.site, sites))
    table, options = lab.merge(CURVES), {}
    if layout == "long":
        table = table.melt(list(lab), var_name="nm")
    elif layout == "second table":
        table, options = CURVES, {"responses": lab[::-1]}
    elif layout == "polars":
        pl = pytest.importorskip("polars")
        columns = {str(name): [None if pd.isna(cell) else cell for cell in cells] for name, cells in table.items()}
        table = pl.DataFrame(columns).cast({"grade": pl.Enum(["poor", "good"]), "site": pl.Enum(sites)})

    data = from_table(table, "grade", **options)
    assert data.levels == ("poor", "good") and list(data.extra.site.cat.categories) == sites
    assert from_table(table, ["fat", "grade"], **options).for_response("grade").levels == ("poor", "good")
