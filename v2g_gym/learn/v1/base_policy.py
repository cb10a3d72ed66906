"""The base policy, which action 0 follows.

The cars fill the valleys one after the other, least laxity first. Those that have not had their
turn count at their steady rates. The policy reads only what is observed, and expects no more cars.
"""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import (
    deferrable_kwh,
    due_kwh,
    full_power_kw,
    power_for_kw,
    power_interval,
)
from v2g_gym.kernel.forecast import expected_departure, foresee, site_limits_kw
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.known import known_price_scale
from v2g_gym.kernel.levels import whole_steps_kw
from v2g_gym.kernel.state import State
from v2g_gym.learn.base_policy import steady_rate_kw
from v2g_gym.learn.v1 import state as rows
from v2g_gym.learn.v1.site_table import (
    Softness,
    note_shadow_prices,
    price_site,
    replace_plan,
    set_top,
)
from v2g_gym.learn.v1.state import Tables, ViewState
from v2g_gym.learn.v1.valley import Task, count_above, fill_presence, fill_valleys, is_unsure

OUTLOOK_HOURS = 6  # the observation looks so far ahead, however short the stays are
LIKELY_PRESENCE = 0.9  # a car's deadline is the last slot in which it is so likely to be there
# These two were chosen on training episodes. The second holds, for each pass, the share of the cars
# after it that a car expects to move as it does.
SOFTNESS = Softness(peak_hours=0.5, limit_cars=6.0)
FOLLOWERS = (0.8, 0.2, 0.2)


@inner
def foresee_stay(
    car: Record, survival: np.ndarray, slot: int, slots: int
) -> tuple[int, int, float]:
    """The slots until a car's deadline and until it has left for certain, and the energy due."""
    deadline = latest = expected_departure(car, slot) - slot
    if is_unsure(survival):
        ahead = survival[slot - car.arrival :]
        deadline, latest = count_above(ahead, LIKELY_PRESENCE), count_above(ahead, 0.0)
    due = due_kwh(car, slot + deadline, slots)
    return min(deadline, slots - slot), min(latest, slots - slot), due


@inline
def size_up(state: State, view: ViewState, env: int, charger: int) -> None:
    """Note what a car needs by when, and the range of its actions."""
    episode, car, base = state.episodes[env], state.cars[env, charger], view.bases[env, charger]
    session = state.sessions[env, state.occupant[env, charger]]
    slot, slots, h = episode.slot, state.series.shape[2], episode.slot_hours
    survival = view.survival[env, state.occupant[env, charger]]
    energy_kwh = state.energy_kwh[env, charger]
    base.deadline_slots, base.latest_slots, due = foresee_stay(car, survival, slot, slots)
    base.need_kwh = due - energy_kwh
    stated = expected_departure(car, slot)
    stated_kwh = due_kwh(car, stated, slots) - energy_kwh
    base.steady_kw = steady_rate_kw(car, stated_kwh, (min(stated, slots) - slot) * h)

    top_kw = whole_steps_kw(car.max_power_kw, session.step_kw)
    busy_slots = power_for_kw(car, max(base.need_kwh, 0.0), h) / max(top_kw, 1e-9)
    base.laxity_slots = base.deadline_slots - busy_slots
    later_kwh = deferrable_kwh(car, top_kw, car.capacity_kwh - due, base.latest_slots - 1, h)
    floor_kw = power_for_kw(car, base.need_kwh - later_kwh, h)
    low_kw, base.high_kw = power_interval(car, energy_kwh, h)
    base.low_kw = min(max(floor_kw, low_kw), base.high_kw)


@inline
def sort_by_laxity(bases: np.ndarray, chargers: np.ndarray, tables: Tables) -> None:
    """A counting sort by whole slots, which also gives each car's rank."""
    counts, last = tables.counts, len(tables.counts) - 2
    for k in range(len(counts)):
        counts[k] = 0
    for charger in chargers:
        counts[int(min(max(bases[charger].laxity_slots, 0), last)) + 1] += 1
    for k in range(last + 1):
        counts[k + 1] += counts[k]
    for charger in chargers:
        place = int(min(max(bases[charger].laxity_slots, 0), last))
        bases[charger].rank = (counts[place] + counts[place + 1]) / (2 * len(chargers))
    for charger in chargers:
        place = int(min(max(bases[charger].laxity_slots, 0), last))
        tables.order[counts[place]] = charger
        counts[place] += 1


