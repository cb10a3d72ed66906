"""What is measured of one policy in one episode."""

from itertools import compress

import numpy as np

from v2g_gym import Scenario
from v2g_gym.engine.simulate import stored_energy_kwh
from v2g_gym.model.problem import due_kwh

SERVED_WITHIN_KWH = 0.01
NEGLIGIBLE_KW = 0.01  # above what float32 actions and solvers leave over


def measure(
    scenario: Scenario, power_kw: np.ndarray, requested_kw: np.ndarray, violation_kw: np.ndarray
) -> dict[str, float | None]:
    """All measures, from the (T, N) powers and how far each slot's requests broke shared limits."""
    h, plugged = scenario.slot_hours, scenario.by_charger(np.ones(len(scenario.sessions), bool))
    violation_kw = np.where(violation_kw > NEGLIGIBLE_KW, violation_kw, 0.0)
    return {
        **schedule_metrics(scenario, power_kw),
        **meter_metrics(scenario, power_kw.sum(axis=1)),
        "corrected_kwh": float(h * np.abs(requested_kw - power_kw)[plugged].sum()),
        "violation_share": float(np.mean(violation_kw > 0)),
        "violation_kwh": float(h * violation_kw.sum()),
        "worst_violation_kw": float(violation_kw.max()),
    }


def schedule_metrics(scenario: Scenario, power_kw: np.ndarray) -> dict[str, float]:
    """The physical outcome of an applied (T, N) schedule. A site's battery is no car here."""
    h, peak_load_kw = scenario.slot_hours, (scenario.base_load_kw + power_kw.sum(axis=1)).max()
    energy_kwh = stored_energy_kwh(scenario, power_kw)
    is_car = np.array([not s.stationary for s in scenario.sessions], bool)
    rows, power_kw = scenario.rows[is_car], power_kw.copy()
    for battery in compress(scenario.sessions, ~is_car):
        power_kw[battery.arrival : battery.departure, battery.charger] = 0.0
    last_slot = np.minimum(rows["departure"], scenario.slots) - 1
    owed_kwh = due_kwh(rows, scenario.slots)
    short_kwh = np.maximum(0, owed_kwh - energy_kwh[last_slot, rows["charger"]])
    charged_kwh, discharged_kwh = h * power_kw.clip(min=0).sum(1), -h * power_kw.clip(max=0).sum(1)
    # A charger with current steps cannot deliver less than one step for one slot.
    step_kwh = h * rows["step_kw"] * rows["charge_efficiency"]
    served = (short_kwh <= SERVED_WITHIN_KWH) | (short_kwh < step_kwh - 1e-9)
    cycles = starts = 0.0
    for car in compress(scenario.sessions, is_car):
        path_kwh = energy_kwh[car.arrival : car.departure, car.charger]
        cycles += np.abs(np.diff(path_kwh, prepend=car.initial_kwh)).sum() / (2 * car.capacity_kwh)
        charging = power_kw[car.arrival : car.departure, car.charger] > NEGLIGIBLE_KW
        starts += np.count_nonzero(np.diff(charging, prepend=0) == 1)
    metrics = {
        "cars": len(rows),
        "cars_served": np.count_nonzero(served),
        "requested_kwh": np.maximum(0, owed_kwh - rows["initial_kwh"]).sum(),
        "shortfall_kwh": short_kwh.sum(),
        "worst_shortfall_kwh": short_kwh.max(initial=0),
        "starts": starts,
        "peak_load_kw": peak_load_kw,
        "energy_bill": scenario.price @ charged_kwh - scenario.discharge_price @ discharged_kwh,
        "discharged_kwh": discharged_kwh.sum(),
        "equivalent_full_cycles": cycles,
    }
    return {name: float(value) + 0.0 for name, value in metrics.items()}


def meter_metrics(scenario: Scenario, total_kw: np.ndarray) -> dict[str, float | None]:
    """What the site's meter shows when the chargers draw `total_kw`; None where unknown."""
    h, grid_kw = scenario.slot_hours, scenario.base_load_kw + total_kw
    bought_kwh, sold_kwh = h * grid_kw.clip(min=0), -h * grid_kw.clip(max=0)
    new_peak_kw = max(0.0, grid_kw.max() - scenario.previous_peak_kw)
    bill = scenario.price @ bought_kwh - scenario.discharge_price @ sold_kwh
    pv_kw, intensity = scenario.pv_generation_kw, scenario.carbon_kg_per_kwh
    pv_kwh = np.zeros(scenario.slots) if pv_kw is None else h * pv_kw.clip(min=0)
    emissions_kg = 0.0 if intensity is None else (intensity * bought_kwh).sum()
    return {
        "meter_bill": float(bill + scenario.demand_charge * new_peak_kw),
        "pv_kwh": float(pv_kwh.sum()),
        # Whatever is sold counts as solar power first.
        "pv_used_kwh": float((pv_kwh - sold_kwh).clip(min=0).sum()),
        "emissions_kg": None if intensity is None else float(emissions_kg),
    }
