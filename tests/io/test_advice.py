"""Each error of the readers that names an option is mended by that option, and no option is ignored."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flmmar import from_table, read_curves

INPUTS = Path(__file__).parents[1] / "inputs"
REFERENCE = pd.read_csv(INPUTS / "reference.csv")
X, Y = REFERENCE.iloc[:, 2:].to_numpy(), REFERENCE.y.to_numpy()
LAB, CURVES = REFERENCE[["id", "y"]], REFERENCE.drop(columns="y")
LONG = REFERENCE.melt(["id", "y"], var_name="t").astype({"t": int}).sort_values(["id", "t"])
NAMES = [*"abcdefgh"]
THOUSANDS = [f"{value:.3f}".replace(".", ",").replace("nan", "") for value in Y]


def text(table, **options):
    return table.to_csv(**{"index": False} | options)


def labelled(labels):
    return REFERENCE.set_axis(["id", "y", *labels], axis=1)


# Each case has the curves' file, the second file, the first call's options, the advice, and the options that follow it.
CASES = {
    "no labels": (text(labelled(NAMES)), None, {}, "curve='FIRST:LAST'", {"curve": "a:h"}),
    "two sets": (text(REFERENCE.assign(a1=1, a2=2, a3=3)), None, {}, "Two sets.*curve=", {"curve": "900:1250"}),
    "a typing error": (
        text(REFERENCE.rename(columns={"1000": "1000b"})),
        None,
        {},
        "labelled differently.*curve=",
        {"curve": "900:1250"},
    ),
    "few numbered": (text(labelled(NAMES).assign(bio1=1, bio2=2)), None, {}, "really.*curve=", {"curve": "a:h"}),
    "a lost label": (text(REFERENCE.rename(columns={"1000": ""})), None, {}, "Column 5.*curve=", {"curve": "900:1250"}),
    "unusual names": (
        text(LONG.set_axis(["who", "y", "when", "what"], axis=1)),
        None,
        {},
        "id=, time= and value=",
        {"id": "who", "time": "when", "value": "what"},
    ),
    "wide or long": (
        text(LONG.rename(columns={"t": "hour", "value": "steps"}).assign(acc1=LONG.t, acc2=LONG.t)),
        None,
        {},
        "could be long.*value=",
        {"value": "steps"},
    ),
    "columns without ids": (
        text(pd.DataFrame(X.T, columns=[f"c{k}" for k in range(24)])),
        text(LAB[["y"]], na_rep="NA"),
        {},
        "transpose=True",
        {"transpose": True},
    ),
    "no header": (text(CURVES, header=False), text(LAB), {}, "header=False", {"header": False}),
    "a header like a curve": (
        text(pd.DataFrame(X, columns=X.mean(axis=0).round(5))),
        text(LAB[["y"]], na_rep="NA"),
        {},
        "header=True",
        {"header": True},
    ),
    "laboratory values": (
        (INPUTS / "headerless_lab_last.csv").read_text(),
        None,
        {"response": "10", "header": False},
        "columns '9', '11'.*curve='1:8'",
        {"curve": "1:8"},
    ),
    "a code": (text(REFERENCE, na_rep="n.d."), None, {}, "na_values=", {"na_values": ["n.d."]}),
    "a code in the second file": (text(CURVES), text(LAB, na_rep="?"), {}, "na_values=", {"na_values": "?"}),
    "a mark in doubt": (text(REFERENCE.assign(y=THOUSANDS), sep="\t"), None, {}, "decimal=','", {"decimal": ","}),
    "a mark in doubt in the second file": (
        text(CURVES),
        text(LAB.assign(y=THOUSANDS), sep="\t"),
        {},
        "decimal=','",
        {"decimal": ","},
    ),
    "the wrong mark": (text(REFERENCE), None, {"decimal": ","}, "decimal='.'", {"decimal": "."}),
    "two ways to join": (
        text(CURVES),
        text(LAB.rename(columns={"id": "Label"}).assign(neighbour=np.roll(LAB.id, 1))),
        {},
        "id= and responses_id=",
        {"id": "id", "responses_id": "Label"},
    ),
    "other columns are the ids": (
        text(CURVES.assign(vial=range(24), id=CURVES.id + "x" + CURVES.id)),
        text(LAB.assign(vial=range(24), id="T" + LAB.id)[::-1]),
        {"id": "id"},
        "id= and responses_id=",
        {"id": "vial", "responses_id": "vial"},
    ),
    "responses elsewhere": (text(CURVES), None, {}, "responses=", {"responses": INPUTS / "id_reference.csv"}),
    "own dates": ((INPUTS / "own_start_dates.csv").read_text(), text(LAB), {}, "align='start'", {"align": "start"}),
    "own days": ((INPUTS / "own_start_dates.csv").read_text(), text(LAB), {}, "align='clock'", {"align": "clock"}),
    "no time of day": (text(LONG), None, {"align": "clock"}, "align='start'", {"align": "start"}),
    "no second table": (text(REFERENCE), None, {"responses_id": "id"}, "Use id=", {"responses_id": None, "id": "id"}),
}


@pytest.mark.parametrize("case", CASES)
def test_following_the_advice_gives_the_reference_data(case, tmp_path):
    curves, responses, options, advice, remedy = CASES[case]
    (tmp_path / "data.csv").write_text(curves)
    options = {"response": "y"} | options
    if responses is not None:
        options["responses"] = tmp_path / "lab.csv"
        options["responses"].write_text(responses)

    with pytest.raises(ValueError, match=advice):
        read_curves(tmp_path / "data.csv", **options)
    data = read_curves(tmp_path / "data.csv", **options | remedy)
    np.testing.assert_array_equal(np.column_stack([data.y, data.X]), np.column_stack([Y, X]))


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("gaps, n_curves", [("repair", 24), ("interpolate", 24), ("drop", 23)])
def test_each_advised_policy_for_gaps_works(gaps, n_curves, long):
    table = LONG.drop(index=LONG.index[1]) if long else REFERENCE.assign(**{"950": [np.nan, *X[1:, 1]]})
    with pytest.raises(ValueError, match=f"gaps='{gaps}'"):
        from_table(table, "y")
    data = from_table(table, "y", gaps=gaps)
    np.testing.assert_array_equal(data.X[-23:], X[1:])
    assert len(data.X) == n_curves and (gaps == "drop" or data.X[0, 1] == pytest.approx(X[0, [0, 2]].mean()))


def test_replicates_of_a_long_table_follow_the_advice():
    twice = pd.concat([LONG.assign(scan=LONG.id + "a"), LONG.assign(scan=LONG.id + "b")])
    with pytest.raises(ValueError, match="its own id.*groups="):
        from_table(twice, "y")
    data = from_table(twice, "y", id="scan", groups="id")
    assert len(data.X) == 48 and data.groups.nunique() == 24


def test_a_separator_reaches_the_second_file(tmp_path):
    CURVES.to_csv(tmp_path / "curves.txt", sep="!", index=False)
    for sep in "!,":
        LAB.to_csv(tmp_path / "lab.txt", sep=sep, index=False)
        data = read_curves(tmp_path / "curves.txt", "y", responses=tmp_path / "lab.txt", sep="!")
        np.testing.assert_array_equal(data.y, Y)


def test_the_short_curves_are_all_named_at_once():
    rng = np.random.default_rng(0)
    ends = [0.2, 0.3, 0.35, *[1] * 21]
    table = pd.concat(pd.DataFrame({"id": k, "t": end * rng.random(40), "value": 1.0}) for k, end in enumerate(ends))
    with pytest.raises(ValueError, match=r"Remove the short curves 0, 1, 2\.$"):
        from_table(table)
    assert len(from_table(table[table.id > 2]).X) == 21


def test_sparse_curves_get_one_error_that_ends_the_matter():
    with pytest.raises(ValueError, match="2 to 8 points.*too sparse to interpolate safely") as error:
        read_curves(INPUTS / "sparse_visits.csv", "y")
    assert "Remove" not in str(error.value)


@pytest.mark.parametrize(
    "name, option",
    [("reference.csv", {option: "x"}) for option in ("sheet", "responses_sheet", "responses_id", "align")]
    + [
        ("reference.csv", {"curve": "900:1250", "time": "id"}),
        ("iso_long.csv", {"curve": "y:y", "value": "temperature"}),
    ]
    + [("spectra.mat", option) for option in ({"sep": ";"}, {"header": False}, {"time": "y"}, {"sheet": "X"})]
    + [("two_sheets.xlsx", option) for option in ({"sep": ";"}, {"encoding": "latin-1"})]
    + [("folder", option) for option in ({"curve": "900:1250"}, {"transpose": True}, {"responses_sheet": "x"})],
    ids=str,
)
def test_an_option_that_does_not_apply_is_refused(name, option):
    responses = INPUTS / "id_reference.csv" if name == "folder" else None
    with pytest.raises(ValueError, match=next(iter(option))):
        read_curves(INPUTS / name, "y", responses=responses, **option)


def test_codes_for_missing_values_reach_the_groups():
    data = from_table(REFERENCE.assign(site=[-999, *range(23)]), "y", groups="site", na_values=np.array([-999, -99]))
    assert data.groups.isna().tolist() == [True] + [False] * 23
