"""Pooling the seeds of a method in one task, and its tasks in one figure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from baselines.evaluation.intervals import ratio_interval, student_margin

SHIFT = 0.01  # keeps a gap near 0 from deciding the geometric mean


class Estimate(NamedTuple):
    """A gap, and how far its 95% interval reaches below and above for each of two reasons."""

    gap: float
    by_episodes: np.ndarray  # (2,)
    by_seeds: np.ndarray

    @property
    def interval(self) -> tuple[float, float]:
        below, above = np.hypot(self.by_episodes, self.by_seeds)
        return float(max(self.gap - below, min(self.gap, 0.0))), float(self.gap + above)


def pool_seeds(regrets: np.ndarray, uncontrolled: np.ndarray) -> Estimate:
    """The mean gap of (seeds, episodes) regrets, given uncontrolled charging's."""
    gaps = regrets.sum(axis=1) / uncontrolled.sum()
    gap, (low, high) = float(gaps.mean()), ratio_interval(regrets.mean(axis=0), uncontrolled)
    return Estimate(gap, np.array([gap - low, high - gap]), np.full(2, student_margin(gaps)))


def pool_tasks(estimates: Sequence[Estimate], sites: Sequence[str]) -> Estimate:
    """The shifted geometric mean, in which halving any one task's gap counts about the same.

    Errors add up where they may move together: those of one site's tasks, which share their
    days, and those of the seeds. The sites' errors are independent, and add in quadrature.
    """
    shifted = np.array([max(e.gap, 0.0) + SHIFT for e in estimates])[:, None]
    sign = np.array([-1, 1])

    def in_logs(margins: list[np.ndarray]) -> np.ndarray:
        ends = np.maximum(shifted + sign * np.array(margins), SHIFT)
        return np.abs(np.log(ends / shifted)) / len(estimates)

    by_episodes = in_logs([e.by_episodes for e in estimates])
    by_site = [by_episodes[np.array(sites) == site].sum(axis=0) for site in dict.fromkeys(sites)]
    margins = np.linalg.norm(by_site, axis=0), in_logs([e.by_seeds for e in estimates]).sum(axis=0)
    mean = float(np.exp(np.log(shifted).mean()))
    return Estimate(mean - SHIFT, *(mean * np.abs(np.expm1(sign * margin)) for margin in margins))
