"""The views' reward: what a slot saves against the base policy, that is against action 0.

The base policy first plays a twin of each episode. Its costs serve as a control variate: they
depend on no action, and taking them off removes most of the scatter between days. Potential-based
shaping then brings later effects forward. The potential is the cost to come if each car followed
its twin, and made up its difference in energy evenly. So the return is the twin's J less J.
"""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import due_kwh, reach_kwh
from v2g_gym.kernel.costs import carbon_cost, linear_cost, meter_cost, site_slope
from v2g_gym.kernel.jit import Record, inline
from v2g_gym.kernel.state import State
from v2g_gym.learn.base_policy import steady_rate_kw
from v2g_gym.learn.state import EXPORT_SUM, LOAD, PRICE_SUM, Outlook, ViewState


@inline
def sum_prices(state: State, env: int, hindsight: np.ndarray) -> None:
    series, per_scale = state.series[env], 1 / state.episodes[env].price_scale
    for t in range(series.shape[1]):
        hindsight[PRICE_SUM, t + 1] = hindsight[PRICE_SUM, t] + series[st.PRICE, t] * per_scale
        export_price = series[st.EXPORT_PRICE, t] * per_scale
        hindsight[EXPORT_SUM, t + 1] = hindsight[EXPORT_SUM, t] + export_price


@inline
def open_account(state: State, view: ViewState, env: int, charger: int) -> None:
    """Before the slot is paid. It changes nothing unless the car is new."""
    account, slot = view.accounts[env, charger], state.episodes[env].slot
    if account.session != state.occupant[env, charger]:
        account.session, account.extra_kw = state.occupant[env, charger], 0.0
        account.cost_to_come = steady_cost(state, view, env, charger, slot)


@inline
def note_saving(state: State, view: ViewState, env: int, charger: int) -> None:
    """After the slot is paid."""
    account, slot = view.accounts[env, charger], state.episodes[env].slot
    after = steady_cost(state, view, env, charger, slot + 1)
    account.saving = account.cost_to_come - after - state.own_cost[env, charger]
    account.cost_to_come = after


@inline
def steady_cost(state: State, view: ViewState, env: int, charger: int, slot: int) -> float:
    """What a car's terms cost if it charges at a steady rate from `slot` on."""
    episode, slots, account = (
        state.episodes[env],
        state.series.shape[2],
        view.accounts[env, charger],
    )
    car, min_on_kw = state.cars[env, charger], state.sessions[env, account.session].min_on_kw
    account.end = end = min(car.departure, slots)
    if end == slot:
        return 0.0
    left, h, energy_kwh = end - slot, episode.slot_hours, state.energy_kwh[env, charger]
    need_kwh = due_kwh(car, car.departure, slots) - energy_kwh
    rate_kw = steady_rate_kw(car, need_kwh, left * h)
    lost_kwh = max(0.0, energy_kwh + need_kwh - reach_kwh(car, energy_kwh, left, h))
    # A rate below the charger's minimum is met by switching that on and off.
    mean_square = abs(rate_kw) * max(abs(rate_kw), min_on_kw)
    total = left * car.per_kw2 * mean_square + episode.rho * lost_kwh
    if car.per_price + car.per_discharged_kw > 0:
        hindsight = view.hindsight[env]
        price = (hindsight[PRICE_SUM, end] - hindsight[PRICE_SUM, slot]) / left
        export_price = (hindsight[EXPORT_SUM, end] - hindsight[EXPORT_SUM, slot]) / left
        total += left * linear_cost(car, rate_kw, price, export_price)
    if car.per_waiting_kwh > 0:  # Σ (stayed + k)·(gap − k·need/left) over the slots k to come
        stayed, gap_kwh, mean_k = slot - car.arrival, car.target_kwh - energy_kwh, (left - 1) / 2
        waiting = left * gap_kwh * (stayed + mean_k)
        waiting -= need_kwh * mean_k * (stayed + (2 * left - 1) / 3)
        total += car.per_waiting_kwh * max(0.0, waiting) / (car.departure - car.arrival)
    return total


