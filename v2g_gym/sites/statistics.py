"""Summary statistics of a site's days, to compare generated with recorded ones."""

from typing import Any

import numpy as np

from v2g_gym.batch import Batch
from v2g_gym.kernel.state import BASE_LOAD, PRICE


def site_statistics(episodes: int = 2000, **env_keywords: Any) -> dict[str, float]:
    """Of so many generated episodes, or of each day of a recorded site once."""
    source = Batch(**env_keywords).source
    batch = Batch(len(source.days) or episodes, source=source, action_units="kw", forecast_slots=1)
    observation, envs = batch.new_observation(), np.arange(batch.envs)
    for env in envs:
        options = {"day": env} if source.days else None
        batch.reset(envs[env : env + 1], [np.random.default_rng(env)], observation, options)
    state, h = batch.state, source.shape.slot_minutes / 60
    used = np.arange(source.shape.max_sessions) < state.episodes["sessions"][:, None]
    arrived = used & (state.sessions["arrival"] > 0)
    cars, arrivals = state.sessions[arrived], arrived.sum(axis=1)
    weekend = state.episodes["week_hour"] >= 5 * 24
    price, load_kw = state.series[:, PRICE], state.series[:, BASE_LOAD]
    stay_hours = (cars["departure"] - cars["arrival"]) * h
    energy_kwh = cars["target_kwh"] - cars["initial_kwh"]
    return {
        "arrivals a weekday": arrivals[~weekend].mean(),
        "arrivals a weekend day": arrivals[weekend].mean(),
        "arrivals, s.d. between days": arrivals.std(),
        "arrival, mean hours into the episode": cars["arrival"].mean() * h,
        "stay, mean hours": stay_hours.mean(),
        "stay, s.d. hours": stay_hours.std(),
        "energy, mean kWh": energy_kwh.mean(),
        "energy, s.d. kWh": energy_kwh.std(),
        **_series_figures("price per MWh", 1000 * price),
        "days with a negative price, %": 100 * (price.min(axis=1) < 0).mean(),
        **_series_figures("base load kW", load_kw),
        "base load kW, weekend mean": load_kw[weekend].mean(),
        **_uncontrolled_figures(batch, observation),
    }


def _series_figures(name: str, values: np.ndarray) -> dict[str, float]:
    return {
        f"{name}, mean": values.mean(),
        f"{name}, s.d. between days": values.mean(axis=1).std(),
        f"{name}, s.d. within a day": values.std(axis=1).mean(),
    }


def _uncontrolled_figures(batch: Batch, observation: np.ndarray) -> dict[str, float]:
    congested, occupancy = np.zeros(batch.envs, bool), []
    for _ in range(batch.slots):
        view = batch.layout.decode(observation)
        request_kw = (view.target_gap_kwh / view.slot_hours[:, None]).clip(0, view.max_power_kw)
        congested |= request_kw.sum(axis=1) > view.site_max_kw[:, 0]
        occupancy.append(view.plugged.mean())
        observation = batch.step(request_kw).observation
    return {
        "chargers in use, %": 100 * float(np.mean(occupancy)),
        "days on which uncontrolled charging meets the limit, %": 100 * congested.mean(),
    }
