"""The plan in hindsight, by which the reward prices the rest of an episode.

Before an episode, all its cars fill the valleys with their arrivals and the true series known.
That comes near the optimum. After each slot, the cars present plan again from their new energy.
"""

from typing import NamedTuple

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import full_power_kw
from v2g_gym.kernel.episode import copy_session
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.known import row_of
from v2g_gym.kernel.problems import set_car_costs
from v2g_gym.kernel.state import State
from v2g_gym.learn.v1 import state as rows
from v2g_gym.learn.v1.base_policy import foresee_stay
from v2g_gym.learn.v1.site_table import (
    Softness,
    note_shadow_prices,
    price_site,
    replace_plan,
    set_top,
)
from v2g_gym.learn.v1.state import Tables, ViewState
from v2g_gym.learn.v1.valley import Task, fill_presence, fill_valleys, plan_cost

PASSES, PASSES_UNDER_A_LIMIT = 4, 12
SOFTNESS = Softness(peak_hours=0.3, limit_cars=2.0)


class Stay(NamedTuple):
    """What planning a session in hindsight needs."""

    car: Record
    min_on_kw: float
    survival: np.ndarray
    own_kw: np.ndarray  # its charger's last plan, for the whole episode
    site: np.ndarray


@inner
def plan_again(
    stay: Stay,
    episode: Record,
    table: Record,
    slot: int,
    energies_kwh: tuple[float, float],
    discharging: bool,
) -> tuple[float, float]:
    """Plan a car from `slot` on with the second energy.

    Return how much more its plan costs than one with the first energy, and the worth of a kWh.
    """
    car, min_on_kw, survival, own_kw, site = stay
    deadline, latest, due_kwh = foresee_stay(car, survival, slot, len(own_kw))
    more, worth, slots, compared = 0.0, 0.0, 0, energies_kwh[0] != energies_kwh[1]
    for k in range(1 - compared, 2):
        slots = fill_presence(car, episode, survival, slot, latest, table)
        share, energy_kwh = min(1.0, slots / deadline), energies_kwh[k]
        aim_kwh = energy_kwh + (due_kwh - energy_kwh) * share
        task = Task(
            slot, slots, energy_kwh, aim_kwh, episode.price_scale, 1.0, discharging, min_on_kw
        )
        worth, lack_cost = fill_valleys(car, episode, task, site, own_kw, table)
        if compared:
            more = (lack_cost + plan_cost(car, episode, task, site, table)) / share - more
    there = min(slots, car.departure - slot)
    for k in range(there):
        table.presence[k] = 1.0
    replace_plan(site[rows.LOAD, slot:], own_kw[slot:], table, there)
    return more, worth


@inline
def look_back(state: State, view: ViewState, tables: Tables, env: int) -> None:
    """Fill the site's table and the cars' plans for a whole episode that has just begun."""
    episode, site, series = state.episodes[env], view.sites[env], state.series[env]
    slots, limits_kw = series.shape[1], state.limits_kw[row_of(state.limits_kw, env)]
    for t in range(slots):
        site[rows.LOAD, t] = load_kw = series[st.BASE_LOAD, t]
        site[rows.PRICE, t], site[rows.BUY, t] = series[st.PRICE, t], series[st.CARBON, t]
        site[rows.EXPORT_PRICE, t] = series[st.EXPORT_PRICE, t]
        import_kw = max(load_kw, limits_kw[st.IMPORT_CAP, t])
        site[rows.LIMIT, t] = min(load_kw + limits_kw[st.UPPER, t], import_kw)
    price_site(episode.site_costs, episode.price_scale, slots, site)
    view.plans_kw[env] = 0.0
    view.car_kw[env] = 1e-9
    for session in range(episode.sessions):
        view.car_kw[env] += full_power_kw(state.sessions[env, session]) / episode.sessions
    car, running = tables.absent[0], episode.running_priority != 0
    for turn in range(PASSES_UNDER_A_LIMIT):
        set_top(episode, np.int64(0), slots, view.car_kw[env], SOFTNESS, turn > 0, site)
        for session in range(episode.sessions):
            row = state.sessions[env, session]
            copy_session(row, car)
            set_car_costs(episode.problem, car, row, episode.slot_hours, running)
            own_kw, energies_kwh = (
                view.plans_kw[env, row.charger],
                (row.initial_kwh, row.initial_kwh),
            )
            stay = Stay(car, row.min_on_kw, view.survival[env, session], own_kw, site)
            plan_again(stay, episode, tables.car[0], np.int64(car.arrival), energies_kwh, turn > 0)
        # A peak keeps its soft top, which gives a signal in every slot near it.
        binds = episode.site_costs.per_peak_kw == 0 and note_shadow_prices(site, slots)
        if turn + 1 >= PASSES and not binds:
            break
