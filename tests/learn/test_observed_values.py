"""Every value that a view observes, against a plain formula on what V2G-v0 shows."""

import math
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

from v2g_gym.learn import CAR_VALUES, SITE_VALUES, by_car
from v2g_gym.learn.extras import EXTRA_VALUES, GROUPS

PER_CAR = (
    *("departure_slots", "stayed_slots", "need_kwh", "target_gap_kwh", "room_kwh", "spare_kwh"),
    *("capacity_kwh", "min_power_kw", "max_power_kw", "degradation", "taper_start"),
    *("cost_weight", "priority_weight", "battery_weight", "min_on_kw", "step_kw", "three_phase"),
    *("charge_efficiency", "discharge_efficiency"),
)
SMALL = {"chargers": 8, "slot_minutes": 30}
CASES = [
    {"site": "realistic", "problem": "load_flattening", "hedge": 1.5},
    {"site": "realistic", "problem": "user_friendly", "forecast_slots": 9},
    {
        "site": "workplace",
        "problem": "bill",
        "pv_kwp": 400,
        "export_share": 0.4,
        "carbon_price": 0.2,
    }
    | {"carbon_kg_per_kwh": 0.3, "demand_charge": 0.5, "max_power_kw": 12, "slots": 7 * 48},
    {"min_current_a": 6, "current_step_a": 1, "max_phase_current_a": 20},
]


def soft(value):
    return 4 * value / (4 + abs(value))


def cars_of(seen, kind, hedge_slots):
    """Each plugged-in car, with its cost's coefficients and its steady rate."""
    h, cars = seen.slot_hours, []
    for n in np.flatnonzero(seen.plugged):
        car = SimpleNamespace(charger=n, **{name: getattr(seen, name)[n] for name in PER_CAR})
        car.full_kw = max(car.max_power_kw, -car.min_power_kw)
        aim = max(car.departure_slots - hedge_slots, 1)
        car.left = int(min(aim, seen.slots_left))
        if car.departure_slots > seen.slots_left:  # it owes a share of what it came for
            stay, past = (
                car.stayed_slots + car.departure_slots,
                car.departure_slots - seen.slots_left,
            )
            whole_kwh = (car.target_gap_kwh - car.need_kwh) * stay / past
            unpaid = (aim - car.left) / (car.stayed_slots + aim)
            car.need_kwh = car.target_gap_kwh - unpaid * whole_kwh
        loss = 1 / car.charge_efficiency if car.need_kwh > 0 else car.discharge_efficiency
        rate_kw = car.need_kwh * loss / (car.left * h)
        car.steady_kw = np.clip(rate_kw, car.min_power_kw, car.max_power_kw)
        friendly = kind == "user_friendly"
        car.per_price, car.per_waiting = (
            friendly * h * car.cost_weight,
            friendly * h * car.priority_weight,
        )
        car.per_kw2 = friendly * h * car.battery_weight / car.full_kw
        car.per_kw2 += (kind == "load_flattening") * h * car.degradation
        cars.append(car)
    return cars


def site_slopes(seen, kind, load_kw):
    """What one more kW costs the site in each slot that is seen."""
    h, ahead = seen.slot_hours, slice(len(load_kw))
    if kind == "bill":
        bought = seen.price[ahead] + seen.carbon_price * seen.carbon_kg_per_kwh[ahead]
        return h * np.where(load_kw > 0, bought, seen.export_price[ahead])
    return (kind == "load_flattening") * 2 * h * load_kw


