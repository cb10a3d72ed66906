"""A 95% confidence interval for a ratio of sums, such as the gap."""

import numpy as np
from scipy.special import stdtrit

RESAMPLES = 2000
ROUGH_BELOW = 30  # independent units
_LONG_TAIL = 2.0  # the unseen unit, in multiples of the most extreme one seen


def ratio_interval(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """The interval of Σabove / Σbelow, from the values of independent units.

    A unit in which both are 0, such as a day without cars, says nothing about the ratio. With
    fewer than two other units, the interval is infinite.

    A good policy's regret comes mostly from rare bad days, which a sample often lacks, so a
    plain bootstrap flatters it. This is a Bayesian bootstrap with one more unit that stands for
    those days (after Gaffke's bound), and never narrower than Student's t interval.
    """
    kept = informative(np.abs(above) + np.abs(below))
    above, below = above[kept], below[kept]
    if len(above) < 2:
        return -np.inf, np.inf
    units, ratio = len(above), above.sum() / below.sum()
    residuals = above - ratio * below
    unseen = np.array([residuals.min(), residuals.max()])
    unseen[np.argmax(np.abs(unseen))] *= _LONG_TAIL

    rng, draws = np.random.default_rng(0), np.empty((RESAMPLES, 2))
    for part in np.array_split(draws, min(RESAMPLES, 1 + units // 1000)):  # to bound the memory
        weights, extra = np.hsplit(rng.exponential(size=(len(part), units + 1)), [units])
        total = weights @ np.abs(below)[:, None] + extra * np.abs(below).mean()
        part[:] = (weights @ residuals[:, None] + extra * unseen) / total
    draws *= np.abs(below).sum() / below.sum()  # 1 unless an optimum is inexact

    margin = student_margin(residuals) / below.mean()
    low = ratio + min(np.quantile(draws[:, 0], 0.025), -margin)
    return float(low), float(ratio + max(np.quantile(draws[:, 1], 0.975), margin))


def informative(values: np.ndarray) -> np.ndarray:
    """Which of the units' values are not 0, up to a solver's rounding."""
    return np.abs(values) > 1e-7 * np.abs(values).max()


def student_margin(values: np.ndarray) -> float:
    """Half the width of the 95% interval of their mean; 0 for a single value."""
    count = len(values)
    return float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5) if count > 1 else 0.0
