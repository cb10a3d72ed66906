"""What tells one learning view from another, and its spaces."""

from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from v2g_gym.engine.batch import as_numbers
from v2g_gym.errors import InputError, check_choice, check_integer, check_number, shown
from v2g_gym.learn.extras import EXTRA_VALUES, GROUPS
from v2g_gym.learn.features import BOUND, CAR, SITE
from v2g_gym.learn.v1 import features as features_1
from v2g_gym.model.layout import Layout
from v2g_gym.model.traces import TracedBox
from v2g_gym.moved import keep_old_names

SITE_VALUES: tuple[str, ...] = SITE.names or ()
CAR_VALUES: tuple[str, ...] = CAR.names or ()
MAX_LEVELS = 1001
BASES = ("valley", "steady")


@dataclass(frozen=True)
class ViewSpec:
    """A view's actions and observations. Saved models hold it, so new fields need defaults.

    Args:
        control: one action for the "site", one for each "charger", or that of a single "car".
        levels: the number of evenly spaced actions from −1 to 1; None is continuous.
        extras: the groups of further values that are observed of each car.
        hedge: the hours by which the base policy aims to finish before a stated departure.
        version: 0 or 1. Only version 0 has `extras` and `hedge`.
        base: the base policy of version 1, "valley" (the default) or "steady".

    Raises:
        InputError: a field is invalid.
    """

    control: str = "site"
    levels: int | None = None
    extras: tuple[str, ...] = ()
    hedge: float = 0.0
    version: int = 0
    base: str | None = None

    def __post_init__(self) -> None:
        check_choice(self.control, ("site", "charger", "car"), "control")
        if self.levels is not None:
            object.__setattr__(self, "levels", check_integer(self.levels, "levels", 2, MAX_LEVELS))
        if not isinstance(self.extras, list | tuple):
            raise InputError(f'extras must be a list like ["grid"], not {shown(self.extras)}')
        chosen = {check_choice(group, GROUPS, "extras") for group in self.extras}
        object.__setattr__(self, "extras", tuple(group for group in GROUPS if group in chosen))
        object.__setattr__(self, "hedge", check_number(self.hedge, "hedge", 0, 1e6))
        object.__setattr__(self, "version", check_integer(self.version, "version", 0, 1))
        if self.version == 0 and self.base is not None:
            raise InputError(
                'version 0 has only one base policy; add version=1, or use "V2GLearn-v1"'
            )
        if self.version == 1:
            object.__setattr__(self, "base", check_choice(self.base or "valley", BASES, "base"))
            if self.extras or self.hedge:
                raise InputError(
                    "version 1 observes every option and allows for early departures by itself; "
                    "leave out extras and hedge"
                )

    def __str__(self) -> str:
        options = [f"{name}={value}" for name, value in vars(self).items() if value][1:]
        return ", ".join([f"{self.control} view", *options])

    @property
    def keywords(self) -> dict[str, Any]:
        """Those with which V2GLearn-v0 plays a policy of this view; of a car's, see `by_car`."""
        return asdict(self) | {"control": "site" if self.control == "site" else "charger"}

    @property
    def site_values(self) -> tuple[str, ...]:
        """The names of the site's values, with which an observation begins."""
        return (features_1.SITE.names or ()) if self.version else SITE_VALUES

    @property
    def car_values(self) -> tuple[str, ...]:
        """The names in a car's block of the observation; in version 0, with the extras."""
        if self.version:
            return features_1.CAR.names or ()
        chosen = {name for group in self.extras for name in GROUPS[group]}
        return (*CAR_VALUES, *(name for name in EXTRA_VALUES if name in chosen))

    def site_size(self, layout: Layout) -> int:
        """The number of values before the cars'. Version 1 adds own series and past slots."""
        ahead = len(layout.own_series) * layout.forecast_slots
        series = ahead + len(past_values(layout)) * layout.past_slots
        return len(self.site_values) + self.version * series

    def by_car(self, observation: np.ndarray, chargers: int) -> np.ndarray:
        """As the function `by_car`, also for observations with own series or past slots."""
        site_size = np.shape(observation)[-1] - chargers * len(self.car_values)
        return _rows(observation, site_size, chargers)

    def width(self, chargers: int) -> int:
        """The number of actions, which is also that of observed blocks of `car_values`."""
        return chargers if self.control == "charger" else 1

    def action_space(self, chargers: int) -> gym.Space:
        if self.levels is None:
            return TracedBox(-1.0, 1.0, (self.width(chargers),), np.float32)
        if self.control == "charger":
            return gym.spaces.MultiDiscrete([self.levels] * chargers)
        return gym.spaces.Discrete(self.levels)

    def read(self, action: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """An action of the given shape as float64 numbers, where 0 is the base policy."""
        given = as_numbers(action, shape)
        if self.levels is None:
            return given
        if (given != np.rint(given).clip(0, self.levels - 1)).any():
            raise ValueError(f"the action must be whole numbers from 0 to {self.levels - 1}")
        return np.asarray(given / ((self.levels - 1) / 2) - 1)


def past_values(layout: Layout) -> tuple[str, ...]:
    """The series whose past version 1 shows: those that have a rule of `known=`, or else all."""
    return tuple(name for name in layout.past_values if name in layout.ruled) or layout.past_values


class HasView:
    view: ViewSpec
    posing = property(lambda self: self.view, doc="The released name of `view`.")


def renamed(attributes: dict[str, Any]) -> dict[str, Any]:
    """Pickled attributes under today's names."""
    names = {"posing": "view", "lesson": "view_state", "_seats": "_stays"}
    return {names.get(name, name): value for name, value in attributes.items()}


class LearnSpace(TracedBox, HasView):
    """A view's observation space. A model keeps it, so `evaluate` knows what it was trained on.

    Args:
        layout: that of V2G-v0 with the same keywords.
        posing: the view, which becomes the attribute `view`.
    """

    multi_agent = False  # an agent of `parallel_env` lives on from car to car

    def __init__(self, layout: Layout, posing: ViewSpec) -> None:
        self.layout, self.view = layout, posing
        size = self.view.width(layout.chargers) * len(self.view.car_values)
        size += self.view.site_size(layout)
        super().__init__(-BOUND, BOUND, (size,), np.float32)

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(renamed(state))


def by_car(observation: np.ndarray, chargers: int | None = None) -> np.ndarray:
    """Turn observations of `control="charger"` into those of the per-car view.

    Args:
        observation: one or a batch.
        chargers: their number, which is needed in version 1, or if the view has `extras`. With own
            series or `past_slots`, use `observation_space.view.by_car`.

    Returns:
        A row for each charger, of shape (..., chargers, values): the site's, then its own.
    """
    values = np.shape(observation)[-1] - len(SITE_VALUES)
    if chargers is None and values % len(CAR_VALUES):
        raise ValueError("these observations have extras; call by_car(observation, chargers)")
    return _rows(observation, len(SITE_VALUES), chargers or values // len(CAR_VALUES))


def _rows(observation: np.ndarray, site_size: int, chargers: int) -> np.ndarray:
    site, cars = np.split(np.asarray(observation), [site_size], axis=-1)
    cars = cars.reshape(*cars.shape[:-1], chargers, -1)
    site = np.broadcast_to(site[..., None, :], (*cars.shape[:-1], site_size))
    return np.concatenate([site, cars], axis=-1)


keep_old_names(__name__)
