"""The Lagrangian lower bound on J.

With the coupling constraints priced at the solver's duals, every power and every energy can be
minimised alone, in closed form. Weak duality makes the sum a bound for any prices, so it proves
a schedule optimal without trusting the solver.
"""

import numpy as np

from baselines.optimum.model import Model


def lower_bound(model: Model) -> float:
    cells, physics, scenario = model.cells, model.physics, model.cells.scenario
    slot_price, bound = model.congestion.shadow_prices()
    if cells.flattening:  # h·z² lies above its tangent
        z = np.asarray(model.z.value)
        slot_price = slot_price + 2 * cells.h * (scenario.base_load_kw + z)
        bound -= cells.h * z @ z
    per_kw = slot_price[cells.slot]
    if physics.feeders is not None:
        feeder_price, constant = physics.feeders.shadow_prices()
        per_kw = per_kw + physics.feeder_sums.T @ feeder_price
        bound += constant

    value = np.ravel(model.dynamics.dual_value)  # of a stored kWh
    per_charge_kw = per_kw + cells.per_kw - value * cells.charge_gain
    per_discharge_kw = per_kw + cells.per_export_kw - value * cells.discharge_gain
    per_kwh_before = -value
    if physics.taper is not None:
        dual = np.maximum(np.ravel(physics.taper.dual_value), 0)
        per_charge_kw[cells.tapered] += dual
        # The model's taper row holds a split cell's charging, but any other cell's whole power.
        per_discharge_kw[cells.tapered] += dual * ~np.isin(cells.tapered, cells.split)
        per_kwh_before[cells.tapered] += dual * cells.taper_kw_per_kwh
        bound -= (dual * cells.taper_kw_per_kwh) @ cells.max_kwh[cells.tapered]
    per_kwh = value + cells.previous.T @ per_kwh_before

    # A car either charges or discharges.
    bound += np.minimum(
        _parabola_minimum(cells.per_kw2, per_charge_kw, cells.max_kw),
        _parabola_minimum(cells.per_kw2, -per_discharge_kw, -cells.min_kw),
    ).sum()

    # The cost of an energy is piecewise linear, so it is least at a bound or a kink.
    due_kwh, per_short_kwh = cells.due_kwh[cells.session], np.zeros(cells.count)
    per_short_kwh[cells.last] = cells.per_short_kwh
    e = np.array([cells.min_kwh, cells.max_kwh, cells.target_kwh, due_kwh])
    costs = per_kwh * e + per_short_kwh * np.maximum(due_kwh - e, 0)
    costs += cells.per_waiting_kwh * np.maximum(cells.target_kwh - e, 0)
    return float(cells.constant + (bound + costs.min(axis=0).sum()))


def _parabola_minimum(a: np.ndarray, b: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least value of a·x² + b·x on 0 <= x <= high."""
    inside = (b < 0) & (-b < 2 * a * high)
    x = np.divide(-b, 2 * a, out=high * (b < 0), where=inside)
    return x * (a * x + b)
