"""The reward: what a slot saves against the base policy, that is against action 0.

The base policy first plays a twin of each episode, whose costs are taken off as a control variate.
Potential-based shaping then brings later effects forward: a car pays at once for the change in its
*cost to come*, which is what its plan in hindsight costs more than its twin's would.
"""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import due_kwh
from v2g_gym.kernel.jit import Record, inline, option
from v2g_gym.kernel.state import Scratch, State
from v2g_gym.learn.reward import make_up_evenly
from v2g_gym.learn.state import LOAD
from v2g_gym.learn.v1 import state as rows
from v2g_gym.learn.v1.hindsight import SOFTNESS, Stay, plan_again
from v2g_gym.learn.v1.site_table import set_top, site_cost
from v2g_gym.learn.v1.state import LATER_PEAK, TWIN_COST, ViewState
from v2g_gym.learn.v1.valley import chance_there, is_unsure


@inline
def note_twin(
    state: State, view: ViewState, env: int, power_kw: np.ndarray, outcome: np.ndarray
) -> None:
    """Keep what the reward needs of the twin's slot that has just been paid."""
    slot, hindsight = state.episodes[env].slot, view.hindsight[env]
    hindsight[LOAD, slot] = state.series[env, st.BASE_LOAD, slot]
    hindsight[TWIN_COST, slot] = -outcome[st.REWARD] - outcome[st.PEAK]
    for charger in state.plugged[env, : state.episodes[env].cars]:
        twin = view.twin[env, slot, charger]
        twin.power_kw, twin.cost = power_kw[charger], state.own_cost[env, charger]
        twin.energy_kwh = state.energy_kwh[env, charger]
        hindsight[LOAD, slot] += power_kw[charger]


@inline
def find_later_peaks(hindsight: np.ndarray) -> None:
    """The twin's highest load from each slot on."""
    hindsight[LATER_PEAK, -1] = -np.inf
    for t in range(hindsight.shape[1] - 2, -1, -1):
        hindsight[LATER_PEAK, t] = max(hindsight[LATER_PEAK, t + 1], hindsight[LOAD, t])


@option("sites")
def open_accounts(
    view: ViewState, state: State, work: Scratch, env: int, request_kw: np.ndarray
) -> None:
    """After the projection, and before the slot is paid."""
    for k, charger in enumerate(state.plugged[env, : state.episodes[env].cars]):
        account, session = view.accounts[env, charger], state.occupant[env, charger]
        cut_kw = request_kw[charger] - work.request_kw[k]
        account.cut_kw = cut_kw * (abs(cut_kw) > 1e-9)
        if account.session != session:
            account.session = session
            account.end = min(state.cars[env, charger].departure, state.series.shape[2])
            account.cost_to_come = account.extra_kw = 0.0


@inline
def note_saving(
    state: State, view: ViewState, table: Record, env: int, charger: int, power_kw: float
) -> float:
    """Note what a car has saved in its own terms, and return the change in its cost to come.

    The saving counts the chance that it leaves now, and not whether it does.
    """
    episode, car = state.episodes[env], state.cars[env, charger]
    account = view.accounts[env, charger]
    slot, slots, twin = episode.slot, state.series.shape[2], view.twin[env, episode.slot, charger]
    survival, stays = view.survival[env, account.session], slot + 1 < account.end
    energy_kwh, staying = state.energy_kwh[env, charger], 1.0 * stays
    if slot + 1 < slots and is_unsure(survival):
        staying = chance_there(survival, slot - car.arrival, 1)
    wanted_kwh = car.target_kwh if slot + 1 < slots else due_kwh(car, car.departure, slots)
    lack_kwh = max(0.0, wanted_kwh - energy_kwh) - max(0.0, wanted_kwh - twin.energy_kwh)
    after, worth, lacks = 0.0, 0.0, energy_kwh < wanted_kwh
    if staying > 0:
        min_on_kw = state.sessions[env, account.session].min_on_kw
        stay = Stay(car, min_on_kw, survival, view.plans_kw[env, charger], view.sites[env])
        both_kwh = twin.energy_kwh, energy_kwh
        after, worth = plan_again(stay, episode, table, slot + 1, both_kwh, np.bool_(True))
        stayed = slot + 1 - car.arrival
        waiting = car.per_waiting_kwh * stayed / max(car.stated_departure - car.arrival, stayed + 1)
        after, worth = after + waiting * lack_kwh, worth + waiting * lacks
    cost = state.own_cost[env, charger] - twin.cost + (stays - staying) * episode.rho * lack_kwh
    worth = (1 - staying) * episode.rho * lacks + staying * worth
    account.gain = worth * episode.slot_hours * car.charge_efficiency - 2 * car.per_kw2 * power_kw
    account.gain -= car.per_price * view.sites[env, rows.PRICE, slot]
    before, account.cost_to_come = account.cost_to_come, after * stays
    account.saving = before - cost - staying * after
    return account.cost_to_come - before


