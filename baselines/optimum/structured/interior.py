"""Mehrotra's predictor-corrector method, as in Nocedal and Wright, Numerical Optimization, 16.6:

    minimise  Σ linear·x + square·x²   subject to   A·x = b,   low ≤ x ≤ high.

With the slacks s = x − low and t = high − x, their duals z and w, and the duals y of A·x = b, each
iteration takes a Newton step towards

    linear + 2·square·x − Aᵀ·y − z + w = 0,   A·x = b,   s·z = t·w = μ,

while μ falls to 0. Eliminating dz, dw and dx leaves the normal equations of `normal.py`, with the
weights 1/(2·square + z/s + w/t).
"""

from typing import NamedTuple

import numpy as np

from baselines.optimum.structured.normal import Matrix, NormalEquations, vectorised
from v2g_gym.kernel.jit import inline

MAX_ITERATIONS = 80
GAP = 5e-10  # of the cost; well within what the proof allows
_INFEASIBILITY = 1e-10  # of that at the start
_RESIDUAL = 1e-4  # of A·x = b, beyond which rounding has spoilt the result
_HIGHEST_DUAL = 1e7  # times the cost's steepest slope; beyond it, rounding can hide the gap
_TO_BOUNDARY = 0.999
_LEEWAY = 1e-12  # on each bound, so that a fixed variable has an interior too
_PROXIMAL = 1e-5  # of the cost; caps the weights of variables that lie inside their bounds


