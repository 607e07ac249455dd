"""The plain way to run the test: a compiled triple loop with the library arccosine, and one refit per resample."""

import math

import numba
import numpy as np

from flmmar.core.curves.grids import Array, quadrature_weights
from flmmar.resampling.multipliers import mammen


@numba.njit
def triple_loop(scores: Array) -> Array:
    """Compute the angle matrix of distinct points, using its symmetry and nothing more."""
    n, dimension = scores.shape
    matrix = np.full((n, n), math.pi * (n + 1))
    for one in range(n):
        for other in range(one):
            total = 2 * math.pi
            for apex in range(n):
                if apex != one and apex != other:
                    dot = first = second = 0.0
                    for d in range(dimension):
                        u, v = scores[one, d] - scores[apex, d], scores[other, d] - scores[apex, d]
                        dot, first, second = dot + u * v, first + u * u, second + v * v
                    total += math.pi - math.acos(min(max(dot / math.sqrt(first * second), -1.0), 1.0))
            matrix[one, other] = matrix[other, one] = total
    return matrix


def plain_test(X: Array, y: Array, grid: Array) -> tuple[float, float]:
    """Return the statistic and the p-value, with 5 components and 1000 resamples."""
    left, values, _ = np.linalg.svd((X - X.mean(axis=0)) * np.sqrt(quadrature_weights(grid)), full_matrices=False)
    scores, rng = np.ascontiguousarray(left[:, :5] * values[:5]), np.random.default_rng(0)
    design, matrix = np.column_stack([np.ones(len(y)), scores]), triple_loop(scores)

    def residuals(response: Array) -> Array:
        return response - design @ np.linalg.lstsq(design, response)[0]

    own = residuals(y)
    resamples = (residuals(y - own + mammen(rng, y.shape) * own) for _ in range(1000))
    forms = np.array([e @ matrix @ e for e in (own, *resamples)])
    return forms[0] * math.pi**1.5 / math.gamma(2.5) / len(y) ** 2, float(np.mean(forms >= forms[0]))
