"""The spaces of the learning views."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from v2g_gym.engine.batch import as_numbers
from v2g_gym.errors import check_choice, check_integer
from v2g_gym.learn.features import BOUND, CAR, SITE
from v2g_gym.model.layout import Layout

SITE_VALUES: tuple[str, ...] = SITE.names or ()
CAR_VALUES: tuple[str, ...] = CAR.names or ()
MAX_LEVELS = 1001


@dataclass(frozen=True)
class Posing:
    """How a view poses the problem.

    Args:
        control: one action for the "site", one for each "charger", or that of a single "car".
        levels: the number of evenly spaced actions from −1 to 1; None is continuous.

    Raises:
        InputError: either is invalid.
    """

    control: str = "site"
    levels: int | None = None

    def __post_init__(self) -> None:
        check_choice(self.control, ("site", "charger", "car"), "control")
        if self.levels is not None:
            object.__setattr__(self, "levels", check_integer(self.levels, "levels", 2, MAX_LEVELS))

    def width(self, chargers: int) -> int:
        """The number of actions, which is also that of observed blocks of `CAR_VALUES`."""
        return chargers if self.control == "charger" else 1

    def action_space(self, chargers: int) -> gym.Space:
        if self.levels is None:
            return gym.spaces.Box(-1.0, 1.0, (self.width(chargers),), np.float32)
        if self.control == "charger":
            return gym.spaces.MultiDiscrete([self.levels] * chargers)
        return gym.spaces.Discrete(self.levels)

    def read(self, action: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """An action of the given shape as float64 numbers, where 0 is the plan."""
        given = as_numbers(action, shape)
        if self.levels is None:
            return given
        if (given != np.rint(given).clip(0, self.levels - 1)).any():
            raise ValueError(f"the action must be whole numbers from 0 to {self.levels - 1}")
        return np.asarray(given / ((self.levels - 1) / 2) - 1)


class LearnSpace(gym.spaces.Box):
    """A view's observation space. A model keeps it, so `evaluate` knows what it was trained on.

    Args:
        layout: that of V2G-v0 with the same keywords.
        posing: the view.
    """

    def __init__(self, layout: Layout, posing: Posing) -> None:
        size = len(SITE_VALUES) + posing.width(layout.chargers) * len(CAR_VALUES)
        super().__init__(-BOUND, BOUND, (size,), np.float32)
        self.layout, self.posing = layout, posing


def by_car(observation: np.ndarray) -> np.ndarray:
    """Turn observations of `control="charger"` into those of the per-car view.

    Args:
        observation: one or a batch.

    Returns:
        A row for each charger, of shape (..., chargers, values): the site's, then its own.
    """
    site, cars = np.split(np.asarray(observation), [len(SITE_VALUES)], axis=-1)
    cars = cars.reshape(*cars.shape[:-1], -1, len(CAR_VALUES))
    site = np.broadcast_to(site[..., None, :], (*cars.shape[:-1], len(SITE_VALUES)))
    return np.concatenate([site, cars], axis=-1)
