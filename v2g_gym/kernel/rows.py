"""All limits of one slot as rows of weights: the grid's, then the feeders' and the site's.

Only grids and charger steps need them in this form. Every row is scaled to a largest weight of 1,
so that its load is in kW.
"""

from typing import NamedTuple

import numpy as np

from v2g_gym.kernel.jit import inline, inner, option
from v2g_gym.kernel.projection import Sums
from v2g_gym.kernel.state import Scratch, private


class Rows(NamedTuple):
    """Working space of one thread, for R grid rows and L rows in all."""

    weights: np.ndarray  # as `State.grid_weights`
    kind: np.ndarray  # (N,) each car's place in `weights`
    spans: np.ndarray  # (L − R, 2) the first and end of the cars in each sum
    load_kw: np.ndarray  # (L,)
    min_kw: np.ndarray  # (L,)
    max_kw: np.ndarray  # (L,)
    ahead_kw: np.ndarray  # (R,) the mean room in the slots to come, for the guard
    slack_kw: float  # a limit that is missed by less counts as kept


def new_rows(weights: np.ndarray, feeders: int, slack_kw: float) -> Rows:
    grid, kind = weights.shape[1], private(len(weights) // 2, np.int64)
    spans = private(2 * (feeders + 1), np.int64).reshape(-1, 2)
    load_kw, min_kw, max_kw = (private(grid + feeders + 1, float) for _ in range(3))
    min_kw[:] = -np.inf
    return Rows(weights, kind, spans, load_kw, min_kw, max_kw, private(grid, float), slack_kw)


@inner
def list_sums(rows: Rows, cars_before: np.ndarray, cars: int, sums: Sums) -> None:
    grid, site = rows.weights.shape[1], len(sums.spans)
    for k in range(site):
        feeder, first, end = sums.spans[k, 0], sums.spans[k, 1], sums.spans[k, 2]
        rows.spans[k, 0], rows.spans[k, 1] = cars_before[first], cars_before[end]
        rows.min_kw[grid + k] = sums.feeder_kw[feeder, 0]
        rows.max_kw[grid + k] = sums.feeder_kw[feeder, 1]
    rows.spans[site, 1] = cars
    rows.min_kw[grid + site], rows.max_kw[grid + site] = sums.min_kw, sums.max_kw


@inline
def weight(rows: Rows, row: int, car: int) -> float:
    k = row - rows.weights.shape[1]
    if k < 0:
        return rows.weights[rows.kind[car], row]
    return 1.0 if rows.spans[k, 0] <= car < rows.spans[k, 1] else 0.0


@inline
def add_to_grid(rows: Rows, car: int, power_kw: float) -> None:
    weights, load_kw = rows.weights[rows.kind[car]], rows.load_kw
    if power_kw != 0:
        for row in range(len(weights)):
            load_kw[row] += power_kw * weights[row]


@inline
def add_move(rows: Rows, car: int, move_kw: float) -> None:
    add_to_grid(rows, car, move_kw)
    for row in range(rows.weights.shape[1], len(rows.load_kw)):
        rows.load_kw[row] += move_kw * weight(rows, row, car)


@inline
def beyond_kw(rows: Rows, row: int, load_kw: float) -> float:
    """How far a load lies above (+) or below (−) what a row allows."""
    return load_kw - min(max(load_kw, rows.min_kw[row]), rows.max_kw[row])


@inline
def fits(rows: Rows, car: int, move_kw: float) -> bool:
    """Whether a change of a car's power takes no row beyond its limits, or further beyond."""
    for row in range(len(rows.load_kw) - 1, -1, -1):
        added_kw = move_kw * weight(rows, row, car)
        excess_kw = beyond_kw(rows, row, rows.load_kw[row] + added_kw)
        if abs(excess_kw) > rows.slack_kw and excess_kw * added_kw > 0:
            return False
    return True


@inner
def most_broken(rows: Rows, power_kw: np.ndarray, cars: int) -> tuple[int, float]:
    """Add up the loads of these powers. Return the row they lie furthest beyond, and how far."""
    grid, worst, worst_kw = rows.weights.shape[1], 0, 0.0
    rows.load_kw.fill(0.0)
    for car in range(cars if grid else 0):
        add_to_grid(rows, car, power_kw[car])
    for k in range(len(rows.spans)):
        for car in range(rows.spans[k, 0], rows.spans[k, 1]):
            rows.load_kw[grid + k] += power_kw[car]
    for row in range(len(rows.load_kw)):
        excess_kw = beyond_kw(rows, row, rows.load_kw[row])
        if abs(excess_kw) > abs(worst_kw):
            worst, worst_kw = row, excess_kw
    return worst, worst_kw


@option("grid")
def grid_excess_kw(work: Scratch, cars: int) -> float:
    """By how much the clipped requests break the grid row that they break most."""
    rows, excess_kw = Rows(*work.rows), 0.0
    rows.load_kw.fill(0.0)
    for car in range(cars):
        add_to_grid(rows, car, min(max(work.request_kw[car], work.low_kw[car]), work.high_kw[car]))
    for row in range(rows.weights.shape[1]):
        excess_kw = max(excess_kw, rows.load_kw[row] - rows.max_kw[row])
    return excess_kw