@inner
def run_base_policy(state: State, view: ViewState, tables: Tables, env: int) -> int:
    """Fill `view.bases`, and leave the planned load in the site's table. Return the slots seen."""
    episode, bases, site = state.episodes[env], view.bases[env], tables.site
    chargers, car_kw = state.plugged[env, : episode.cars], 1e-9
    window = int(OUTLOOK_HOURS / episode.slot_hours + 0.5)
    for charger in chargers:
        size_up(state, view, env, charger)
        window = max(window, bases[charger].latest_slots)
        car_kw += full_power_kw(state.cars[env, charger]) / episode.cars
    window = foresee(state, env, np.int64(st.BASE_LOAD), window, site[rows.LOAD])
    foresee(state, env, np.int64(st.PRICE), window, site[rows.PRICE])
    foresee(state, env, np.int64(st.EXPORT_PRICE), window, site[rows.EXPORT_PRICE])
    foresee(state, env, np.int64(st.CARBON), window, site[rows.BUY])
    price_site(episode.site_costs, known_price_scale(state, env), window, site)
    for k in range(window):
        load_kw = site[rows.LOAD, k]
        site[rows.LIMIT, k] = load_kw + site_limits_kw(state, env, episode.slot + k, load_kw)[1]
    sort_by_laxity(bases, chargers, tables)
    for charger in chargers:
        base, own_kw = bases[charger], tables.plans_kw[charger]
        car, hours = state.cars[env, charger], base.deadline_slots * episode.slot_hours
        steady_kw = steady_rate_kw(car, base.need_kwh, hours)
        for k in range(min(base.latest_slots, window)):
            own_kw[k] = steady_kw * (k < base.deadline_slots)
            site[rows.LOAD, k] += own_kw[k]

    # Under a demand charge the first pass finds the peak, and only the later ones may discharge.
    has_peak = episode.site_costs.per_peak_kw > 0
    for turn in range(len(FOLLOWERS)):
        set_top(episode, np.int64(0), window, car_kw, SOFTNESS, turn > 0, site)
        for place, charger in enumerate(tables.order[: episode.cars]):
            crowd = 1 + FOLLOWERS[turn] * (episode.cars - 1 - place)
            plan_car(state, view, tables, env, charger, window, crowd, turn > 0 or not has_peak)
        if not note_shadow_prices(site, window) and not has_peak:
            break
    for charger in chargers:
        base = bases[charger]
        wish_kw = base.steady_kw if view.settings[0].steady else base.valley_kw
        base.power_kw = min(max(wish_kw, base.low_kw), base.high_kw)
    return window


@inline
def plan_car(
    state: State,
    view: ViewState,
    tables: Tables,
    env: int,
    charger: int,
    window: int,
    crowd: float,
    discharging: bool,
) -> None:
    """Give a car its turn. Of a stay beyond the forecast, it plans the visible share."""
    episode, car, base = state.episodes[env], state.cars[env, charger], view.bases[env, charger]
    site, table, own_kw = tables.site, tables.car[0], tables.plans_kw[charger]
    session = state.occupant[env, charger]
    energy_kwh, visible = state.energy_kwh[env, charger], min(base.latest_slots, window)
    slots = fill_presence(car, episode, view.survival[env, session], episode.slot, visible, table)
    due = energy_kwh + base.need_kwh * min(1.0, slots / base.deadline_slots)
    first, price_scale = int(np.int64(0)), known_price_scale(state, env)
    min_on_kw = state.sessions[env, session].min_on_kw
    task = Task(first, slots, energy_kwh, due, price_scale, crowd, discharging, min_on_kw)
    base.worth, _ = fill_valleys(car, episode, task, site, own_kw, table)
    base.valley_kw = table.plan_kw[0]
    base.gain = base.worth * episode.slot_hours * car.charge_efficiency - table.charge[0]
    base.gain += table.spread[0] * (table.others_kw[0] < 0)
    replace_plan(site[rows.LOAD], own_kw, table, slots)