def expected_values(seen, layout, hedge_slots):
    """The site's values, and those of each plugged-in car by charger."""
    kind, h, turn = layout.problem.kind, seen.slot_hours, 2 * math.pi * seen.hour / 24
    site = dict.fromkeys(SITE_VALUES, 0.0) | {
        "day_sin": math.sin(turn),
        "day_cos": math.cos(turn),
        "half_day_sin": math.sin(2 * turn),
        "half_day_cos": math.cos(2 * turn),
        "weekend": seen.weekday >= 5,
        "time_left": min(seen.slots_left * h / 12, 2) - 1,
    }
    if not (cars := cars_of(seen, kind, hedge_slots)):
        return site, {}
    window = int(min(layout.forecast_slots, seen.slots_left))
    price = seen.price[:window]
    load_kw = seen.base_load_kw[:window] + [
        sum(car.steady_kw for car in cars if lead < car.left) for lead in range(window)
    ]
    for car in cars:
        car.rise_kw = load_kw[: car.left].mean() - load_kw[0]
        shift_kw = (kind == "load_flattening") * car.rise_kw / (len(cars) + car.degradation)
        car.base_kw = np.clip(car.steady_kw + shift_kw, car.min_power_kw, car.max_power_kw)
    unit_kw = np.mean([car.full_kw for car in cars]) * layout.chargers / 4
    site["occupancy"] = 2 * len(cars) / layout.chargers
    site["steady_load"] = soft(sum(car.steady_kw for car in cars) / unit_kw)
    spare_kw = seen.site_max_kw[0] - sum(car.base_kw for car in cars)
    site["limit_room"] = np.clip(spare_kw / unit_kw, -2, 2)
    for hours in (2, 6, 24):
        rise_kw = load_kw[: round(hours / h)].mean() - load_kw[0]
        site[f"load_rise_{hours}h"] = soft(rise_kw / unit_kw)
    for hours in (2, 6):
        rise = price[: round(hours / h)].mean() - price[0]
        site[f"price_rise_{hours}h"] = soft(4 * rise / seen.price_scale)
    if kind == "bill":
        site["export"] = soft(max(0, -load_kw[0]) / unit_kw)
        site["peak_room"] = soft((seen.peak_kw - load_kw[0]) / unit_kw)
    slopes = site_slopes(seen, kind, load_kw)
    return site, {
        car.charger: car_values(car, len(cars), seen, kind, price, slopes)
        | extra_values(car, cars, seen, layout)
        for car in cars
    }


def car_values(car, count, seen, kind, price, slopes):
    h, full_kw, hours = seen.slot_hours, car.full_kw, car.left * seen.slot_hours
    high_kw = min(car.max_power_kw, car.room_kwh / (h * car.charge_efficiency))
    if car.taper_start < 1:
        knee_kwh = car.capacity_kwh * (1 - car.taper_start)
        high_kw = min(high_kw, car.max_power_kw * car.room_kwh / knee_kwh)
    marginal = (slopes + car.per_price * price / seen.price_scale)[: car.left]
    gain = marginal.mean() - marginal[0]
    if car.target_gap_kwh > 0:  # a kWh taken now, and given up evenly, shortens each later wait
        later, stay = np.arange(1, car.left), car.stayed_slots + car.departure_slots
        waits = (1 - later / car.left) * (car.stayed_slots + later) / stay
        gain += car.per_waiting * h * waits.sum()
    curvature = 2 * (car.per_kw2 + (kind == "load_flattening") * h * count) * full_kw
    curvature += (kind == "bill") * 0.4 * h * seen.price_scale + 0.01 * car.per_price
    ranked = (slopes if kind == "bill" else price)[: car.left]
    cheaper = np.mean((ranked < ranked[0]) + (ranked == ranked[0]) / 2)
    return {
        "plugged": 1,
        "stay_left": 2 * hours / (8 + hours),
        "urgency": 1 / car.left,
        "steady_rate": 2 * car.steady_kw / full_kw,
        "plan": soft(3 * (car.base_kw - car.steady_kw) / full_kw),
        "highest_power": high_kw / full_kw,
        "lowest_power": max(car.min_power_kw, -car.spare_kwh * car.discharge_efficiency / h)
        / full_kw,
        "room": min(car.room_kwh / full_kw / 3, 2),
        "load_rise": soft(3 * car.rise_kw / full_kw / count),
        "pull": soft(4 * gain / curvature),
        "price_rank": 2 * (car.steady_kw / full_kw - cheaper),
    }


