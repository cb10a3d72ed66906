"""The plan in hindsight, by which the reward prices the rest of an episode.

Before an episode, all its cars fill the valleys with their arrivals and the true series known.
That comes near the optimum. After each slot, the cars present plan again from their new energy.
"""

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
from v2g_gym.learn.v1.site_table import Softness, price_site, replace_plan, set_top
from v2g_gym.learn.v1.state import Tables, ViewState
from v2g_gym.learn.v1.valley import Task, fill_presence, fill_valleys, plan_cost

PASSES = 4
PEAK_HOURS = 0.3


@inner
def plan_again(
    view: ViewState,
    episode: Record,
    table: Record,
    place: tuple[int, int, int],
    car: Record,
    slot: int,
    energies_kwh: tuple[float, float],
    discharging: bool,
) -> tuple[float, float]:
    """Plan a car from `slot` on with the second energy. `place` is its env, session and charger.

    Return how much more its plan costs than one with the first energy, and the worth of a kWh.
    """
    env, session, charger = place
    survival, site, own_kw = (
        view.survival[env, session],
        view.sites[env],
        view.plans_kw[env, charger],
    )
    deadline, latest, due_kwh = foresee_stay(car, survival, slot, len(own_kw))
    more, worth, slots, compared = 0.0, 0.0, 0, energies_kwh[0] != energies_kwh[1]
    for k in range(1 - compared, 2):
        slots = fill_presence(car, episode, survival, slot, latest, table)
        share, energy_kwh = min(1.0, slots / deadline), energies_kwh[k]
        aim_kwh = energy_kwh + (due_kwh - energy_kwh) * share
        task = Task(slot, slots, energy_kwh, aim_kwh, episode.price_scale, 1.0, discharging)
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
    slots, car, limits_kw = (
        series.shape[1],
        tables.absent[0],
        state.limits_kw[row_of(state.limits_kw, env)],
    )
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
    for turn in range(PASSES):
        set_top(
            episode,
            (np.int64(0), slots),
            Softness(view.car_kw[env], PEAK_HOURS, 1.0),
            turn > 0,
            site,
        )
        for session in range(episode.sessions):
            row = state.sessions[env, session]
            copy_session(row, car)
            set_car_costs(
                episode.problem, car, row, episode.slot_hours, episode.running_priority != 0
            )
            place, energies_kwh = (
                (env, session, np.int64(row.charger)),
                (row.initial_kwh, row.initial_kwh),
            )
            plan_again(
                view,
                episode,
                tables.car[0],
                place,
                car,
                np.int64(car.arrival),
                energies_kwh,
                turn > 0,
            )
