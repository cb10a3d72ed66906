"""What is measured of one policy in one episode."""

import numpy as np

from v2g_gym import Scenario
from v2g_gym.problem import due_kwh
from v2g_gym.simulate import stored_energy_kwh

SERVED_WITHIN_KWH = 0.01


def schedule_metrics(scenario: Scenario, power_kw: np.ndarray) -> dict[str, float]:
    """The physical outcome of an applied (T, N) schedule."""
    rows, h = scenario.rows, scenario.slot_hours
    energy_kwh = stored_energy_kwh(scenario, power_kw)
    last_slot = np.minimum(rows["departure"], scenario.slots) - 1
    owed_kwh = due_kwh(rows, scenario.slots)
    short_kwh = np.maximum(0, owed_kwh - energy_kwh[last_slot, rows["charger"]])
    charged_kwh, discharged_kwh = h * power_kw.clip(min=0).sum(1), -h * power_kw.clip(max=0).sum(1)
    cycles = 0.0
    for car in scenario.sessions:
        path_kwh = energy_kwh[car.arrival : car.departure, car.charger]
        cycles += np.abs(np.diff(path_kwh, prepend=car.initial_kwh)).sum() / (2 * car.capacity_kwh)
    metrics = {
        "cars": len(rows),
        "cars_served": np.count_nonzero(short_kwh <= SERVED_WITHIN_KWH),
        "requested_kwh": np.maximum(0, owed_kwh - rows["initial_kwh"]).sum(),
        "shortfall_kwh": short_kwh.sum(),
        "peak_load_kw": (scenario.base_load_kw + power_kw.sum(axis=1)).max(),
        "energy_bill": scenario.price @ charged_kwh - scenario.discharge_price @ discharged_kwh,
        "discharged_kwh": discharged_kwh.sum(),
        "equivalent_full_cycles": cycles,
    }
    return {name: float(value) + 0.0 for name, value in metrics.items()}
