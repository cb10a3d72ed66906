"""Summary statistics of a site's days, and how much scheduling them can gain."""

from pathlib import Path
from typing import Any

import numpy as np

from baselines import make_policy, solve
from v2g_gym.engine.batch import Batch
from v2g_gym.engine.simulate import simulate, stored_energy_kwh
from v2g_gym.env import V2GEnv
from v2g_gym.kernel.state import BASE_LOAD, PRICE
from v2g_gym.model.problem import due_kwh

_GARAGES = ("1000WALNUT1", "1000WALNUT2", "1100WALNUT1", "1104 SPRUCE1", "1400 WALNUT1")
_GARAGES += ("1500PEARL1", "1500PEARL2")


def boulder(data: Path) -> dict[str, Any]:
    """The recorded site that `public` is fitted to, from the folder of public exports."""
    return {
        "timezone": "America/Denver",
        "chargers": 14,
        "min_power_kw": -28,
        "max_power_kw": 28,
        "demand_charge_per_day": 0.5,
        "vehicles": {"max_power_kw": 11},
        "sessions": {
            "file": data / "sessions/boulder_2021_export.csv",
            "where": {"Station_Name": [f"COMM VITALITY / {name}" for name in _GARAGES]},
        },
        "prices": {
            "file": data / "prices/energinet_elspot_dk2_2017_2022.csv",
            "column": "SpotPriceEUR",
            "unit": "EUR/MWh",
            "shift": "8h",
        },
        "base_load": {
            "file": data / "load/cambridge_b0_2019.csv",
            "timezone": "UTC",
            "shift": "7h",
            "scale": 0.5,
        },
    }


def room_to_schedule(episodes: int, **env_keywords: Any) -> tuple[float, float]:
    """The share of cars that the optimum serves, and of uncontrolled charging's cost it saves.

    That cost is without the shortfall penalty, and above that of the site with no cars.
    """
    env = V2GEnv(split="test", **env_keywords)
    uncontrolled = make_policy("uncontrolled", env)
    served = cars = saved = usual = 0.0
    for seed in range(episodes):
        observation, done, applied_kw = env.reset(seed=seed)[0], False, []
        while not done:
            observation, _, done, _, info = env.step(uncontrolled(observation))
            applied_kw.append(info["power_kw"])
        scenario, best_kw = env.scenario, solve(env.scenario).power_kw
        plays = (simulate(scenario, kw) for kw in (best_kw, np.array(applied_kw)))
        best, plain = (play.cost - play.terms["shortfall"] for play in plays)
        empty = simulate(scenario.replace(sessions=[]), 0 * best_kw).cost
        saved, usual = saved + plain - best, usual + plain - empty
        rows = scenario.rows
        last_slot = np.minimum(rows["departure"], scenario.slots) - 1
        held_kwh = stored_energy_kwh(scenario, best_kw)[last_slot, rows["charger"]]
        served += np.sum(held_kwh >= due_kwh(rows, scenario.slots) - 0.01)
        cars += len(rows)
    return served / cars, saved / usual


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