def extra_values(car, cars, seen, layout):
    def on_kw(car):
        return max(car.min_on_kw, car.step_kw)

    def weight(limit, car):
        return (limit.three_phase_weights if car.three_phase else limit.weights)[car.charger]

    total_kw, margins_kw = sum(other.base_kw for other in cars), {1: [1e12], -1: [1e12], 0: []}
    queue = sorted(cars, key=lambda other: -other.base_kw)
    ahead = [other for other in queue[: queue.index(car)] if other.base_kw > 0]
    uncovered_kw = total_kw - sum(max(other.base_kw, on_kw(other)) for other in ahead)
    for row, limit in enumerate(layout.grid):
        slack = seen.grid_room[row, 0] - sum(weight(limit, other) * other.base_kw for other in cars)
        if own := weight(limit, car):
            margins_kw[np.sign(own)].append(slack / abs(own))
    return {
        "need": soft(4 * car.need_kwh / car.full_kw),
        "least_on": soft(2 * on_kw(car) / car.full_kw),
        "switch_on": soft(6 * (abs(car.base_kw) - on_kw(car) / 2) / car.full_kw),
        "turn": soft(2 * (uncovered_kw - on_kw(car) / 2) / car.full_kw),
        "grid_margin_up": soft(min(margins_kw[1]) / car.full_kw),
        "grid_margin_down": soft(min(margins_kw[-1]) / car.full_kw),
        "soc": 2 - 4 * car.room_kwh / car.capacity_kwh,
        "load": soft((seen.base_load_kw[0] + total_kw) / (4 * layout.chargers)),
        "price": soft(2 * seen.price[0] / seen.price_scale),
        "stayed": soft(car.stayed_slots * seen.slot_hours / 2),
        "stated_left": soft(car.departure_slots * seen.slot_hours),
    }


def compared(hedge=0, **keywords):
    """The observed and the expected rows of an episode with random actions."""
    view = gym.make("V2GLearn-v0", control="charger", extras=list(GROUPS), hedge=hedge, **keywords)
    plain, rng = gym.make("V2G-v0", action_units="kw", **keywords), np.random.default_rng(0)
    layout, names = plain.unwrapped.layout, view.observation_space.view.car_values
    (observation, _), (raw, _), ended = view.reset(seed=1), plain.reset(seed=1), False
    while not ended:
        site, cars = expected_values(layout.decode(raw), layout, 2 * hedge)
        for n, row in enumerate(by_car(observation, layout.chargers)):
            own = [cars[n][name] if n in cars else 0 for name in names]
            yield row, [*(site[name] for name in SITE_VALUES), *own]
        observation, _, ended, _, info = view.step(rng.normal(0, 0.4, layout.chargers))
        raw = plain.step(info["power_kw"])[0]


def test_every_value_follows_its_formula():
    pairs = [pair for keywords in CASES for pair in compared(**SMALL, **keywords)]
    observed, expected = np.array(pairs, float).transpose(1, 2, 0)
    names = (*SITE_VALUES, *CAR_VALUES, *EXTRA_VALUES)
    for name, found, wanted in zip(names, observed, expected, strict=True):
        assert np.abs(wanted).max() > 0.2, f"the cases do not exercise {name}"
        np.testing.assert_allclose(found, wanted, atol=1e-3, err_msg=name)


@pytest.mark.parametrize("extras", [[], ["drivers", "costs"]])
def test_the_site_view_shows_the_mean_of_the_cars(extras):
    site, each = (
        gym.make("V2GLearn-v0", control=control, extras=extras).reset(seed=3)[0]
        for control in ("site", "charger")
    )
    rows = by_car(each, 25)
    present = rows[rows[:, len(SITE_VALUES) + CAR_VALUES.index("plugged")] > 0]
    assert rows.shape == (25, len(site)) and len(present) > 1
    np.testing.assert_allclose(present.mean(axis=0), site, atol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "extras"),
    [
        ({"stated_departure": 0.5}, ()),
        ({"stated_departure": 0.5, "hedge": True}, ("drivers",)),
        ({"min_current_a": 6, "max_phase_current_a": 40}, ("steps", "grid")),
        ({"costs": ["ageing"]}, ("costs",)),
        ({"costs": ["ageing"], "extras": []}, ()),
    ],
)
def test_an_option_adds_its_values_only_when_it_is_on(keywords, extras):
    space = gym.make("V2GLearn-v0", reward="cost", **keywords).observation_space
    added = {name for group in extras for name in GROUPS[group]}
    assert space.view.extras == extras and space.shape == (27 + len(added),)
