"""Dropping the linear limits that others imply."""

from typing import Any

import numpy as np
from scipy.optimize import linprog


def needed_rows(rows: np.ndarray, most: np.ndarray, bounds: Any = (None, None)) -> np.ndarray:
    """Which of the limits rows·x ≤ most it takes to keep them all, for x within `bounds`."""
    needed = np.ones(len(rows), bool)
    for row in reversed(range(len(rows))):
        loosened = most + (np.arange(len(rows)) == row)
        highest = linprog(-rows[row], rows[needed], loosened[needed], bounds=bounds)
        needed[row] = not highest.success or -highest.fun > most[row] + 1e-9
    return needed
