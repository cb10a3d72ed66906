"""The power that an action requests. An action is a residual: a change to the base policy's."""

import math

import numpy as np

from v2g_gym.kernel.battery import full_power_kw, power_for_kw
from v2g_gym.kernel.jit import Record, inline, inner
from v2g_gym.kernel.state import State
from v2g_gym.learn.base_policy import action_gain
from v2g_gym.learn.v1.state import ViewState

FLAT_SHARE = 0.1  # of a car's full power: the width of a flat spot
# A bill is piecewise linear, so its best power is often exactly the base policy's, and a ripple
# around that only raises the peak. There, actions up to this size count as 0.
DEAD_ZONE = 0.2


@inner
def request_powers(
    state: State, view: ViewState, env: int, action: np.ndarray, request_kw: np.ndarray
) -> None:
    """Turn one action, or one for each charger, into the cars' requests."""
    episode, by_charger = state.episodes[env], view.settings[0].by_charger
    gain = action_gain(by_charger, len(request_kw), episode.cars)
    dead_zone = DEAD_ZONE * (episode.site_costs.per_price > 0)
    for charger in state.plugged[env, : episode.cars]:
        car, base = state.cars[env, charger], view.bases[env, charger]
        asked, power_kw = action[charger * by_charger], base.power_kw
        if abs(asked) > dead_zone:
            whole_kw = power_for_kw(car, base.need_kwh, episode.slot_hours)
            size = (min(abs(asked), 1.0) - dead_zone) / (1 - dead_zone)
            power_kw = move(base, math.copysign(size, asked), gain, full_power_kw(car), whole_kw)
        request_kw[charger] = min(max(power_kw, base.low_kw), base.high_kw)


@inline
def move(base: Record, asked: float, gain: float, full_kw: float, whole_kw: float) -> float:
    """Linear near the base power. The sixth power takes over late, to reach the range at ±1.

    The way has flat spots at 0 kW and at `whole_kw`, which completes the need. The best power is
    often exactly one of these two, and a learned action is never exact.
    """
    spots_kw, width_kw = (min(0.0, whole_kw), max(0.0, whole_kw)), FLAT_SHARE * max(full_kw, 1e-9)
    from_kw = stretch(base.power_kw, spots_kw, width_kw)
    range_kw = abs(
        stretch(base.high_kw if asked > 0 else base.low_kw, spots_kw, width_kw) - from_kw
    )
    to_kw = from_kw + gain * full_kw * asked
    to_kw += math.copysign(max(range_kw - gain * full_kw, 0.0) * asked**6, asked)
    for spot_kw in spots_kw:
        to_kw -= min(max(to_kw - spot_kw, 0.0), width_kw)
    return to_kw


@inline
def stretch(power_kw: float, spots_kw: tuple[float, float], width_kw: float) -> float:
    """A power on the scale that has the flat spots. One that is at a spot lies in its middle."""
    stretched_kw = power_kw
    for spot_kw in spots_kw:
        stretched_kw += width_kw * min(max(0.5 + 50 * (power_kw - spot_kw) / width_kw, 0.0), 1.0)
    return stretched_kw
