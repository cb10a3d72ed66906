"""One moment of an episode, as text and pictures show it."""

from dataclasses import dataclass

import numpy as np

from v2g_gym.model.scenario import Scenario


@dataclass(frozen=True)
class Snapshot:
    scenario: Scenario
    total_kw: np.ndarray  # the chargers' sum in each slot so far
    power_kw: np.ndarray  # (N,) in the last slot
    soc: np.ndarray  # (N,) now, as a share of capacity; NaN where vacant
    target_soc: np.ndarray

    @property
    def title(self) -> str:
        scenario, slot = self.scenario, len(self.total_kw)
        in_use = ~np.isnan(self.soc[~battery_chargers(scenario)])
        minutes = round(60 * start_hour(scenario) + slot * scenario.slot_minutes)
        return (
            f"{minutes // 60 % 24:02}:{minutes % 60:02}, {slot} of {scenario.slots} slots done, "
            f"{in_use.sum()} of {len(in_use)} chargers in use"
        )


def battery_chargers(scenario: Scenario) -> np.ndarray:
    """For each charger, whether it holds the site's battery and never a car."""
    rows, chargers = scenario.rows, np.arange(scenario.chargers)
    stationary = rows["stationary"] != 0
    return np.isin(
        chargers, np.setdiff1d(rows["charger"][stationary], rows["charger"][~stationary])
    )


def start_hour(scenario: Scenario) -> float:
    return scenario.start.hour + scenario.start.minute / 60 if scenario.start else 0.0
