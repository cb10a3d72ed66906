"""`plan`."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from baselines.evaluation.play import Episode
from baselines.evaluation.study import OPTIMAL, Study
from baselines.planning.cars import read_cars
from baselines.planning.clock import Clock, read_now, read_time
from baselines.planning.set_points import SetPoints
from v2g_gym import InputError, Scenario, Session
from v2g_gym.errors import check_number
from v2g_gym.sites import load_site


def plan(
    policy: Any,
    *,
    site: Any,
    cars: Any,
    now: Any = "now",
    prices: Any = None,
    base_load: Any = None,
    peak_kw: float | None = None,
    battery_soc: float | str | None = None,
    start: Any = None,
    wrap: Any = None,
    **env_keywords: Any,
) -> SetPoints:
    """Each charger's power now, and the plan ahead if no other car comes.

    The policy meets the state as it would in the middle of an episode, without a memory.

    Args:
        policy: anything that `evaluate` takes.
        site: a built-in site, a site file or its content.
        cars: those plugged in, as dicts, a DataFrame, or a CSV, JSON or TOML file. Each has a
            `charger`, a `departure`, and its `soc` or `need_kwh`. It may have an `arrival`,
            an `arrival_soc`, and its own value of anything under `[vehicles]`.
        now: like "14:05", "Tue 14:05" or a date and time, on the site's clock.
        prices, base_load: fresh ones, per kWh and in kW less solar power: a value for each slot
            from now on, a dated pandas Series, values by the time of day, or as in a site file.
        peak_kw: the highest load at the meter so far, for a demand charge.
        battery_soc: the state of charge of the site's own battery.
        start: when the episode began; by default when the site's day did.
        wrap, env_keywords: as for `evaluate`.

    Raises:
        InputError: an argument or a car is wrong, or the policy does not fit the site.
    """
    from baselines.planning.outlook import scenario_without_cars  # it loads pandas

    if isinstance(policy, str) and policy == OPTIMAL:
        raise InputError("'optimal' needs to know the future; use 'mpc'")
    site = load_site(site)
    now = read_now(now, site.timezone)
    start = read_time(site.day_starts if start is None else start, "start", now)
    site = dataclasses.replace(site, day_starts=f"{start:%H:%M}")
    study = Study({"policy": policy}, 0, {"site": site, "split": "train", **env_keywords}, wrap)
    source: Any = study.env.batch.source
    shape, player = source.shape, study.players["policy"]
    clock = Clock(start.replace(second=0, microsecond=0), now, shape.slots, shape.slot_minutes)

    held_kwh = read_cars(cars, source.site, shape.problem.kind, clock, battery_soc)
    notes = list(_notes([car for car in held_kwh if not car.stationary], clock))
    fresh = {key: s for key, s in (("prices", prices), ("base_load", base_load)) if s is not None}
    scenario = scenario_without_cars(source, clock, fresh, notes).replace(sessions=[*held_kwh])
    if env_keywords.get("rho") is None:  # fresh prices may make a kWh dearer than the site's do
        rho = scenario.replace(problem={"kind": shape.problem.kind}).problem.rho
        scenario = scenario.with_problem(rho=max(rho, shape.problem.rho))
    if peak_kw is None:
        peak_kw = scenario.base_load_kw[: clock.slot].max(initial=0)
        if scenario.demand_charge and shape.problem.definition.shows_tariff and clock.slot:
            notes.append("peak_kw: unknown, so the chargers count as idle until now.")
    peak_kw = max(check_number(peak_kw, "peak_kw"), scenario.previous_peak_kw)

    begin = partial(_reach_state, scenario, clock.slot, held_kwh, peak_kw)
    (infos,), _ = player.play([Episode(0, None, begin)])
    if player.failures:
        notes.append("The policy found no plan in some slots, and fell back to a rule there.")
    if (short_kwh := sum(info["shortfall"] for info in infos) / scenario.problem.rho) > 0.01:
        notes.append(f"The plan leaves {short_kwh:.2f} kWh undelivered.")
    power_kw = np.zeros((clock.slots, scenario.chargers))
    power_kw[clock.slot :] = np.round([info["power_kw"] for info in infos], 9) + 0.0
    end = min(scenario.rows["departure"].max(initial=clock.slot + 1), clock.slots)
    plan_kw, plan_a = power_kw[clock.slot : end], scenario.current_a(power_kw)[clock.slot : end]
    times = [clock.time_of(slot) for slot in range(clock.slot, end)]
    departures = {car.charger: clock.time_of(car.departure) for car in held_kwh}
    present = plan_kw[0], plan_a[0], infos[0]["requested_kw"]
    return SetPoints(*present, times, plan_kw, plan_a, departures, notes)


def _notes(cars: list[Session], clock: Clock) -> Iterator[str]:
    if due := [car.charger for car in cars if (car.stated_departure or 0) <= clock.slot]:
        yield f"At chargers {due} the departure is due, so the plan expects it after this slot."
    if late := [car.charger for car in cars if car.departure > clock.slots]:
        end = f"{clock.time_of(clock.slots):%a %H:%M}"
        yield f'At chargers {late} the stay passes {end}, when the plan ends; try the start "now".'


def _reach_state(
    scenario: Scenario, slot: int, held_kwh: dict[Session, float], peak_kw: float, env: Any
) -> np.ndarray:
    """Play any actions up to `slot`, then overwrite all that they left behind."""
    env.reset(seed=0, options={"scenario": scenario})
    for _ in range(slot):
        env.step(np.zeros(env.action_space.shape))
    batch, observation = env.batch, env.batch.new_observation()
    for car, energy_kwh in held_kwh.items():
        batch.state.energy_kwh[0, car.charger] = energy_kwh
    batch.state.episodes["peak_kw"] = peak_kw
    batch.observe(observation)
    return observation[0]
