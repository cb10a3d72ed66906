"""Playing a whole schedule through the kernel."""

from dataclasses import dataclass

import numpy as np

from v2g_gym.engine.batch import Batch
from v2g_gym.errors import InputError
from v2g_gym.model.scenario import Scenario
from v2g_gym.sites.source import FixedSource


@dataclass(frozen=True)
class Playback:
    """What became of a schedule.

    Attributes:
        power_kw: the (slots, chargers) power that was applied.
        terms: J, term by term.
        limit_excess_kw: by how much the limits were missed in each slot.
    """

    power_kw: np.ndarray
    terms: dict[str, float]
    limit_excess_kw: np.ndarray

    @property
    def cost(self) -> float:
        """J."""
        return sum(self.terms.values())


def simulate(scenario: Scenario, power_kw: np.ndarray) -> Playback:
    """What the environment does when a whole schedule is requested.

    Args:
        scenario: the episode.
        power_kw: the requested power, of shape (slots, chargers).

    Raises:
        InputError: the schedule has another shape.
    """
    shape = scenario.slots, scenario.chargers
    if np.shape(power_kw) != shape:
        raise InputError(f"the schedule must have shape {shape}, not {np.shape(power_kw)}")
    batch = Batch(source=FixedSource(scenario), action_units="kw", forecast_slots=1)
    batch.begin([0])
    applied_kw, outcomes = np.empty(shape), []
    for slot, request_kw in enumerate(power_kw):
        step = batch.step(batch.read_action(request_kw, shape[1:]))
        applied_kw[slot] = step.power_kw[0]
        outcomes.append(step.outcome[:, 0])
    columns = {name: np.array(outcomes)[:, row] for name, row in batch.info_rows.items()}
    terms = {name: float(columns[name].sum()) for name in scenario.terms}
    return Playback(applied_kw, terms, columns["limit_excess_kw"])


def stored_energy_kwh(scenario: Scenario, power_kw: np.ndarray) -> np.ndarray:
    """The energy of each battery at the end of each slot; NaN where a charger is vacant.

    Args:
        scenario: the episode.
        power_kw: the applied power, of shape (slots, chargers).
    """
    energy_kwh = np.full(power_kw.shape, np.nan)
    for car in scenario.sessions:
        stay = slice(car.arrival, car.departure), car.charger
        u = power_kw[stay]
        gained_kw = np.where(u > 0, u * car.charge_efficiency, u / car.discharge_efficiency)
        energy_kwh[stay] = car.initial_kwh + scenario.slot_hours * gained_kw.cumsum()
    return energy_kwh
