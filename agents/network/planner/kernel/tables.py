"""The arrays that the compiled planner reads and writes.

Time is in slots from now, energy in kW-slots at the meter, and costs are those of the general
form for one kW in one slot. A *block* is a run of slots, and a *cell* is one car in one block.
A car has one plan for as long as it stays, and each cell counts by the chance that it is there.
A *row* is a weighted sum of the cars' powers: the site's first, then those of feeders or the grid.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from v2g_gym.kernel import jit

RISK_HOURS = (1.0, 2.0, 4.0, 8.0)  # bins of the time until a car's stated departure
MOST_BLOCKS, MOST_ROWS = 64, 7

# Sums may be taken in any order, which lets the solver's loops run in SIMD.
inner = partial(jit.inner, fastmath=True)


def _record(*floats: str, **others: Any) -> np.dtype:
    return np.dtype((np.record, [*((name, np.float64) for name in floats), *others.items()]))


STAY = _record(
    *("start", "end"),  # an unused row does not end after it starts
    *("arrival", "departure"),  # these set the ramp of the priority terms
    "may_leave",  # early; a site's battery does not
    *("need", "target", "room", "spare"),
    "full_kw",
    "taper",  # the most of its room that a slot can fill; 0 for no such bound
    *("low_now_kw", "high_now_kw", "low_kw", "high_kw"),
    "lost_share",  # the energy to buy again, beyond itself, for each unit discharged
    *("per_price", "per_discharged_kw", "per_kw2", "per_waiting", "per_short"),
    # The results. Prices are in the site's `unit`.
    "power_kw",  # in this slot
    "feedback",  # the share of any further need that this slot would take
    "bound_dual",  # of its lowest (+) or highest (−) power
    "midway_kw",  # its mean power over the first half of the rest of its stay
    "cost_rise",  # the site's mean marginal cost in its stay, less the present one
)
SITE = _record(
    *("slot_hours", "hour", "horizon", "per_kw2", "per_peak_kw", "peak_kw"),
    "unit",  # about how much marginal costs differ within the plan
    "usual",  # the mean marginal cost
    "dearest",  # more than any energy is worth
    "full_kw",  # of all stays
    # The results: the planned peak, and the shadow price of the upper limit now and at its highest.
    *("peak_rise_kw", "congestion_now", "congestion"),
    leaving=(np.float64, (len(RISK_HOURS) + 1,)),  # early departures a slot, by `RISK_HOURS`
    **dict.fromkeys(("stays", "rows", "blocks", "totals", "cells", "hinges"), np.int64),
    tapers=np.int64,  # the number of the first such variable
)
# What `STAY.per_price` multiplies; the price at the meter, with its carbon; and three loads.
PRICES = ("price", "export_price", "meter_price", "meter_export_price")
SERIES = (*PRICES, "base_kw", "min_kw", "max_kw")
SLOT = _record(*SERIES)
BLOCK = _record(
    *SERIES,
    *("start", "end", "slots"),
    *("least_kw", "highest_base_kw"),
    *("marginal", "response", "share"),  # the solver's
)
CELL = _record(
    *("inverse", "feedback", "closed_loop"),  # Riccati's inverse curvature, gain, and 1 − gain
    *("with_flow", "with_gain"),  # covariances of its flow with those of the latest cell
    "taper",  # as a stay's, for the whole block
    weights=(np.float64, (MOST_ROWS,)),  # the first is the chance that its car is there
    block=np.int64,
    opens=np.int64,
)


class Work(NamedTuple):
    """One site's program.

    Its variables are each cell's energy (its *flow*); its car's gain by the cell's end; each row's
    total in each block; that total less the rise of the peak; that rise; and each cell's flow plus
    `taper` times the gain before it. Each has a linear and a quadratic cost. Every bound is a
    *hinge*, which costs price · max(0, sign · (bound − value)), so that a plan always exists.
    """

    blocks: np.ndarray  # one for each total
    cells: np.ndarray  # a car's are adjacent and in order of time; the first one `opens`
    variables: np.ndarray  # rows: value, linear and quadratic cost
    newton: np.ndarray  # rows: each variable's curvature, slope and step
    hinged: np.ndarray  # each hinge's variable
    hinges: np.ndarray  # rows: sign, bound, price, and the usual size of its variable
    iterate: np.ndarray  # rows: each hinge's slack, excess, and their duals
    direction: np.ndarray  # rows: the steps of the first three
    condensed: np.ndarray  # rows: what its barrier adds to curvature and slope; its residual
    coupling: np.ndarray  # (totals, totals)


def new_work(stays: int, rows: int) -> Work:
    cells, totals = stays * MOST_BLOCKS, rows * MOST_BLOCKS
    variables, hinges = 3 * cells + 2 * totals + 1, 8 * cells + 4 * totals + 1
    return Work(
        np.empty(totals, BLOCK),
        np.empty(cells, CELL),
        np.empty((3, variables)),
        np.empty((3, variables)),
        np.empty(hinges, np.uint32),
        np.empty((4, hinges)),
        np.empty((4, hinges)),
        np.empty((3, hinges)),
        np.empty((3, hinges)),
        np.empty((totals, totals)),
    )
