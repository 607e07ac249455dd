"""The notebooks that students copy out, and the checks of their exercises."""

import re

import nbformat
import numpy as np
import pytest
from click.testing import CliRunner

import flmmar
from flmmar.cli import main
from flmmar.teaching.exercises import check, laboratory
from flmmar.teaching.explorer import _caption, _test_simulated_sample


def copy(folder, *flags):
    return CliRunner().invoke(main, ["notebooks", str(folder), *flags], catch_exceptions=False).stdout


@pytest.mark.parametrize("flags", [[], ["--solutions"]])
def test_copied_notebooks_have_no_dead_links(flags, tmp_path):
    copy(tmp_path, *flags)
    assert len(list(tmp_path.rglob("*solutions*"))) == len(flags)
    links = []
    for path in tmp_path.rglob("*.ipynb"):
        nbformat.validate(notebook := nbformat.read(path, 4))
        text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
        links += [(path.parent / file, part) for file, part in re.findall(r"\]\((?!https?:)([^)#]+)#?([^)]*)", text)]
    assert len(links) > 50 and [file for file, _ in links if not file.exists()] == []
    sections = [(file.read_text("utf-8"), part.replace("-", " ")) for file, part in links if part]
    assert len(sections) > 5 and [part for text, part in sections if f"# {part}" not in text] == []


def test_copying_again_keeps_a_students_work(tmp_path):
    copy(tmp_path)
    (mine := next(tmp_path.glob("course/*exercises.ipynb"))).write_text("my work")
    assert "copied" not in copy(tmp_path) and mine.read_text() == "my work"


@pytest.mark.parametrize("indicator", [np.less_equal, np.less, np.greater_equal, np.greater])
def test_only_the_right_indicator_is_accepted(indicator):
    def cramer_von_mises(positions, residuals):
        return np.mean([np.sum(residuals[indicator(positions, u)]) ** 2 for u in positions]) / len(positions)

    assert check(cramer_von_mises) == (indicator is np.less_equal)


WRONG = [
    ("no_effect", lambda data: flmmar.linearity_test(data, rng=0).pvalue),
    ("no_effect", lambda data: flmmar.linearity_test(data, slope=0, rng=0)),
    ("stories", lambda: dict.fromkeys("ABCD", "bend")),
    ("stories", lambda: ["bend"]),
    ("retest", lambda data: flmmar.linearity_test(data, rng=0).pvalue),
    ("better_model", lambda data: flmmar.ImputedRegressor().fit(data.X, data.y)),
    ("supported", lambda: {"a", "c", "e"}),
    ("supported", lambda: {"c"}),
    ("supported", lambda: None),
]


@pytest.mark.parametrize("name, answer", WRONG)
def test_wrong_answers_get_a_hint(name, answer, capsys):
    answer.__name__ = name
    assert not check(answer) and capsys.readouterr().out.startswith("Not yet")


RIGHT = [
    ("no_effect", lambda data: flmmar.linearity_test(data, slope=0, rng=1).pvalue),
    ("supported", lambda: ["(C)", "e"]),
    ("supported", lambda: "c, e"),
]


@pytest.mark.parametrize("name, answer", RIGHT)
def test_right_answers_may_be_written_otherwise(name, answer):
    answer.__name__ = name
    assert check(answer)


@pytest.mark.filterwarnings("ignore::flmmar.DataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_each_laboratory_tells_its_story_whatever_the_students_seed(seed):
    results = [flmmar.linearity_test(laboratory(letter), rng=seed) for letter in "ABCD"]
    assert [result.pvalue <= 0.05 for result in results] == [True, True, False, True]
    codes = [[caution.code for caution in result.serious_cautions] for result in results]
    assert codes == [["replicates"], [], [], ["influential_curves"]]


@pytest.mark.parametrize("word", ["nonlinearity", "bend"])
def test_the_stories_are_accepted_in_the_words_of_either_edition(word):
    def stories():
        return {"A": "replicates", "B": word, "C": "nothing", "D": "outliers"}

    assert check(stories)


def test_the_explorer_shows_what_the_estimator_changes():
    rows = [_test_simulated_sample(60, 0.02, 0.25, name, 0)[2] for name in ("imputed", "ridge")]
    assert rows[0]["pvalue"] == rows[1]["pvalue"] and rows[0]["paper_pvalue"] != rows[1]["paper_pvalue"]
    assert rows[0]["error"] != rows[1]["error"] and all(0.08 < row["error"] < 0.2 for row in rows)  # the noise is 0.1
    assert all(f"{row['error']:.3f}" in _caption(row) and "with every estimator" in _caption(row) for row in rows)
