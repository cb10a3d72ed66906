"""What a source's episodes tell of its cars: a sample of them, and when they tend to leave."""

from typing import NamedTuple, Self

import numpy as np

from v2g_gym.engine.batch import Batch
from v2g_gym.sites.departures import MOST_LEARNED, DepartureLaw, LearnedLaw
from v2g_gym.sites.site_days import SiteSource
from v2g_gym.sites.source import Source


class Sample(NamedTuple):
    """The cars of many episodes, without the site's batteries."""

    cars: np.ndarray  # session rows
    episode: np.ndarray  # of each car
    week_hour: np.ndarray  # of each episode's slot 0

    @classmethod
    def draw(cls, source: Source) -> Self:
        """From some hundred episodes (fewer on a very large site), and always the same."""
        shape = source.shape
        episodes = int(np.clip(10_000_000 // (shape.chargers * shape.slots), 14, 1400))
        batch = Batch(episodes, source=source, forecast_slots=1, threads=1)
        batch.begin([0])
        sessions, drawn = batch.state.sessions, batch.state.episodes
        used = np.arange(shape.max_sessions) < drawn["sessions"][:, None]
        episode, index = np.nonzero(used & (sessions["stationary"] == 0))
        return cls(sessions[episode, index], episode, drawn["week_hour"].copy())


def departure_law(source: Source) -> DepartureLaw:
    """The distribution of departures: a generated site's own, or one learned from training days.

    Raises:
        InputError: the source is a single scenario.
    """
    h = source.shape.slot_minutes / 60
    if isinstance(source, SiteSource) and not source.site.recording:
        reliable = source.traffic.late_hours is None
        return DepartureLaw(h) if reliable else source.traffic.departure_law()
    cars, episode, week_hour = Sample.draw(source.training())
    if (cars["departure"] == cars["stated_departure"]).all():
        return DepartureLaw(h)
    # A recorded session is drawn many times, but is one piece of evidence.
    facts = [week_hour[episode], *(cars[k] for k in ("arrival", "departure", "stated_departure"))]
    kept = np.sort(np.unique(facts, axis=1, return_index=True)[1])[:MOST_LEARNED]
    return LearnedLaw(h, cars[kept], week_hour[episode[kept]])
