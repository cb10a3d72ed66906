"""How the plan sees feeders and the grid: the tightest as rows of its program, or as shares."""

import numpy as np

from agents.network.planner.forecast import GROUPS, over_cars
from agents.network.planner.kernel.tables import MOST_ROWS
from v2g_gym import Layout, View


def tightest_rows(
    layout: Layout, view: View, feeders: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The grid's limits, and perhaps the feeders', that charging could break.

    Returns weights by observation, stay and row; rooms by observation, row and slot; and how many
    rows count in each observation. The site's own row is first, and has no room here.
    """
    count, slots = len(view.hour), layout.forecast_slots
    weights, rooms = np.zeros((2 * layout.chargers, 0)), np.zeros((count, 0, slots))
    if not layout.grid and not feeders:
        return np.ones((count, layout.chargers + GROUPS, 1)), rooms, np.ones(count)
    if layout.grid:
        weights = layout.grid_weights
        rooms = layout.grid_room(view, slots) * layout.grid_kw_per_unit[:, None]
    if feeders:
        weights = np.hstack([weights, _members(layout).T.repeat(2, axis=0)])
        rooms = np.hstack([rooms, view.feeder_kw[:, :, 1].clip(max=1e30) * np.ones(slots)])
    # Cars to come are taken to spread over the vacant chargers, and to use half their power.
    usual_kw, vacant = over_cars(view, view.max_power_kw)[:, None], ~view.plugged + 0.01
    wanted_kw = (view.need_kwh / view.slot_hours[:, None]).clip(0, view.max_power_kw)
    wanted_kw = np.where(view.plugged, wanted_kw, usual_kw / 2)
    own = weights[2 * np.arange(layout.chargers) + view.three_phase]
    ahead = np.arange(slots) < view.deadline_slots.max(axis=1)[:, None, None]
    load = (wanted_kw[:, None] @ own)[:, 0] / rooms.min(2, where=ahead, initial=1e30).clip(1e-30)
    order = np.argsort(-load, axis=1)[:, : MOST_ROWS - 1]
    own = np.take_along_axis(own, order[:, None], axis=2)
    to_come = (vacant / vacant.sum(axis=1, keepdims=True))[:, None] @ own
    weights = np.insert(np.hstack([own, to_come.repeat(GROUPS, axis=1)]), 0, 1, axis=2)
    rows = 1 + (load > 1).sum(axis=1).clip(max=MOST_ROWS - 1)
    return weights, np.take_along_axis(rooms, order[..., None], axis=1), rows


def feeder_shares(
    layout: Layout, view: View, steady_kw: np.ndarray, low_kw: np.ndarray, high_kw: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Later power limits, within each car's share of its feeders. The needier get more."""
    member, claim_kw = _members(layout), steady_kw.clip(0, high_kw) + 0.2 * view.full_power_kw
    shown = np.minimum(view.deadline_slots.max(axis=1), layout.feeder_slots).clip(min=1)
    weight = (np.arange(layout.feeder_slots) < shown[:, None]) / shown[:, None]
    limits_kw = (view.feeder_kw.clip(-1e12, 1e12) * weight[:, None, None]).sum(axis=-1)
    bounds = []
    for limit_kw, own_kw in ((-limits_kw[..., 0], -low_kw), (limits_kw[..., 1], high_kw)):
        share = limit_kw.clip(min=0) / (claim_kw @ member.T).clip(min=1e-30)
        share[own_kw @ member.T <= limit_kw] = 1e30
        least = np.where(member > 0, share[..., None], 1e30).min(axis=1)
        bounds.append(np.minimum(own_kw, least * claim_kw))
    return -bounds[0], bounds[1]


def _members(layout: Layout) -> np.ndarray:
    member = np.zeros((len(layout.feeders), layout.chargers))
    for feeder, chargers in enumerate(layout.feeders):
        member[feeder, list(chargers)] = 1
    return member
