"""Drawing an episode's cars: from fitted parameters, from described fleets, or as recorded.

The entries follow those of `draw.py`, and append to the sessions in order of arrival.
"""

import math

import numpy as np

from v2g_gym.kernel.battery import has_three_phases
from v2g_gym.kernel.draw import DRIVERS, SESSION_SPAN, TRAFFIC, TRAFFIC_SPAN, is_weekend, quantile
from v2g_gym.kernel.jit import Record, entry, inline, inner
from v2g_gym.kernel.random import logistic, normal, stream, uniform, uniform_aside
from v2g_gym.kernel.state import record

SPREAD = 3.0  # a fleet's times and energies lie within so many standard deviations of the mean
TURNED_AWAY = -1  # the charger of a car that found none free

# A stay in slots, with what was measured of it (NaN where nothing was).
STAY = record(
    **dict.fromkeys(("charger", "arrival", "departure", "stated_departure"), np.int64),
    **dict.fromkeys(("energy_kwh", "capacity_kwh", "initial_soc", "max_power_kw"), float),
    least_power_kw=float,  # its car can charge at least so fast
)
MEASURED = ("capacity_kwh", "initial_soc", "max_power_kw")


@inner
def between(bounds: np.ndarray, rng: np.ndarray) -> float:
    return bounds[0] + (bounds[1] - bounds[0]) * uniform(rng)


@inner
def group_of(edges: np.ndarray, value: float) -> int:
    group = 0
    for k in range(len(edges)):
        group += value >= edges[k]
    return group


@inner
def fill_session(car: Record, stay: Record, vehicles: Record, h: float, rng: np.ndarray) -> None:
    """Complete a stay with a battery and preferences drawn from the assumptions."""
    car.charger, car.arrival, car.departure = stay.charger, max(stay.arrival, 0), stay.departure
    car.stated_departure = max(stay.stated_departure, car.arrival + 1)
    car.max_power_kw = max(between(vehicles.max_power_kw, rng), stay.least_power_kw)
    lowest_kw = between(vehicles.min_power_kw, rng)
    car.min_power_kw = lowest_kw * (uniform(rng) < vehicles.v2g_share[0]) + 0.0
    car.degradation = between(vehicles.degradation, rng)
    wear = vehicles.wear_per_kwh
    car.wear_per_kwh = wear[0] + (wear[1] - wear[0]) * uniform_aside(rng)
    car.cost_weight = between(vehicles.cost_weight, rng)
    car.priority_weight = between(vehicles.priority_weight, rng)
    car.battery_weight = between(vehicles.battery_weight, rng)
    car.charge_efficiency = between(vehicles.charge_efficiency, rng)
    car.discharge_efficiency = between(vehicles.discharge_efficiency, rng)
    car.taper_start = between(vehicles.taper_start, rng)
    if stay.max_power_kw > 0:
        car.max_power_kw = max(stay.max_power_kw, stay.least_power_kw)
    car.phases, car.voltage_v = vehicles.phases[0], vehicles.voltage_v[0]
    phases = 1 + 2 * has_three_phases(car)
    car.min_on_kw = vehicles.min_current_a[0] * (phases * car.voltage_v / 1000)
    car.step_kw = vehicles.current_step_a[0] * (phases * car.voltage_v / 1000)

    energy_kwh, slots = stay.energy_kwh, stay.departure - stay.arrival
    most_kwh = slots * h * car.max_power_kw
    if vehicles.cut_to_stay and energy_kwh > most_kwh:
        # A need of exactly the most would give away the true departure of an unreliable driver.
        energy_kwh = most_kwh * (1 - 0.5 * vehicles.misstated * uniform_aside(rng))
    min_soc, target_soc = between(vehicles.min_soc, rng), between(vehicles.target_soc, rng)
    capacity_kwh = max(between(vehicles.capacity_kwh, rng), energy_kwh / (target_soc - min_soc))
    if stay.initial_soc < 1:
        capacity_kwh = max(capacity_kwh, energy_kwh / (1 - stay.initial_soc))
    if stay.capacity_kwh > 0:
        capacity_kwh = stay.capacity_kwh
    initial_kwh = max(0.0, target_soc * capacity_kwh - energy_kwh)
    if stay.initial_soc >= 0:
        initial_kwh = stay.initial_soc * capacity_kwh
    car.capacity_kwh, car.min_kwh = capacity_kwh, min(min_soc * capacity_kwh, initial_kwh)
    car.target_kwh = min(capacity_kwh, initial_kwh + energy_kwh)
    # A car that was there before slot 0 has had its share of the energy.
    had_kwh = (car.target_kwh - initial_kwh) * (car.arrival - stay.arrival) / slots
    car.initial_kwh = min(initial_kwh + had_kwh, car.target_kwh)


