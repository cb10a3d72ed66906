"""Drawing an episode's day and series. `traffic.py` draws its cars.

Each kind of draw is an entry of its own, so that a site compiles only those it uses. All write
into the rows `envs` of the state's arrays, from `keys`; `rng` is working space.
"""

import math

import numpy as np

from v2g_gym.kernel.jit import entry, inline
from v2g_gym.kernel.random import normal, stream, uniform
from v2g_gym.kernel.state import BASE_LOAD, PV

# Quantile tables are spaced evenly over these ranges of normal or logistic scores.
SERIES_SPAN, TRAFFIC_SPAN, SESSION_SPAN = 3.0, 1.5, 5.0

LEAST_CLEAR = 0.15  # the output of the darkest day, as a share of a clear day's

# Independent random streams of an episode.
DAY, TRAFFIC, PRICES, LOADS, DRIVERS, SUN, FORECAST = range(7)
BEFORE = 100  # added to one of these, it is the stream of the days before the episode


@inline
def quantile(table: np.ndarray, score: float, span: float) -> float:
    place = min(max((score + span) / (2 * span), 0.0), 1.0) * (len(table) - 1)
    below = min(int(place), len(table) - 2)
    return table[below] + (place - below) * (table[below + 1] - table[below])


@inline
def is_weekend(week_hour: float) -> int:
    return int(math.floor(week_hour / 24) % 7 >= 5)


@entry
def draw_days(
    episodes: np.ndarray,
    envs: np.ndarray,
    keys: np.ndarray,
    rng: np.ndarray,
    split: int,
    day_starts_hours: float,
) -> None:
    """Begin empty episodes on any day of the week, and turn `keys` into those of the split."""
    for k in range(len(envs)):
        episode, keys[k] = episodes[envs[k]], stream(keys[k], split)
        rng[0] = stream(keys[k], DAY)
        episode.day, episode.sessions = int(7 * uniform(rng)), 0
        episode.week_hour = 24 * episode.day + day_starts_hours
        episode.forecast_seed = np.int64(stream(keys[k], FORECAST) >> np.uint64(11))


@entry
def draw_series(
    episodes: np.ndarray,
    envs: np.ndarray,
    keys: np.ndarray,
    rng: np.ndarray,
    series: np.ndarray,
    row: int,
    number: int,
    parameters: np.ndarray,
    scale: float,
) -> None:
    """Hourly values from the stream `number`, averaged onto the slots.

    An hour's normal score is a mean shape, plus daily patterns of random strength, plus noise
    with memory. The recorded quantiles turn scores into values, negative prices included.
    """
    fitted, slots = parameters[0], series.shape[2]
    patterns = fitted.patterns
    for k in range(len(envs)):
        env, rng[0] = envs[k], stream(keys[k], number)
        h, week_hour = episodes[env].slot_hours, episodes[env].week_hour
        first_hour = math.floor(week_hour)
        for slot in range(slots):
            series[env, row, slot] = 0.0
        slot, filled, hour = 0, 0.0, 0
        noise, a, b, c = normal(rng), 0.0, 0.0, 0.0
        while slot < slots:
            since = hour % 24
            if since == 0:
                a, b, c = normal(rng), normal(rng), normal(rng)
            noise = fitted.memory * noise + math.sqrt(1 - fitted.memory**2) * normal(rng)
            pattern = a * patterns[0, since] + b * patterns[1, since] + c * patterns[2, since]
            score = fitted["shape"][is_weekend(first_hour + hour), (first_hour + hour) % 24]
            score += pattern + fitted.noise * noise
            value = scale * quantile(fitted.quantiles, score, SERIES_SPAN)
            hour += 1
            hour_end = (first_hour + hour - week_hour) / h
            while slot < slots and filled < hour_end:
                upto = min(hour_end, slot + 1.0)
                series[env, row, slot] += value * (upto - filled)
                filled = upto
                slot += upto == slot + 1


@inline
def daylight(latitude: float, day_of_year: float) -> tuple[float, float]:
    """The hours from noon to sunset, and the kW of one kWp at noon on a clear day."""
    declination = math.radians(-23.44) * math.cos(2 * math.pi * (day_of_year + 10) / 365.25)
    sunset = -math.tan(math.radians(latitude)) * math.tan(declination)
    half_day_hours = 12 / math.pi * math.acos(min(max(sunset, -1.0), 1.0))
    # The root allows for tilted panels, which lose less than the ground does under a low sun.
    noon_height = max(0.0, math.cos(math.radians(latitude) - declination))
    return max(half_day_hours, 1e-9), 0.8 * math.sqrt(noon_height)


@inline
def sun_share(hour: float, half_day_hours: float) -> float:
    """The output at an hour of the day, as a share of that at noon, which is at 12:30."""
    return max(0.0, 1 - ((hour - 12.5) / half_day_hours) ** 2) ** 1.5


@entry
def draw_sun(
    episodes: np.ndarray,
    envs: np.ndarray,
    keys: np.ndarray,
    rng: np.ndarray,
    series: np.ndarray,
    number: int,
    pv_kwp: float,
    latitude: float,
    days_of_year: np.ndarray,
) -> None:
    """Add PV: a bell that is as wide as the season and as high as each day is clear.

    The season is drawn, unless `days_of_year` has the date of each of `envs` and `latitude` is
    not NaN. The clouds come from the stream `number`.
    """
    for k in range(len(envs)):
        env, rng[0] = envs[k], stream(keys[k], SUN)
        h, season, clear = episodes[env].slot_hours, uniform(rng), 0.0
        if number != SUN:
            rng[0] = stream(keys[k], number)
        half_day_hours = 4 + 4 * season
        noon_kw = pv_kwp * 0.1 * half_day_hours
        day = days_of_year[k] if len(days_of_year) else 365 * season
        for slot in range(series.shape[2]):
            hour = (episodes[env].week_hour + (slot + 0.5) * h) % 24
            if slot == 0 or hour < h:
                clear = LEAST_CLEAR + (1 - LEAST_CLEAR) * uniform(rng)
                if not math.isnan(latitude):
                    half_day_hours, per_kwp = daylight(latitude, day + slot * h / 24)
                    noon_kw = pv_kwp * per_kwp
            pv_kw = noon_kw * clear * sun_share(hour, half_day_hours)
            series[env, BASE_LOAD, slot] -= pv_kw
            series[env, PV, slot] += pv_kw
