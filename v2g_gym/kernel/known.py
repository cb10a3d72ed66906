"""The true values that a policy knows in a slot, and the forecasts that it sees for the others.

Without `State.known`, each function gives the truth, and none of its code is compiled.
"""

import math

import numpy as np

from v2g_gym.kernel import state as st
from v2g_gym.kernel.jit import Record, inline, option
from v2g_gym.kernel.state import EXPORT_CAP, IMPORT_CAP, LOWER, UPPER, Known, State


@inline
def row_of(limits: np.ndarray, env: int) -> int:
    """The place of an episode's limits, in an array that has one row if all share them."""
    return min(env, len(limits) - 1)


@inline
def first_unknown_slot(episode: Record, rule: Record) -> int:
    slot = episode.slot + 1 + rule.ahead_slots
    if rule.published_hour >= 0:
        now = episode.week_hour + episode.slot * episode.slot_hours + 1e-9
        midnight = 24 * math.floor(now / 24)
        end = midnight + (48 if now - midnight >= rule.published_hour else 24)
        slot = max(slot, int((end - episode.week_hour) / episode.slot_hours + 1e-6))
    return slot


@option("known")
def has_rule(state: State, row: int) -> bool:
    return Known(*state.known).rules[row].ahead_slots != st.NO_RULE


def _true_value(state: State, env: int, row: int, slot: int) -> float:
    return state.series[env, row, slot]


@option("known", _true_value)
def known_value(state: State, env: int, row: int, slot: int) -> float:
    """The value of a row in a slot, as far as it is known now. Negative slots precede slot 0."""
    known, first_limit = Known(*state.known), state.series.shape[1]
    rule = known.rules[row]
    unknown = first_unknown_slot(state.episodes[env], rule)
    if slot >= unknown:
        if rule.period_slots == 0:
            return known.forecasts[env, row, slot]
        slot -= rule.period_slots * (1 + (slot - unknown) // rule.period_slots)
    if slot < 0:
        return known.past[env, row, slot]
    if row < first_limit:
        return state.series[env, row, slot]
    return state.limits_kw[row_of(state.limits_kw, env), row - first_limit, slot]


def _true_limits_kw(state: State, env: int, slot: int) -> tuple[float, float, float, float]:
    limits_kw = state.limits_kw[row_of(state.limits_kw, env), :, slot]
    return limits_kw[LOWER], limits_kw[UPPER], limits_kw[IMPORT_CAP], limits_kw[EXPORT_CAP]


@option("known", _true_limits_kw)
def known_limits_kw(state: State, env: int, slot: int) -> tuple[float, float, float, float]:
    """`known_value` for the rows of `State.limits_kw`."""
    first = state.series.shape[1]
    upper_kw = known_value(state, env, first + UPPER, slot)
    return (
        min(known_value(state, env, first + LOWER, slot), upper_kw),  # forecasts can cross
        upper_kw,
        known_value(state, env, first + IMPORT_CAP, slot),
        known_value(state, env, first + EXPORT_CAP, slot),
    )


def _same_slot(state: State, env: int, slot: int) -> int:
    return slot


@option("known", _same_slot)
def known_grid_slot(state: State, env: int, slot: int) -> int:
    """The slot whose grid limits are expected in `slot`: itself, or the last one that is known."""
    return min(slot, first_unknown_slot(state.episodes[env], Known(*state.known).rules[-1]) - 1)


def _true_price_scale(state: State, env: int) -> float:
    return state.episodes[env].price_scale


@option("known", _true_price_scale)
def known_price_scale(state: State, env: int) -> float:
    """The unit of observed prices. It is C̄, unless that would give unknown prices away."""
    return Known(*state.known).price_scale[env]


@inline
def scale_of_prices(lowest: float, highest: float) -> float:
    return highest if highest > 0 else -lowest if lowest < 0 else 1.0


@inline
def estimate_price_scale(state: State, env: int) -> float:
    """C̄ of the episode's prices within a day of now, each as it is known or forecast."""
    episode, lowest, highest = state.episodes[env], 0.0, 0.0
    if not has_rule(state, st.PRICE):
        return episode.price_scale
    span = max(math.ceil(24 / episode.slot_hours), state.options[0].forecast_slots)
    for slot in range(max(0, episode.slot - span), min(episode.slot + span, state.series.shape[2])):
        price = known_value(state, env, st.PRICE, slot)
        lowest, highest = min(lowest, price), max(highest, price)
    return scale_of_prices(lowest, highest)


@inline
def series_unit(state: State, env: int, row: int) -> float:
    """The unit in which a row is observed. It needs `State.known`."""
    return Known(*state.known).rules[row].unit or known_price_scale(state, env)