class Program(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    linear: np.ndarray
    square: np.ndarray
    b: np.ndarray
    matrix: Matrix
    row_hub: np.ndarray  # these two as in `NormalEquations`
    first_hub: np.ndarray


def minimise(program: Program) -> tuple[np.ndarray, np.ndarray] | None:
    """The optimal x and y, or None if the method does not converge."""
    low, linear, square = program.low - _LEEWAY, program.linear, program.square
    normal = NormalEquations(program.matrix, program.row_hub, program.first_hub)
    b = normal.residual(program.b, low)  # so that A·s = b
    y, dy = np.zeros((2, len(b)))
    s, t, z, w, error, dx, dz, dw, weight = np.zeros((9, len(low)))
    point, step = (s, t, z, w, error), (dx, dz, dw)  # `error` is the first equation's left side

    # Start in the middle of the bounds, with duals that leave no error.
    s[:] = t[:] = (program.high + _LEEWAY - low) / 2
    slope = linear + 2 * square * (low + s)
    mu = (np.abs(slope) * s).mean() + 1
    z[:], w[:] = np.maximum(slope, 0) + mu / s, np.maximum(-slope, 0) + mu / s
    infeasibility, size, per_width = 1.0, 1.0, _PROXIMAL / (2 * s.sum() + 1)

    for _ in range(MAX_ITERATIONS):
        proximal = size * per_width
        products, gap, cost = _begin_predictor(point, low, linear, square, proximal, weight, dx)
        size = 1 + abs(cost)
        if not products < np.inf:
            break
        if gap <= GAP * size and infeasibility <= _INFEASIBILITY:
            feasible = np.abs(normal.residual(b, s)).max() <= _RESIDUAL
            moderate = np.abs(y).max() <= _HIGHEST_DUAL * (1 + np.abs(slope).max())
            return (low + s, y) if feasible and moderate else None
        normal.factor(weight)

        # The predictor aims at μ = 0. How far it gets decides the corrector's μ.
        normal.correct(b, s, weight, dx, dy)
        remaining = max(0.0, 1 + _predicted_change(point, dx) / products)
        _begin_corrector(point, step, weight, remaining**3 * products / (2 * len(s)))
        normal.correct(b, s, weight, dx, dy)
        primal, dual = _finish_corrector(point, step)

        _move(point, step, square, proximal, _TO_BOUNDARY * primal, _TO_BOUNDARY * dual)
        y += _TO_BOUNDARY * dual * dy
        infeasibility *= 1 - _TO_BOUNDARY * primal
    return None


@vectorised
def _begin_predictor(
    point: tuple,
    low: np.ndarray,
    linear: np.ndarray,
    square: np.ndarray,
    proximal: float,
    weight: np.ndarray,
    dx: np.ndarray,
) -> tuple[float, float, float]:
    """Set the weights, and dx as if A·x = b did not bind.

    Returns Σ s·z + t·w, the most that the Lagrangian can still fall, and the cost.
    """
    s, t, z, w, error = point
    products = gap = cost = 0.0
    for j in range(len(s)):
        curvature, both = 2 * square[j] + proximal / (s[j] + t[j]), s[j] * t[j]
        slope, x = error[j] + z[j] - w[j], low[j] + s[j]
        products += s[j] * z[j] + t[j] * w[j]
        gap += min(max(slope * s[j], -slope * t[j]), slope * slope / (4 * square[j] + 1e-100))
        cost += x * (linear[j] + square[j] * x)
        weight[j] = both / (curvature * both + z[j] * t[j] + w[j] * s[j])
        dx[j] = -weight[j] * slope
    return products, gap, cost


@vectorised
def _predicted_change(point: tuple, dx: np.ndarray) -> float:
    """The change of Σ s·z + t·w over the longest primal and dual step that keep them positive."""
    s, t, z, w, _ = point
    over_primal = over_dual = _rank(1.0)
    by_primal = by_dual = by_both = 0.0
    for j in range(len(s)):
        of_s, of_t = dx[j] / s[j], -dx[j] / t[j]
        dz, dw = -z[j] * (1 + of_s), -w[j] * (1 + of_t)
        over_primal = max(over_primal, _rank(max(-of_s, -of_t)))
        over_dual = max(over_dual, _rank(1 + max(of_s, of_t)))
        by_primal += dx[j] * (z[j] - w[j])
        by_dual += s[j] * dz + t[j] * dw
        by_both += dx[j] * (dz - dw)
    primal, dual = 1 / _ranked(over_primal), 1 / _ranked(over_dual)
    return primal * by_primal + dual * by_dual + primal * dual * by_both


@vectorised
def _begin_corrector(point: tuple, step: tuple, weight: np.ndarray, mu: float) -> None:
    """Aim at μ, minus the predictor's second-order terms dx·dz and −dx·dw.

    Sets dx as if A·x = b did not bind, and dz and dw as if dx were 0.
    """
    s, t, z, w, error = point
    dx, dz, dw = step
    for j in range(len(s)):
        per_s, per_t = 1 / s[j], 1 / t[j]
        of_z = (mu + dx[j] * z[j] * (1 + dx[j] * per_s)) * per_s - z[j]
        of_w = (mu - dx[j] * w[j] * (1 - dx[j] * per_t)) * per_t - w[j]
        dx[j], dz[j], dw[j] = weight[j] * (of_z - of_w - error[j]), of_z, of_w


@vectorised
def _finish_corrector(point: tuple, step: tuple) -> tuple[float, float]:
    """Add what dx does to dz and dw. Returns the longest primal and dual step, at most 1."""
    s, t, z, w, _ = point
    dx, dz, dw = step
    over_primal = over_dual = _rank(1.0)
    for j in range(len(s)):
        of_s, of_t = dx[j] / s[j], -dx[j] / t[j]
        of_z, of_w = dz[j] / z[j] - of_s, dw[j] / w[j] - of_t
        dz[j], dw[j] = of_z * z[j], of_w * w[j]
        over_primal = max(over_primal, _rank(max(-of_s, -of_t)))
        over_dual = max(over_dual, _rank(max(-of_z, -of_w)))
    return 1 / _ranked(over_primal), 1 / _ranked(over_dual)


@vectorised
def _move(
    point: tuple, step: tuple, square: np.ndarray, proximal: float, primal: float, dual: float
) -> None:
    s, t, z, w, error = point
    dx, dz, dw = step
    for j in range(len(s)):
        curvature = (primal - dual) * 2 * square[j] - dual * proximal / (s[j] + t[j])
        error[j] = (1 - dual) * error[j] + curvature * dx[j]
        s[j] += primal * dx[j]
        t[j] -= primal * dx[j]
    for j in range(len(s)):
        z[j] += dual * dz[j]
        w[j] += dual * dw[j]


@inline
def _rank(value: float) -> np.int64:
    """Its bits, which order positive floats. Numba vectorises a maximum only over integers."""
    return np.float64(value).view(np.int64)


@inline
def _ranked(rank: np.int64) -> float:
    return np.int64(rank).view(np.float64)