@option("sites")
def reward_slot(
    view: ViewState,
    state: State,
    table: Record,
    env: int,
    power_kw: np.ndarray,
    peak_kw: float,
    outcome: np.ndarray,
) -> None:
    """Write the rewards of the slot that has just been paid. `peak_kw` is the peak before it."""
    episode, hindsight = state.episodes[env], view.hindsight[env]
    slot, per_peak_kw = episode.slot, episode.site_costs.per_peak_kw
    site, slots = view.sites[env], state.series.shape[2]
    if per_peak_kw > 0:
        set_top(episode, slot + 1, slots, view.car_kw[env], SOFTNESS, np.bool_(True), site)
    else:  # room that is left in this slot was free
        site[rows.TOP, slot] = site[rows.LIMIT, slot]
    saving = hindsight[TWIN_COST, slot] + (outcome[st.REWARD] + outcome[st.PEAK])
    for charger in state.plugged[env, : episode.cars]:
        saving -= note_saving(state, view, table, env, charger, power_kw[charger])
    # A new peak costs only what it adds to the one that the twin has still to come.
    higher_kw = max(episode.peak_kw, hindsight[LATER_PEAK, slot + 1])
    higher_kw -= max(peak_kw, hindsight[LATER_PEAK, slot])
    outcome[st.REWARD] = view.settings[0].reward_scale * (saving - per_peak_kw * higher_kw)
    reward_cars(state, view, env, power_kw)


@inline
def reward_cars(state: State, view: ViewState, env: int, power_kw: np.ndarray) -> None:
    """Each of `car_rewards` is a difference reward: what that car's own choice saved the site."""
    episode, accounts, car_rewards = state.episodes[env], view.accounts[env], view.car_rewards[env]
    slot, site, chargers = episode.slot, view.sites[env], state.plugged[env, : episode.cars]
    load_kw = state.series[env, st.BASE_LOAD, slot]
    car_rewards[:] = 0.0
    for charger in chargers:
        load_kw += power_kw[charger]
    whole = site_cost(episode, site, slot, load_kw)
    slope = (whole - site_cost(episode, site, slot, load_kw - 1e-3)) / 1e-3
    # Under a limit that binds, a car's kW is another's loss. The projection cuts a request by
    # its weight in that limit, so the limit's price follows from the others' cuts by least squares.
    gains = cuts = 0.0
    for charger in chargers:
        gains += accounts[charger].cut_kw * (accounts[charger].gain - slope)
        cuts += accounts[charger].cut_kw ** 2
    for charger in chargers:
        account = accounts[charger]
        more_kw = power_kw[charger] - view.twin[env, slot, charger].power_kw
        added = whole - site_cost(episode, site, slot, load_kw - more_kw)
        others = max(cuts - account.cut_kw**2, 1e-6 * cuts, 1e-30)
        price = (gains - account.cut_kw * (account.gain - slope)) / others
        added += more_kw * account.cut_kw * price
        car_rewards[charger] = account.saving - added
        if view.settings[0].site_terms:
            expect_load(account, slot, more_kw, view.hindsight[env, LOAD])


@inline
def expect_load(account: Record, slot: int, more_kw: float, load_kw: np.ndarray) -> None:
    """Update the load by which a user's terms of the site price the later slots."""
    make_up_evenly(account, slot, more_kw)
    load_kw[slot] += account.now_kw
    for t in range(slot + 1, account.end):
        load_kw[t] += account.later_kw
