"""Further values of each car, for the options that need them. They compile only if used."""

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.battery import full_power_kw
from v2g_gym.kernel.forecast import expected_departure, site_unit_kw
from v2g_gym.kernel.jit import Record, entry, inner
from v2g_gym.kernel.state import State
from v2g_gym.learn.features import CAR_SIZE, SITE_SIZE, soft
from v2g_gym.learn.step import ViewState

GROUPS = {
    "steps": ("need", "least_on", "switch_on", "turn"),
    "grid": ("grid_margin_up", "grid_margin_down"),
    "costs": ("soc", "load", "price"),
    "drivers": ("need", "stayed", "stated_left"),
}
EXTRA_VALUES = tuple(dict.fromkeys(name for names in GROUPS.values() for name in names))
MARGINS = st.record(three_phase=np.int64, up_kw=float, down_kw=float)
_NO_LIMIT_KW = 1e12


@entry
def observe_extras(
    arrays: tuple[tuple[np.ndarray, ...], ...],
    grid: tuple[np.ndarray, ...],
    margins: np.ndarray,
    envs: np.ndarray,
    chosen: np.ndarray,
    observation: np.ndarray,
) -> None:
    """Add the `chosen` of `EXTRA_VALUES` to each car's block. `margins` is working space."""
    state, view = State(*arrays[0]), ViewState(*arrays[1])
    by_charger = view.settings[0].by_charger
    for env in envs:
        episode, bases = state.episodes[env], view.bases[env]
        slot, h, total_kw = episode.slot, episode.slot_hours, 0.0
        if episode.cars == 0:
            continue
        find_grid_margins(state, env, grid, bases, margins)
        for charger in state.plugged[env, : episode.cars]:
            total_kw += bases[charger].power_kw
        for charger in state.plugged[env, : episode.cars]:
            car, own = state.sessions[env, state.occupant[env, charger]], bases[charger]
            per_kw, on_kw = 1 / max(full_power_kw(car), 1e-9), least_on_kw(car)
            values = (
                soft(4 * own.need_kwh * per_kw),
                soft(2 * on_kw * per_kw),
                soft(6 * (abs(own.power_kw) - on_kw / 2) * per_kw),
                soft(
                    2 * (total_kw - power_ahead_kw(state, env, bases, charger) - on_kw / 2) * per_kw
                ),
                soft(margins[charger].up_kw * per_kw),
                soft(margins[charger].down_kw * per_kw),
                4 * state.energy_kwh[env, charger] / car.capacity_kwh - 2,
                soft((state.series[env, st.BASE_LOAD, slot] + total_kw) / site_unit_kw(state)),
                soft(2 * state.series[env, st.PRICE, slot] / episode.price_scale),
                soft((slot - car.arrival) * h / 2),
                soft((expected_departure(car, slot) - slot) * h),
            )
            first = SITE_SIZE + charger * by_charger * (CAR_SIZE + len(chosen)) + CAR_SIZE
            for k in range(len(chosen)):
                observation[env, first + k] += values[chosen[k]] / (
                    1 if by_charger else episode.cars
                )


@inner
def least_on_kw(car: Record) -> float:
    return max(car.min_on_kw, car.step_kw)


@inner
def power_ahead_kw(state: State, env: int, bases: np.ndarray, charger: int) -> float:
    """What the cars with a higher base power than this one would draw, if all were switched on."""
    ahead_kw, own_kw = 0.0, bases[charger].power_kw
    for other in state.plugged[env, : state.episodes[env].cars]:
        other_kw = bases[other].power_kw
        if other_kw > 0 and (other_kw > own_kw or (other_kw == own_kw and other < charger)):
            ahead_kw += max(other_kw, least_on_kw(state.sessions[env, state.occupant[env, other]]))
    return ahead_kw


@inner
def find_grid_margins(
    state: State, env: int, grid: tuple[np.ndarray, ...], bases: np.ndarray, margins: np.ndarray
) -> None:
    """How far each car alone could go above, and below, its base power within all `GridRows`."""
    (weights, most, base_load_weight), episode = grid, state.episodes[env]
    chargers, base_kw = state.plugged[env, : episode.cars], state.series[env, st.BASE_LOAD]
    for charger in chargers:
        car, own = state.sessions[env, state.occupant[env, charger]], margins[charger]
        own.three_phase = car.phases == 3 or (
            car.phases == 0 and (car.max_power_kw > st.ONE_PHASE_KW or car.stationary != 0)
        )
        own.up_kw = own.down_kw = _NO_LIMIT_KW
    for row in range(len(most)):
        slack = max(0.0, most[row, episode.slot] - base_load_weight[row] * base_kw[episode.slot])
        for charger in chargers:
            slack -= weights[margins[charger].three_phase, row, charger] * bases[charger].power_kw
        for charger in chargers:
            own = margins[charger]
            weight = weights[own.three_phase, row, charger]
            if weight > 0:
                own.up_kw = min(own.up_kw, slack / weight)
            elif weight < 0:
                own.down_kw = min(own.down_kw, slack / -weight)
