"""The kernel's projection for a flat list of cars, with gradients."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from v2g_gym.kernel.projection import find_shifts
from v2g_gym.model.feeder import feeder_tree


class Level(NamedTuple):
    """Limits on disjoint groups of cars: the sites of a batch, or feeders of one height."""

    group: Tensor  # (cars,)
    min_kw: Tensor  # (groups,)
    max_kw: Tensor  # (groups,)


def total_by(values: Tensor, group: Tensor, groups: int) -> Tensor:
    return values.new_zeros((groups, *values.shape[1:])).index_add_(0, group, values)


def clip(values: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """`clamp`, but at a bound the gradient always goes to that bound, even if the two are equal."""
    return high.where(values >= high, low.where(values <= low, values))


def project(request_kw: Tensor, low_kw: Tensor, high_kw: Tensor, levels: Sequence[Level]) -> Tensor:
    """`levels` run from the innermost feeders to the site."""
    for group, min_kw, max_kw in levels[:-1]:
        lowest_kw = total_by(low_kw.detach(), group, len(min_kw))
        highest_kw = total_by(high_kw.detach(), group, len(min_kw))
        bounds = low_kw, high_kw
        high_kw = _meet(request_kw, *bounds, group, max_kw, highest_kw > max_kw, high_kw)
        low_kw = _meet(request_kw, *bounds, group, min_kw, lowest_kw < min_kw, low_kw)
    group, min_kw, max_kw = levels[-1]
    power_kw = clip(request_kw, low_kw, high_kw)
    total_kw = total_by(power_kw.detach(), group, len(min_kw))
    goal_kw = total_kw.clamp(min_kw, max_kw)
    return _meet(request_kw, low_kw, high_kw, group, goal_kw, goal_kw != total_kw, power_kw)


def _meet(
    request_kw: Tensor,
    low_kw: Tensor,
    high_kw: Tensor,
    group: Tensor,
    goal_kw: Tensor,
    wanted: Tensor,
    otherwise_kw: Tensor,
) -> Tensor:
    """clip(request − λ, low, high) summing to the goal, in the groups that are `wanted`."""
    if not wanted.any():
        return otherwise_kw
    shift_kw = _shifts(request_kw, low_kw, high_kw, group, goal_kw.where(wanted, torch.inf))
    shifted_kw = request_kw - shift_kw[group]
    power_kw = clip(shifted_kw, low_kw, high_kw)
    if power_kw.requires_grad:
        # λ is a constant above. The free cars share any change of the sum, which is its gradient.
        free = ((low_kw < shifted_kw) & (shifted_kw < high_kw)).to(power_kw.dtype)
        total_kw = total_by(power_kw, group, len(goal_kw))
        sharers = total_by(free, group, len(goal_kw)).clamp(min=1)
        power_kw = power_kw - free * ((total_kw - total_kw.detach()) / sharers)[group]
    return power_kw.where(wanted[group], otherwise_kw)


def _shifts(request: Tensor, low: Tensor, high: Tensor, group: Tensor, goal: Tensor) -> Tensor:
    groups = group.cpu().numpy()
    order = np.argsort(groups, kind="stable")
    rows = [row.detach().cpu().numpy()[order].astype(np.float64) for row in (request, low, high)]
    ends = np.cumsum(np.bincount(groups, minlength=len(goal)))
    shifts, free = np.empty(len(goal)), np.empty(len(order), np.int64)
    find_shifts((free, *rows, free), ends, goal.cpu().numpy().astype(np.float64), shifts)
    return torch.from_numpy(shifts).to(request)


@lru_cache(maxsize=16)
def feeder_heights(feeders: tuple[tuple[int, ...], ...], chargers: int) -> list[np.ndarray]:
    """For each height, innermost first, each charger's feeder; len(feeders) for none."""
    parent, order, _ = feeder_tree(feeders, chargers)
    site, height = len(feeders), np.zeros(len(feeders) + 1, int)
    for feeder in order[:-1]:
        height[parent[feeder]] = max(height[parent[feeder]], height[feeder] + 1)
    levels = np.full((height[site], chargers), site)
    for feeder, members in enumerate(feeders):
        levels[height[feeder], list(members)] = feeder
    return list(levels)


def limit_levels(
    feeders: tuple[tuple[int, ...], ...],
    chargers: int,
    site: Tensor,
    charger: Tensor,
    site_kw: Tensor,
    feeder_kw: Tensor,
) -> list[Level]:
    """The levels of cars at (`site`, `charger`), from limits of shape (B, 2) and (B, G, 2)."""
    levels = []
    if feeders:
        unlimited = site_kw.new_tensor([-torch.inf, torch.inf]).expand(len(site_kw), 1, 2)
        limits_kw = torch.cat([feeder_kw, unlimited], dim=1).reshape(-1, 2).unbind(1)
        for feeder in feeder_heights(feeders, chargers):
            group = site * (len(feeders) + 1) + torch.as_tensor(feeder).to(site)[charger]
            levels.append(Level(group, *limits_kw))
    return [*levels, Level(site, *site_kw.unbind(1))]
