"""Further values of each car, for the options that need them. They compile only if used."""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import full_power_kw
from v2g_gym.kernel.forecast import expected_departure, grid_room_kw, site_unit_kw
from v2g_gym.kernel.jit import entry, inline, option
from v2g_gym.kernel.known import known_price_scale
from v2g_gym.kernel.state import State
from v2g_gym.learn.features import CAR_SIZE, SITE_SIZE, soft
from v2g_gym.learn.state import ViewState
from v2g_gym.learn.step import Tuples

GROUPS = {
    "steps": ("need", "least_on", "switch_on", "turn"),
    "grid": ("grid_margin_up", "grid_margin_down"),
    "costs": ("soc", "load", "price"),
    "drivers": ("need", "stayed", "stated_left"),
}
EXTRA_VALUES = tuple(dict.fromkeys(name for names in GROUPS.values() for name in names))


@entry
def observe_extras(
    arrays: Tuples, envs: np.ndarray, chosen: np.ndarray, margins_kw: np.ndarray, out: np.ndarray
) -> None:
    """Add the `chosen` of `EXTRA_VALUES` to each car's block. `margins_kw` is (2, N) to work in."""
    state, view = State(*arrays[0]), ViewState(*arrays[1])
    for env in envs:
        episode, bases, settings = state.episodes[env], view.bases[env], view.settings[0]
        slot, h, chargers = episode.slot, episode.slot_hours, state.plugged[env, : episode.cars]
        total_kw, weight = 0.0, 1.0 if settings.by_charger else 1 / max(episode.cars, 1)
        for charger in chargers:
            total_kw += bases[charger].power_kw
            margins_kw[0, charger] = margins_kw[1, charger] = 1e12  # no limit
        narrow_margins(state, env, bases, margins_kw)
        for charger in chargers:
            car, base = state.sessions[env, state.occupant[env, charger]], bases[charger]
            per_kw, on_kw = 1 / max(full_power_kw(car), 1e-9), max(car.min_on_kw, car.step_kw)
            uncovered_kw = total_kw - power_ahead_kw(state, env, bases, charger)
            values = (
                soft(4 * base.need_kwh * per_kw),
                soft(2 * on_kw * per_kw),
                soft(6 * (abs(base.power_kw) - on_kw / 2) * per_kw),
                soft(2 * (uncovered_kw - on_kw / 2) * per_kw),
                soft(margins_kw[0, charger] * per_kw),
                soft(margins_kw[1, charger] * per_kw),
                4 * state.energy_kwh[env, charger] / car.capacity_kwh - 2,
                soft((state.series[env, st.BASE_LOAD, slot] + total_kw) / site_unit_kw(state)),
                soft(2 * state.series[env, st.PRICE, slot] / known_price_scale(state, env)),
                soft((slot - car.arrival) * h / 2),
                soft((expected_departure(car, slot) - slot) * h),
            )
            first = SITE_SIZE + charger * settings.by_charger * settings.car_size + CAR_SIZE
            for k in range(len(chosen)):
                out[env, first + k] += weight * values[chosen[k]]


@inline
def power_ahead_kw(state: State, env: int, bases: np.ndarray, charger: int) -> float:
    """What the cars with a higher base power than this one would draw, if all were switched on."""
    ahead_kw, own_kw = 0.0, bases[charger].power_kw
    for other in state.plugged[env, : state.episodes[env].cars]:
        car, other_kw = state.sessions[env, state.occupant[env, other]], bases[other].power_kw
        if other_kw > 0 and (other_kw > own_kw or (other_kw == own_kw and other < charger)):
            ahead_kw += max(other_kw, car.min_on_kw, car.step_kw)
    return ahead_kw


@option("grid_max")
def narrow_margins(state: State, env: int, bases: np.ndarray, margins_kw: np.ndarray) -> None:
    """To how far each car alone could go above, and below, its base power within the grid."""
    slot, chargers = state.episodes[env].slot, state.plugged[env, : state.episodes[env].cars]
    for row in range(state.grid_weights.shape[1] if len(chargers) else 0):
        slack_kw = grid_room_kw(state, env, row, slot, state.series[env, st.BASE_LOAD, slot])
        for charger in chargers:
            weight = state.grid_weights[2 * charger + state.cars[env, charger].three_phase, row]
            slack_kw -= weight * bases[charger].power_kw
        for charger in chargers:
            weight = state.grid_weights[2 * charger + state.cars[env, charger].three_phase, row]
            if weight != 0:
                side = 0 if weight > 0 else 1
                margins_kw[side, charger] = min(margins_kw[side, charger], slack_kw / abs(weight))