@inline
def reward_slot(
    state: State, view: ViewState, outlook: Outlook, env: int, power_kw: np.ndarray
) -> float:
    """The reward of the slot that has just been paid, in the units of J.

    Each of `car_rewards` is a difference reward: what that car's own choice saved the site.
    """
    episode, accounts, car_rewards = state.episodes[env], view.accounts[env], view.car_rewards[env]
    slot, site, chargers = episode.slot, episode.site_costs, state.plugged[env, : episode.cars]
    saving = now_kw = later_kw = 0.0
    end, twin, load_kw = slot + 1, view.twin[env, slot], view.hindsight[env, LOAD]
    for charger in range(len(car_rewards)):
        car_rewards[charger] = 0.0
    for charger in chargers:
        account = accounts[charger]
        make_up_evenly(account, slot, power_kw[charger] - twin[charger].power_kw)
        car_rewards[charger] = account.saving - twin[charger].saving
        saving += car_rewards[charger]
        now_kw += account.now_kw
        later_kw += account.later_kw
        outlook.ending_kw[account.end - slot] += account.later_kw
        end = max(end, account.end)

    old_peak_kw, _ = find_peak(episode, load_kw)
    saving -= move_load(state, outlook, env, load_kw[:end], (now_kw, later_kw))
    peak_kw, peak_slot = find_peak(episode, load_kw)

    for charger in chargers:
        account, now = accounts[charger], outlook.slope_sum[1]
        later, slots_later = outlook.slope_sum[account.end - slot] - now, account.end - slot - 1
        added = now * account.now_kw + later * account.later_kw
        added -= site.per_kw2 * (account.now_kw**2 + slots_later * account.later_kw**2)
        if slot <= peak_slot < account.end:
            added += site.per_peak_kw * (account.now_kw if peak_slot == slot else account.later_kw)
        car_rewards[charger] -= added
    return saving - site.per_peak_kw * (peak_kw - old_peak_kw)


@inline
def make_up_evenly(account: Record, slot: int, more_kw: float) -> None:
    """A car has drawn so much more than its twin. Expect it to make that up in its later slots."""
    slots_later = account.end - slot - 1
    account.now_kw = more_kw - account.extra_kw
    account.later_kw = -account.now_kw / slots_later if slots_later else 0.0
    account.extra_kw += account.later_kw


@inline
def move_load(
    state: State, outlook: Outlook, env: int, load_kw: np.ndarray, changes_kw: tuple[float, float]
) -> float:
    """Change the expected load now and later, sum its slopes, and return what the change costs."""
    series, slot, site = state.series[env], state.episodes[env].slot, state.episodes[env].site_costs
    metered, cost, slope_sum = site.per_price + site.per_carbon > 0, 0.0, 0.0
    change_kw, later_kw = changes_kw
    for t in range(slot, len(load_kw)):
        old_kw = load_kw[t]
        new_kw = load_kw[t] = old_kw + change_kw
        cost += site.per_kw2 * change_kw * (new_kw + old_kw)
        if metered:
            prices, carbon = (series[st.PRICE, t], series[st.EXPORT_PRICE, t]), series[st.CARBON, t]
            cost += meter_cost(site, new_kw, *prices) - meter_cost(site, old_kw, *prices)
            cost += carbon_cost(site, new_kw, carbon) - carbon_cost(site, old_kw, carbon)
            slope_sum += site_slope(site, new_kw, prices[0], prices[1], carbon)
        else:
            slope_sum += 2 * site.per_kw2 * new_kw
        outlook.slope_sum[t + 1 - slot] = slope_sum
        later_kw -= outlook.ending_kw[t + 1 - slot]
        outlook.ending_kw[t + 1 - slot], change_kw = 0.0, later_kw
    return cost


@inline
def find_peak(episode: Record, load_kw: np.ndarray) -> tuple[float, int]:
    """The highest load that the site would pay for, and its slot; −1 for the previous peak."""
    peak_kw, peak_slot = episode.previous_peak_kw, -1
    if episode.site_costs.per_peak_kw > 0:
        for slot in range(len(load_kw) - 1):
            if load_kw[slot] > peak_kw:
                peak_kw, peak_slot = load_kw[slot], slot
    return peak_kw, peak_slot
