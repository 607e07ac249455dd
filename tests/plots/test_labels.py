"""Legends cover nothing, axes carry the data's names, and names in any script are legible."""

import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager

import flmmar
from flmmar import plots
from flmmar.plots import fonts

DATA = flmmar.simulation.Scenario(n=60, delta=0.1, grid=np.linspace(0, 1, 11)).draw(0)
QUICK = {"n_resamples": 19, "rng": 0}

# These stand for Chinese characters. They are for private use, so no font on the computer has them.
NAME = "\U0010ff01\U0010ff02"


@pytest.fixture(autouse=True)
def clean_up():
    yield
    plt.close("all")
    fonts._families_with.cache_clear()


@pytest.fixture(scope="module")
def diagnosis():
    return flmmar.diagnose(DATA.X, pd.Series(DATA.y, name=NAME), remedies={NAME: "quadratic"}, **QUICK)


def legends_cover_nothing(panels):
    with_legend = [ax for ax in np.ravel(panels) if ax.get_legend()]
    with_legend[0].figure.draw_without_rendering()
    for ax in with_legend:
        legend = ax.get_legend().get_window_extent()
        assert not legend.overlaps(ax.bbox) and not legend.padded(-1).overlaps(ax.title.get_window_extent())
        assert all(ax.figure.bbox.contains(*corner) for corner in legend.corners())
    return len(with_legend)


def test_no_legend_covers_the_data_or_a_title():
    found = flmmar.diagnose(DATA.X, DATA.y, remedies=["quadratic"], **QUICK)
    assert legends_cover_nothing(found.result.plot()) == 5
    assert legends_cover_nothing(found.plot()) >= 3


def test_a_legend_of_many_fits_stays_clear_of_a_new_title():
    model = flmmar.ImputedRegressor().fit(DATA.X, DATA.y)
    ax = plots.plot_slopes({f"an estimator with a long name, {number}": model for number in range(6)})
    ax.set_title("A title of my own")
    assert legends_cover_nothing(pickle.loads(pickle.dumps(ax))) == 1

    ax.get_legend().remove()
    ax.figure.draw_without_rendering()
    assert ax.title.get_window_extent().y0 - ax.bbox.y1 < 15  # pixels


def test_the_axes_carry_the_domains_names_as_plain_text():
    result = flmmar.linearity_test(DATA.X, DATA.y, **QUICK)
    ax = plots.plot_curves(result)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "X(t)")

    domain = result.sample.curves.domain
    vars(domain)["axis_names"] = (r"$\oops$", "absorbance")
    for ax in (plots.plot_curves(result), plots.plot_slopes(result), plots.plot_bend(result)[1]):
        assert ax.get_xlabel() == r"\$\oops\$"
        ax.figure.draw_without_rendering()  # would fail if the name were parsed as mathematics
    assert ax.get_ylabel().startswith("absorbance")


def warnings_of(call):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call()
    return [str(one.message) for one in caught]


def test_without_a_font_one_warning_says_which_to_install(diagnosis):
    for call in (diagnosis.to_html, lambda: diagnosis.plot()[0, 0].figure.draw_without_rendering()):
        (message,) = warnings_of(call)
        assert "install the font Noto Sans CJK" in message


def write_font(path):
    """Write a font that draws both characters of NAME as a triangle."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((400, 800))
    pen.lineTo((800, 0))
    pen.closePath()
    glyphs = {".notdef": TTGlyphPen(None).glyph(), "triangle": pen.glyph()}

    builder = FontBuilder(1000)
    builder.setupGlyphOrder(list(glyphs))
    builder.setupCharacterMap({ord(character): "triangle" for character in NAME})
    builder.setupGlyf(glyphs)
    builder.setupHorizontalMetrics(dict.fromkeys(glyphs, (900, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Triangles", "styleName": "Regular", "psName": "Triangles"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)


def test_a_newly_installed_font_is_found_and_used(diagnosis, tmp_path, monkeypatch):
    write_font(path := str(tmp_path / "triangles.ttf"))
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [path])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    settings = list(plt.rcParams["font.family"])

    _, gains, predictions = diagnosis.plot()[1]
    assert warnings_of(gains.figure.draw_without_rendering) == []  # matplotlib warns of each missing character
    assert predictions.get_ylabel() == NAME and NAME in [label.get_text() for label in gains.get_yticklabels()]
    assert plt.rcParams["font.family"] == settings


def test_the_legend_of_a_power_curve_covers_nothing():
    rates = pd.DataFrame({"estimator": ["imputed", "ipw"] * 2, "delta": [0, 0, 1, 1], "n_tests": 10})
    rates = rates.assign(rejection_rate=0.5, lower=0.0, upper=1.0)
    ax = flmmar.simulation.plot_power(rates)
    ax.set_title("Power")
    assert legends_cover_nothing(ax) == 1
