"""Rounding the requests of chargers that have a minimum current or current steps.

If each car rounded alone, their errors would add up to a ripple in the site's load. So where that
load has a cost, each car passes its error on to the next, which is error diffusion.
"""

import numpy as np

from v2g_gym.kernel.battery import power_for_kw
from v2g_gym.kernel.jit import Record, inline, option
from v2g_gym.kernel.levels import level_above, nearest_level, whole_steps_kw
from v2g_gym.kernel.state import Scratch, State
from v2g_gym.learn.v1.state import ViewState

# The share of the error that a car makes up. The first sweep decides which cars are on, and the
# second adjusts those. These and the next were chosen on training episodes.
MADE_UP = (0.8, 1.0)
RELUCTANCE = 0.25  # of the minimum: under a demand charge, too much costs more than too little
_SLACK_KW, _IDLE_KW = 1e-6, 1e-3


@option("levels")
def round_requests(
    work: Scratch, state: State, view: ViewState, env: int, request_kw: np.ndarray
) -> None:
    """Move `work.request_kw`, and the same requests by charger, to the chargers' levels."""
    episode, error_kw = state.episodes[env], 0.0
    diffusing = episode.site_costs.per_kw2 + episode.site_costs.per_price > 0
    reluctance = RELUCTANCE * (episode.site_costs.per_peak_kw > 0)
    for sweep in range(2 if diffusing else 1):
        for k, charger in enumerate(state.plugged[env, : episode.cars]):
            car, levels = state.cars[env, charger], work.levels[k]
            levels.high_kw = work.high_kw[k]
            whole_kw = bound_need(levels, car, view.bases[env, charger], episode)
            wish_kw = power_kw = work.request_kw[k]
            if abs(wish_kw) > _IDLE_KW:
                power_kw += MADE_UP[sweep] * error_kw - (sweep == 0) * reluctance * levels.least_kw
                lowest_kw = levels.least_kw if sweep else 0.0
                power_kw = max(power_kw, lowest_kw) if wish_kw > 0 else min(power_kw, 0.0)
            power_kw = fit_need(levels, car, min(power_kw, max(wish_kw, whole_kw)), whole_kw)
            request_kw[charger] = work.request_kw[k] = power_kw
            error_kw += (wish_kw - power_kw) * diffusing


@inline
def bound_need(levels: Record, car: Record, base: Record, episode: Record) -> float:
    """Set the car's lowest level, and return the power that would complete its need.

    Both leave out a last level that is needed only in part, if it costs more than the shortfall.
    """
    whole_kw = power_for_kw(car, base.need_kwh, episode.slot_hours)
    last_kw = levels.least_kw if whole_kw < levels.least_kw else levels.step_kw
    forgone_kw = _SLACK_KW + last_kw * min(max(base.worth / episode.rho, 0.0), 0.5)
    floor_kw = base.low_kw - (forgone_kw if base.low_kw > 0 else _SLACK_KW)
    levels.low_kw = min(level_above(levels, floor_kw), levels.high_kw)
    return whole_kw - forgone_kw * (levels.step_kw > 0)


@inline
def fit_need(levels: Record, car: Record, power_kw: float, whole_kw: float) -> float:
    """The nearest level after which the charger can still give the rest of `whole_kw` exactly.

    With n more slots of charging, it can give between n times its minimum and its maximum. A rest
    in a gap between such ranges could only be met by overshooting the target.
    """
    near_kw, least_kw = nearest_level(levels, power_kw), levels.least_kw
    if near_kw <= 0 or least_kw == 0:
        return near_kw
    top_kw = whole_steps_kw(car.max_power_kw, levels.step_kw)
    whole_kw = -whole_steps_kw(-whole_kw, levels.step_kw)
    slots = np.floor((whole_kw - near_kw + _SLACK_KW) / least_kw)
    if slots < 0 or whole_kw - near_kw < slots * top_kw + _SLACK_KW:
        return near_kw
    more_kw, less_kw = whole_kw - slots * top_kw, whole_kw - (slots + 1) * least_kw
    can_rise = more_kw < levels.high_kw + _SLACK_KW
    can_fall = less_kw > max(least_kw, levels.low_kw) - _SLACK_KW
    if can_rise and (more_kw - power_kw < power_kw - less_kw or not can_fall):
        return more_kw
    return less_kw if can_fall else near_kw
