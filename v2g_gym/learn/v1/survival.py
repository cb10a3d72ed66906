"""The chance that each car is still there, which version 1 takes from the departure law."""

import logging
from weakref import WeakKeyDictionary

import numpy as np

from v2g_gym.engine.sample import departure_law
from v2g_gym.kernel.state import State
from v2g_gym.sites.departures import DepartureLaw
from v2g_gym.sites.source import FixedSource, Source

_log = logging.getLogger("v2g_gym")
_laws: WeakKeyDictionary[Source, DepartureLaw | None] = WeakKeyDictionary()


def law_of(source: Source) -> DepartureLaw | None:
    """The departure law of a source's drivers, or None if they are taken at their word."""
    if source not in _laws:
        law = None if isinstance(source, FixedSource) else departure_law(source)
        _laws[source] = None if type(law) is DepartureLaw else law
        rows = source.fixed.rows if isinstance(source, FixedSource) else None
        if rows is not None and (rows["departure"] != rows["stated_departure"]).any():
            _log.warning(
                "one scenario does not show how its drivers err, so the view trusts them; make "
                "the env from their site, and give the scenario to reset(options=...)"
            )
    return _laws[source]


def fill_survival(law: DepartureLaw, state: State, envs: np.ndarray, survival: np.ndarray) -> None:
    """For the sessions that have just been drawn into `envs`. A row is read when its car comes."""
    used = np.arange(survival.shape[1]) < state.episodes["sessions"][envs, None]
    place, session = np.nonzero(used)
    env = envs[place]
    cars = state.sessions[env, session]
    chances = law.survival(cars, state.episodes["week_hour"][env])[:, : survival.shape[2]]
    survival[env, session] = chances * (cars["stationary"] == 0)[:, None]