@inline
def nearest_slot(hours: float, h: float) -> int:
    return math.floor(hours / h + 0.5)


@entry
def draw_fitted(
    episodes: np.ndarray,
    envs: np.ndarray,
    keys: np.ndarray,
    rng: np.ndarray,
    sessions: np.ndarray,
    vehicles: np.ndarray,
    parameters: np.ndarray,
    came_hours: np.ndarray,
    stays: np.ndarray,
    idle: np.ndarray,
    after: np.ndarray,
    released: np.ndarray,
) -> None:
    """Poisson arrivals at a rate that varies by day and hour, from some days before slot 0.

    Unless `came_hours` is empty, it gets each car's exact time, and cars turned away are kept.
    The last four arrays are working space: one stay, the stack of idle chargers, and the busy
    ones as a linked list for each slot of release.
    """
    fitted, stay, chargers, slots = parameters[0], stays[0], len(idle), len(released)
    for k in range(len(envs)):
        episode, rng[0] = episodes[envs[k]], stream(keys[k], TRAFFIC)
        for charger in range(chargers):
            idle[charger] = charger
        for slot in range(slots):
            released[slot] = -1
        h, idle_count, now = episode.slot_hours, chargers, 0

        first_hour = 24 * math.floor((episode.week_hour - fitted.longest_stay_hours) / 24)
        score, wait, daily = normal(rng), -math.log(uniform(rng)), 0.0
        for hour in range(first_hour, math.ceil(episode.week_hour + slots * h)):
            if hour % 24 == 0:
                kept, rates = fitted.traffic_correlation, fitted.daily_arrivals[hour // 24 % 7]
                score = kept * score + math.sqrt(1 - kept**2) * normal(rng)
                daily = chargers * quantile(rates, score, TRAFFIC_SPAN)
            weekend = is_weekend(hour)
            expected = daily * fitted.arrival_share[weekend, hour % 24]
            while wait < expected:
                clock = wait / expected
                wait -= math.log(uniform(rng))
                group = group_of(fitted.arrival_edges_hours[weekend], hour % 24 + clock)
                hours = quantile(fitted.stay_hours[weekend, group], logistic(rng), SESSION_SPAN)
                since_start = hour + clock - episode.week_hour
                stay.arrival = nearest_slot(since_start, h)
                stay.departure = stay.stated_departure = nearest_slot(since_start + hours, h)
                if stay.departure <= max(stay.arrival, 0) or stay.arrival >= slots:
                    continue
                while now < stay.arrival:
                    now += 1
                    charger = released[now]
                    while charger >= 0:
                        idle[idle_count] = charger
                        idle_count += 1
                        charger = after[charger]
                full, resume = idle_count == 0, rng[0]
                if (full and len(came_hours) == 0) or episode.sessions == sessions.shape[1]:
                    continue
                if full:  # from a stream of its own, which leaves the other cars as they are
                    stay.charger, rng[0] = TURNED_AWAY, stream(resume, TRAFFIC)
                else:
                    pick = int(uniform(rng) * idle_count)
                    idle_count -= 1
                    stay.charger, idle[pick] = idle[pick], idle[idle_count]
                    if stay.departure < slots:
                        after[stay.charger] = released[stay.departure]
                        released[stay.departure] = stay.charger
                energies_kwh = fitted.energy_kwh[group_of(fitted.stay_edges_hours, hours)]
                stay.energy_kwh = quantile(energies_kwh, logistic(rng), SESSION_SPAN)
                fill_session(sessions[envs[k], episode.sessions], stay, vehicles[0], h, rng)
                if len(came_hours):
                    came_hours[episode.sessions] = since_start
                if full:
                    rng[0] = resume
                episode.sessions += 1
            wait -= expected


@inner
def spread(sd: float, rng: np.ndarray) -> float:
    """A normal deviation, truncated at `SPREAD`."""
    while sd > 0:
        score = normal(rng)
        if abs(score) <= SPREAD:
            return sd * score
    return 0.0


@entry
def draw_fleets(
    episodes: np.ndarray,
    envs: np.ndarray,
    keys: np.ndarray,
    rng: np.ndarray,
    sessions: np.ndarray,
    vehicles: np.ndarray,
    fleets: np.ndarray,
    fleet_of: np.ndarray,
    stays: np.ndarray,
    after: np.ndarray,
    arriving: np.ndarray,
) -> None:
    """One stay for each car on each of its fleet's days; `fleet_of` is by charger.

    The last three arrays are working space: the stays, as a linked list for each slot of arrival.
    """
    slots = len(arriving)
    for k in range(len(envs)):
        episode, rng[0] = episodes[envs[k]], stream(keys[k], TRAFFIC)
        h, weekday, count = episode.slot_hours, int(episode.week_hour / 24), 0
        for slot in range(slots):
            arriving[slot] = -1
        for charger in range(len(fleet_of)):
            fleet, free_from = fleets[fleet_of[charger]], -(2**62)
            for day in range(weekday + fleet.first_day, weekday + fleet.end_day):
                if not fleet.days[day % 7]:
                    continue
                usual = 24 * day + fleet.arrival_hour - episode.week_hour
                comes = leaves = 0.0
                while leaves <= comes:
                    comes = usual + spread(fleet.arrival_sd_hours, rng)
                    leaves = usual + fleet.stay_hours + spread(fleet.departure_sd_hours, rng)
                stay = stays[count]
                stay.charger, stay.arrival = charger, max(nearest_slot(comes, h), free_from)
                free_from = max(nearest_slot(leaves, h), stay.arrival + 1)
                stay.departure = stay.stated_departure = free_from
                energy_kwh = between(fleet.energy_kwh, rng) + spread(fleet.energy_sd_kwh, rng)
                stay.energy_kwh = max(0.0, energy_kwh)
                if stay.departure > 0 and stay.arrival < slots:
                    slot = max(stay.arrival, 0)
                    after[count], arriving[slot] = arriving[slot], count
                    count += 1
        for slot in range(slots):
            index = arriving[slot]
            while index >= 0:
                kind = vehicles[fleet_of[stays[index].charger]]
                fill_session(sessions[envs[k], episode.sessions], stays[index], kind, h, rng)
                episode.sessions += 1
                index = after[index]


@entry
def draw_recorded(
    episodes: np.ndarray,
    envs: np.ndarray,
    keys: np.ndarray,
    rng: np.ndarray,
    sessions: np.ndarray,
    vehicles: np.ndarray,
    stays: np.ndarray,
    first_stay: np.ndarray,
) -> None:
    """The cars of the day whose number each episode holds."""
    for k in range(len(envs)):
        episode, rng[0] = episodes[envs[k]], stream(keys[k], TRAFFIC)
        for index in range(first_stay[episode.day], first_stay[episode.day + 1]):
            car = sessions[envs[k], episode.sessions]
            fill_session(car, stays[index], vehicles[0], episode.slot_hours, rng)
            episode.sessions += 1


@entry
def misstate_departures(
    episodes: np.ndarray,
    envs: np.ndarray,
    keys: np.ndarray,
    rng: np.ndarray,
    sessions: np.ndarray,
    late_hours: np.ndarray,
) -> None:
    """Let each driver state a departure that is late by a draw from these quantiles."""
    for k in range(len(envs)):
        episode, rng[0] = episodes[envs[k]], stream(keys[k], DRIVERS)
        for index in range(episode.sessions):
            car = sessions[envs[k], index]
            if not car.stationary:
                hours = quantile(late_hours, logistic(rng), SESSION_SPAN)
                stated = car.departure + nearest_slot(hours, episode.slot_hours)
                car.stated_departure = max(stated, car.arrival + 1)
