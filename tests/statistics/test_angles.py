"""The angle matrix against R, a literal loop and extended precision."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest

from flmmar import angle_matrix
from flmmar.statistics.pcvm import PCvM
from flmmar.support.runtime import as_worker

CASES = json.loads((Path(__file__).parents[1] / "reference" / "angle_matrix.json").read_text())


def literal(scores):
    """The paper's definition, term by term, with 60 digits."""
    with mpmath.workdps(60):
        points = [[mpmath.mpf(float(value)) for value in row] for row in scores]

        def term(one, other, apex):
            if one == other == apex:
                return 2 * mpmath.pi
            if one == other or apex in (one, other):
                return mpmath.pi
            u, v = ([a - b for a, b in zip(end, apex, strict=True)] for end in (one, other))
            cosine = mpmath.fdot(u, v) / mpmath.sqrt(mpmath.fdot(u, u) * mpmath.fdot(v, v))
            return mpmath.pi - mpmath.acos(max(-1, min(1, cosine)))

        return np.array([[float(sum(term(a, b, r) for r in points)) for a in points] for b in points])


def awkward(kind, n, dimension):
    rng = np.random.default_rng(dimension)
    points = rng.normal(size=(n, dimension))
    line = rng.normal(size=(n, 1)) * rng.normal(size=dimension)
    sizes = 10.0 ** rng.integers(-15, -2, size=(n, 1))
    return {
        "ties": rng.integers(3, size=(n, dimension)) * 1.0,
        "near ties": points[rng.integers(5, size=n)] + sizes * rng.normal(size=(n, dimension)),
        "collinear": line,
        "near collinear": line + sizes * points,
        "at the thin threshold": line + 2e-3 * points,
        "far from the origin": 1e8 + points,
        "many scales": points * 10.0 ** rng.integers(-100, 100, size=(n, 1)),
    }[kind]


KINDS = ["ties", "near ties", "collinear", "near collinear", "at the thin threshold", "far from the origin"]


@pytest.mark.parametrize("case", CASES, ids=["1 column", "2 columns", "5 columns"])
def test_agrees_with_r(case):
    scores = np.array(case["scores"])
    tolerance = 2e-7 if scores.shape[1] == 1 else 1e-10  # goffda's own rounding error in one column
    np.testing.assert_allclose(angle_matrix(scores), case["angle_matrix"], rtol=tolerance)
    np.testing.assert_allclose(PCvM(scores)(np.array([case["residuals"]])), case["pcvm"], rtol=10 * tolerance)


@pytest.mark.parametrize("dimension", [1, 2, 3, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_the_literal_loop(kind, dimension):
    scores = awkward(kind, 17, dimension)
    np.testing.assert_allclose(angle_matrix(scores), literal(scores), rtol=1e-9)


@pytest.mark.parametrize("kind", [*KINDS, "many scales"])
def test_stays_accurate_across_blocks_and_threads(kind):
    scores = awkward(kind, 270, 4)
    matrix, wide = angle_matrix(scores), scores.astype(np.longdouble)
    for row in (scores[:, 0].argmin(), 100, 269):
        u, v = wide[row] - wide, wide[:, None] - wide
        u_size, v_size = np.sqrt((u**2).sum(-1)), np.sqrt((v**2).sum(-1))
        u, v = u / np.where(u_size, u_size, 1)[:, None], v / np.where(v_size, v_size, 1)[..., None]
        terms = 2 * np.arctan2(np.sqrt(((u + v) ** 2).sum(-1)), np.sqrt(((u - v) ** 2).sum(-1)))
        ties = (u_size == 0) * 1 + (v_size == 0)
        np.testing.assert_allclose(matrix[row], np.where(ties, ties * np.pi, terms).sum(1), rtol=1e-9)
    with as_worker():
        np.testing.assert_array_equal(angle_matrix(scores), matrix)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_a_long_run_shows_progress_and_can_be_interrupted(monkeypatch):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setenv("FLMMAR_PROGRESS", "1")
    code = (
        "import signal, numpy, flmmar; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "flmmar.angle_matrix(numpy.random.default_rng(0).normal(size=(6000, 3))); print('finished')"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        assert b"angle matrix" in child.stderr.read(30)
        child.send_signal(signal.SIGINT)
        output, errors = child.communicate()
    assert b"KeyboardInterrupt" in errors and not output
