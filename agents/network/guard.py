"""The last step of a decision: powers that the chargers can be set to, and that strand no car."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from agents.network.frame import Frame
from baselines.reach import power_for_kw, power_interval_kw
from v2g_gym import View
from v2g_gym.engine.guard import guarded
from v2g_gym.model.charger import least_on_kw, level_above_kw, level_below_kw

ROUNDING = 1e-4  # of a car's full power


def in_numpy(view: View) -> View:
    fields: dict[str, Any] = {k: v.detach().cpu().numpy() for k, v in vars(view).items()}
    return View(**{k: v if v.dtype == bool else v.astype(np.float64) for k, v in fields.items()})


def guard(frame: Frame, view: View, request_kw: Tensor) -> tuple[Tensor, Tensor]:
    """The guard's power and floor for each car.

    The guard counts on charging alone. Where that cannot serve all cars, a plan that has one
    battery feed another delivers more, and stands.
    """
    asked_kw = frame.by_charger(request_kw.detach()).cpu().numpy().astype(np.float64)
    if frame.layout.discrete:
        asked_kw = _in_steps(view, asked_kw)
    power_kw, least_kw = guarded(frame.layout, view, asked_kw)
    limit_kw, rounding_kw = view.site_max_kw[:, 0], ROUNDING * view.full_power_kw.sum(axis=1)
    no_slack = least_kw.clip(min=0).sum(axis=1) > limit_kw - rounding_kw
    feeds = (no_slack & (asked_kw.clip(min=0).sum(axis=1) > limit_kw + rounding_kw))[:, None]
    power_kw = np.where(feeds & (not frame.layout.discrete), asked_kw, power_kw)
    both = np.stack([power_kw[view.plugged], np.minimum(least_kw, power_kw)[view.plugged]])
    safe_kw, guard_kw = torch.from_numpy(both).to(request_kw)
    return safe_kw, guard_kw


def _in_steps(view: View, power_kw: np.ndarray) -> np.ndarray:
    """Round by largest remainder, which keeps the site's total. Later plans make up the errors."""
    h, sign, size_kw = view.slot_hours[:, None], np.sign(power_kw), np.abs(power_kw)
    low_kw, high_kw = power_interval_kw(view, h)
    levels_kw = sign * [level_below_kw(view, size_kw), level_above_kw(view, size_kw)]
    under_kw, over_kw = np.sort(levels_kw.clip(low_kw, high_kw), axis=0)
    rest_kw, gap_kw = power_kw - under_kw, over_kw - under_kw
    order = np.argsort(-rest_kw / gap_kw.clip(min=1e-30), axis=1)
    ordered_kw = np.take_along_axis(gap_kw, order, axis=1)
    fits = ordered_kw.cumsum(axis=1) - ordered_kw / 2 < rest_kw.sum(axis=1, keepdims=True)
    rounds_up = np.take_along_axis(fits, order.argsort(axis=1), axis=1)
    chosen_kw = np.choose(rounds_up, [under_kw, over_kw])

    # A last bit under the minimum could only be met by overshooting: take it now, or leave more.
    need_kw, least_kw = power_for_kw(view, view.need_kwh, h), least_on_kw(view)
    all_kw, most_kw = level_above_kw(view, np.stack([need_kw, need_kw - least_kw]))
    last_kw = need_kw - chosen_kw
    awkward = (chosen_kw > 0) & (last_kw > 0) & (last_kw < (1 - ROUNDING) * least_kw)
    return np.where(awkward, np.where(all_kw <= high_kw, all_kw, most_kw), chosen_kw)
