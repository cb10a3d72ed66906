"""`plan` as an operator uses it: at any hour, with late drivers, and again in every slot."""

import time
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from baselines import Policy, make_policy, plan, solve
from v2g_gym import CarCost, Scenario, Session
from v2g_gym.data import read_prices
from v2g_gym.env import V2GEnv

BERLIN = ZoneInfo("Europe/Berlin")
SITE = {
    "timezone": "Europe/Berlin",
    "fleet": [{"cars": 3, "arrival": "18:00", "departure": "07:00", "energy_kwh": [8, 30]}],
    "prices": {"daily": {"00:00": 0.1, "07:00": 0.3}},
    "base_load": {"value": 3},
    "vehicles": {"capacity_kwh": 60, "max_power_kw": 11, "target_soc": 0.9},
}
BILL = {"site": SITE, "problem": "bill", "slot_minutes": 60}
CAR = {"charger": 0, "need_kwh": 14, "departure": "07:00", "min_power_kw": 0}


def by_hour(result, charger=0):
    """The planned kW in the slots that have some, by day and hour."""
    pairs = zip(result.times, result.plan_kw[:, charger], strict=True)
    return {f"{time:%a %H}": round(kw, 3) for time, kw in pairs if abs(kw) > 1e-3}


def test_the_plan_passes_midnight_on_the_clocks_own_quarter_hours():
    car = CAR | {"arrival": "18:07"}
    result = plan("mpc", site=SITE, problem="bill", now="2025-03-04 23:07:30", cars=[car])
    assert [f"{result.times[n]:%H:%M}" for n in (0, -1)] == ["23:00", "06:45"]
    assert result.plan_kw[:4].sum() == pytest.approx(0, abs=1e-4)
    assert result.plan_kw.sum() / 4 == pytest.approx(14) and result.notes == []


def test_a_stay_of_days_is_planned_whole_with_the_prices_of_its_last_day():
    site = SITE | {"prices": {"daily": {"00:00": 0.1, "05:00": 0.05, "06:00": 0.1}, "weekend": 0.3}}
    car = CAR | {"need_kwh": 10, "departure": "Mon 07:00"}
    result = plan("mpc", cars=[car], now="2025-03-07 23:00", **BILL | {"site": site})
    assert by_hour(result) == {"Mon 05": 10}


def test_a_departure_in_the_wrong_year_shows_its_date():
    car = CAR | {"departure": "2052-03-05 07:00"}
    result = plan("steady_rate", cars=[car], now="2025-03-04 19:00", **BILL)
    assert "2052-03-05 07:00" in str(result) and "passes 2025-03-11 20:00" in result.notes[0]


def test_a_function_sees_the_sites_own_day_and_owes_a_steady_share_of_a_longer_stay():
    env, slots_left = V2GEnv(**BILL), []

    def model(observation):
        slots_left.append(env.layout.decode(observation).slots_left)
        return make_policy("steady_rate", env)(observation)

    result = plan(model, cars=[CAR | {"arrival": "18:00"}], now="2025-03-04 22:00", **BILL)
    assert slots_left[-2:] == [2, 1] and by_hour(result) == {"Tue 22": 1.556, "Tue 23": 1.556}
    assert 'give start="now"' in result.notes[0]


@pytest.mark.parametrize("policy", ["mpc", "mpc_survival"])
@pytest.mark.parametrize("departure", ["19:00", "19:10", "16:30", "Tue 18:55", "2025-03-04 8:00"])
def test_a_car_that_is_due_or_late_keeps_charging(policy, departure):
    cars = [{"charger": 0, "soc": 0.6, "departure": departure}, CAR | {"charger": 1}]
    result = plan(policy, cars=cars, now="2025-03-04 19:00", stated_departure=2.0, **BILL)
    assert result.power_kw[0] == 11 and "[0] the departure is due" in result.notes[0]
    assert result.plan_kw[:, 1].sum() >= 14 - 1e-3


@pytest.mark.parametrize(
    "car", [{"departure": "15:00"}, {"arrival": "18:45", "departure": "18:30"}]
)
def test_a_departure_is_tomorrows_if_it_is_long_past_or_before_the_arrival(car):
    result = plan("steady_rate", cars=[CAR | car], now="2025-03-04 19:00", **BILL)
    assert result.departures[0].day == 5 and result.notes == []


@pytest.mark.parametrize(
    "limit",
    [
        {"max_power_kw": 3},
        {"max_import_kw": 6},
        {"feeders": [{"chargers": [0, 1, 2], "max_power_kw": 3}]},
        {"grid": [{"name": "cable", "weights": [2, 2, 2], "max": 6}]},
    ],
    ids=lambda limit: next(iter(limit)),
)
@pytest.mark.parametrize("view", [{}, {"control": "site", "guard": False}], ids=["rule", "view"])
def test_no_car_is_discharged_to_make_room(limit, view):
    needs = enumerate((12, 0.1, 0))
    cars = [{"charger": n, "need_kwh": kwh, "departure": "23:00"} for n, kwh in needs]
    policy = (lambda _: [0.0]) if view else "uncontrolled"
    result = plan(policy, cars=cars, now="2025-03-04 18:00", **BILL, **limit, **view)
    assert result.plan_kw.min() >= 0 and result.plan_kw.sum(axis=1).max() <= 3 + 1e-9
    assert result.plan_kw.sum(axis=0) == pytest.approx([12, 0.1, 0], abs=1e-4)


def test_a_limit_that_demands_discharge_is_still_kept():
    cars = [{"charger": n, "soc": 0.5, "departure": "07:00"} for n in (0, 1)]
    limit = {"daily": {"18:00": -4, "19:00": 30}}
    result = plan("uncontrolled", cars=cars, now="2025-03-04 18:00", max_power_kw=limit, **BILL)
    assert result.power_kw.tolist() == pytest.approx([-2, -2, 0])
    assert "only be kept by discharging" in result.notes[0]


def test_amperes_keep_a_phase_limit_with_nearly_full_cars():
    cars = [{"charger": n, "soc": 0.999, "need_kwh": 0.05, "departure": "19:15"} for n in range(3)]
    steps = {"min_current_a": 6, "current_step_a": 1, "phases": 1, "charger_phases": [1]}
    result = plan(
        "uncontrolled", site=SITE, now="19:00", cars=cars, max_phase_current_a=16, **steps
    )
    assert sorted(result.current_a) == [0, 6, 6] and "0.06 kWh less" in result.notes[0]


def test_prices_without_a_problem_mean_the_bill_and_another_problem_is_told():
    given = {"site": SITE, "slot_minutes": 60, "now": "2025-03-04 19:00", "cars": [CAR]}
    given["prices"] = {"21:00": 0.01, "23:00": 0.9}
    result = plan("mpc", **given)
    assert by_hour(result).keys() <= {"Tue 21", "Tue 22"} and "The problem is bill" in str(result)
    assert "no effect" in plan("mpc", problem="load_flattening", **given).notes[0]


TIMES = pd.date_range("2025-03-04", periods=48, freq="h")
CHEAP_AT_3 = np.where(TIMES.hour == 3, 0.01, 0.5)


@pytest.mark.parametrize(
    "prices",
    [
        pd.Series(CHEAP_AT_3, TIMES),
        pd.Series(CHEAP_AT_3, TIMES.astype(str), name="Price (EUR/MWh)"),
        pd.Series(CHEAP_AT_3, TIMES.strftime("%d.%m.%Y %H:%M"))[::-1],
        pd.Series(CHEAP_AT_3, TIMES.tz_localize(BERLIN).tz_convert(UTC).astype(str)),
        pd.Series(CHEAP_AT_3[:24], TIMES[:24].strftime("%H:%M")),
        pd.Series(CHEAP_AT_3[:24], TIMES[:24].time),
        pd.Series(CHEAP_AT_3[:24], pd.RangeIndex(24, name="hour")),
        pd.Series(CHEAP_AT_3)[19:32],
        read_prices(pd.DataFrame({"From": ["03:00", "04:00"], "EUR/MWh": [10, 500]})),
    ],
    ids=lambda prices: str(prices.index[0]),
)
def test_a_series_is_read_by_its_index(prices):
    car = CAR | {"need_kwh": 10}
    result = plan("mpc", cars=[car], now="2025-03-04 19:00", prices=prices, **BILL)
    assert by_hour(result) == {"Wed 03": 10}


ONLY_AT_4 = [20 * (hour == 4) for hour in (*range(12, 24), *range(12))]  # from day_starts


@pytest.mark.parametrize("evening", ["2027-03-20", "2027-03-27", "2026-10-24"])
@pytest.mark.parametrize("start", [None, "12:00"])
@pytest.mark.parametrize(
    "limit",
    [
        {"max_power_kw": ONLY_AT_4},
        {"feeders": [{"chargers": [0], "max_power_kw": ONLY_AT_4}]},
        {"feeders": [{"every": 2, "max_power_kw": {"daily": {"04:00": 20, "05:00": 0}}}]},
        {"grid": [{"name": "a", "weights": [1] * 3, "max": {"daily": {"04:00": 20, "05:00": 0}}}]},
    ],
    ids=["list", "feeder's list", "feeder's profile", "grid's profile"],
)
def test_limits_follow_the_wall_clock(limit, start, evening):
    given = BILL | {"site": SITE | {"day_starts": "12:00"}, "start": start, **limit}
    result = plan("uncontrolled", cars=[CAR | {"need_kwh": 9}], now=f"{evening} 20:00", **given)
    assert by_hour(result) == {"Sun 04": 9}


@pytest.mark.parametrize("start", [None, "12:00"])
def test_the_day_with_25_hours(start):
    car = CAR | {"need_kwh": 10, "arrival": "2026-10-25T02:45+02:00", "departure": "12:00"}
    for now, hours in (("2026-10-25T02:15+01:00", 10), ("2026-10-25 11:15", 1)):
        result = plan("steady_rate", cars=[car], now=now, start=start, **BILL)
        assert result.plan_kw[:, 0] == pytest.approx([10 / hours] * hours, rel=1e-4)


def test_prices_without_a_zone_serve_in_the_repeated_hour():
    prices = pd.Series(0.2, pd.date_range("2026-10-25", periods=24, freq="h"))
    result = plan("uncontrolled", cars=[CAR], now="2026-10-25T02:15+01:00", prices=prices, **BILL)
    assert result.power_kw[0] == 11 and "unknown from Sun 02:00" in result.notes[0]


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the computer's zone cannot be set")
def test_a_site_without_a_zone_follows_the_change_of_the_callers_clock(monkeypatch):
    given = BILL | {"site": {k: v for k, v in SITE.items() if k != "timezone"}, "cars": [CAR]}
    evening = datetime(2027, 3, 27, 20)
    assert len(plan("idle", now=evening.replace(tzinfo=BERLIN), **given).times) == 10
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        slots = len(plan("idle", now=evening, **given).times)
    time.tzset()
    assert slots == 10


@pytest.mark.parametrize(
    "solar", [{"pv": {"value": 4}}, {"pv_kwp": 10}, {"pv_kwp": 10, "latitude": 52}], ids=str
)
def test_solar_power_makes_room_under_an_import_cap(solar):
    given = BILL | {"site": SITE | solar, "cars": [CAR], "max_import_kw": 3}
    june, december = (
        plan("uncontrolled", now=f"2025-{month}-04 12:00", **given).power_kw[0]
        for month in ("06", 12)
    )
    assert june == pytest.approx(4, abs=0 if "pv" in solar else 1)
    assert december < 0.7 * june if "latitude" in solar else december == pytest.approx(june, abs=1)
    assert plan("uncontrolled", now="2025-06-04 12:00", base_load=2, **given).power_kw[0] == 1


@pytest.mark.parametrize(("share", "lowest_kw"), [(1, -11), (0.5, 0), (0, 0)])
def test_a_car_discharges_only_where_all_of_the_sites_cars_can(share, lowest_kw):
    site = SITE | {"vehicles": SITE["vehicles"] | {"v2g_share": share}}
    given = BILL | {"site": site, "now": "2025-03-04 23:00"}
    car = {"charger": 0, "soc": 0.8, "departure": "07:00"}
    assert plan("mpc", cars=[car], **given).power_kw[0] == pytest.approx(lowest_kw, abs=1e-3)
    able = car | {"min_power_kw": -5}
    assert plan("mpc", cars=[able], **given).power_kw[0] == pytest.approx(-5, abs=1e-3)


def test_known_shows_yesterdays_prices_in_place_of_those_to_come():
    times = pd.date_range("2025-03-03", periods=72, freq="h")
    prices = pd.Series(0.3, times)
    prices["2025-03-04 02:00"], prices["2025-03-05 04:00"] = 0.1, 0.01
    given = BILL | {"cars": [CAR | {"need_kwh": 10}], "now": "2025-03-04 19:00"}
    assert by_hour(plan("mpc", prices=prices, **given)) == {"Wed 04": 10}
    given["known"] = {"price": {"ahead_hours": 0}}
    shown = observed(prices=prices, **given).price
    assert shown[:12] == pytest.approx([0.3] * 7 + [0.1] + [0.3] * 4, rel=1e-4)
    assert "from 2025-03-03 19:00 on" in plan("mpc", prices=[0.3] * 12, **given).notes[-1]
    given["known"]["price"]["forecast"] = {"daily": {"20:00": 0.5, "21:00": 0.2}}
    assert observed(prices=prices, **given).price[:3] == pytest.approx([0.3, 0.5, 0.2], rel=1e-4)


def observed(**given):
    """The first observation that a policy gets from `plan`, in physical units."""
    views = []

    class Watcher(Policy):
        def power_kw(self, view):
            views.append(view)
            return np.zeros(self.layout.chargers)

    plan(Watcher, **given)
    return views[0]


def test_the_past_and_the_hour_are_right_after_a_clock_change():
    car = CAR | {"arrival": "20:00", "departure": "12:00"}
    view = observed(cars=[car], now="2027-03-28 08:00", past_slots=3, **BILL)
    assert (view.hour, view.stayed_slots[0]) == (pytest.approx(8, abs=1e-3), 11)
    assert view.past[0] == pytest.approx([0.1, 0.1, 0.3], rel=1e-4)


def test_a_term_reads_the_users_own_series_on_the_plans_clock():
    def event(car, ops):
        return car.hours * car.series["event"] * ops.pos(car.power_kw)

    own = {"series": {"event": {"daily": {"03:00": 0, "04:00": 2}}}}
    own["costs"] = [CarCost("event", event)]
    result = plan("mpc", cars=[CAR | {"need_kwh": 10}], now="2025-03-04 19:00", **BILL, **own)
    assert by_hour(result) == {"Wed 03": 10}


@pytest.mark.parametrize("policy", ["steady_rate", "mpc_survival"])
def test_with_hidden_departures_the_policy_sees_the_typical_one(policy):
    given = BILL | {"now": "2025-03-04 19:00", "stated_departure": "hidden"}
    car = {"charger": 0, "need_kwh": 12, "arrival": "18:00"}
    result, early = (
        plan(policy, cars=[one], **given) for one in (car, car | {"departure": "22:00"})
    )
    assert f"{result.departures[0]:%a %H}" == "Wed 07" and result.notes == []
    assert early.power_kw == pytest.approx(result.power_kw) and "hidden" in early.notes[0]


# The closed loop. Its prices, limits and bill are worked out here, apart from the package.

LOOP_SITE = SITE | {
    "prices": {"daily": {"07:00": 0.25, "16:00": 0.4, "23:00": 0.12}},
    "export_price": 0.05,
    "max_import_kw": 20,
    "feeders": [{"chargers": [0, 1], "max_power_kw": {"daily": {"04:00": 2, "05:00": 14}}}],
}
VISITS = [(0, 17, 7, 30), (1, 18, 6, 22), (2, 20, 8, 26)]  # charger, from, until, kWh


def price_at(moment):
    return 0.12 if not 7 <= moment.hour < 23 else 0.4 if moment.hour >= 16 else 0.25


def feeder_kw_at(moment):
    return 2 if moment.hour == 4 else 14


def three_days(first_day, slot_minutes, late_hours):
    """The start of each slot, and each visit with its true and its stated times."""
    noon = datetime.fromisoformat(f"{first_day} 12:00").replace(tzinfo=BERLIN)
    times = pd.date_range(noon, noon + timedelta(3), freq=f"{slot_minutes}min", inclusive="left")
    visits = []
    for day in range(3):
        for charger, came, leaves, kwh in VISITS:
            arrival = noon.replace(hour=came) + timedelta(day)
            stated = noon.replace(hour=leaves) + timedelta(day + 1)
            gone = stated + timedelta(hours=late_hours[(charger + day) % 3])
            visit = {"charger": charger, "arrival": arrival, "stated": stated, "gone": gone}
            visits.append(visit | {"kwh": 54.0 - kwh + 2 * day})
    return times, visits


def drive(policy, times, visits, slot_minutes, demand_charge, **options):
    """Call `plan` in every slot, and charge the cars as it says. Returns the bill and the peak."""
    h, bill, peak_kw = slot_minutes / 60, 0.0, 0.0
    for now in times:
        here = [
            v for v in visits if v["arrival"].timestamp() <= now.timestamp() < v["gone"].timestamp()
        ]
        cars = [
            {"charger": v["charger"], "soc": v["kwh"] / 60, "departure": f"{v['stated']:%H:%M}"}
            | ({"arrival": f"{v['arrival']:%H:%M}"} if v["charger"] else {})
            for v in here
        ]
        given = {"site": LOOP_SITE, "problem": "bill", "slot_minutes": slot_minutes, **options}
        late = now + timedelta(seconds=40)  # a scheduler is never quite on time
        result = plan(
            policy, now=late, cars=cars, peak_kw=peak_kw, demand_charge=demand_charge, **given
        )
        power_kw, load_kw = result.power_kw, 3 + result.power_kw.sum()
        assert load_kw <= 20 + 1e-6 and power_kw[:2].sum() <= feeder_kw_at(now) + 1e-6
        assert np.abs(power_kw).max() <= 11
        for visit in here:
            own_kw = power_kw[visit["charger"]]
            if now >= visit["stated"] and visit["kwh"] < 53.99:
                assert own_kw > 0 and "the departure is due" in result.notes[0]
            visit["kwh"] += h * own_kw
            assert 12 - 1e-6 <= visit["kwh"] <= 60 + 1e-6
        bill += h * (price_at(now) * max(load_kw, 0) + 0.05 * min(load_kw, 0))
        bill += h * 0.03 * -power_kw.clip(max=0).sum()
        peak_kw = max(peak_kw, load_kw)
    return bill + demand_charge * peak_kw, peak_kw


def whole_scenario(times, visits, slot_minutes, demand_charge):
    car = {"min_power_kw": -11, "max_power_kw": 11, "capacity_kwh": 60, "min_kwh": 12}
    car |= {"target_kwh": 54, "wear_per_kwh": 0.03, "degradation": 1}
    car |= {"cost_weight": 1, "priority_weight": 0, "battery_weight": 0}
    sessions = [
        Session(
            v["charger"],
            *map(times.get_loc, (v["arrival"], v["gone"])),
            initial_kwh=v["kwh"],
            **car,
        )
        for v in visits
    ]
    limits = {"feeders": [{"chargers": [0, 1], "max_power_kw": [*map(feeder_kw_at, times)]}]}
    limits |= {"max_import_kw": 20, "export_price": 0.05, "demand_charge": demand_charge}
    series = [*map(price_at, times)], [3] * len(times)
    return Scenario(slot_minutes, 3, *series, {"kind": "bill"}, sessions, **limits)


@pytest.mark.parametrize(
    ("first_day", "demand_charge"), [("2026-10-23", 0), ("2027-03-26", 0), ("2026-10-23", 10)]
)
def test_three_days_of_calls_cost_within_a_percent_of_the_optimum(first_day, demand_charge):
    times, visits = three_days(first_day, 60, late_hours=[0, 0, 0])
    best = solve(whole_scenario(times, visits, 60, demand_charge)).cost
    bill, _ = drive("mpc", times, visits, 60, demand_charge)
    assert [visit["kwh"] for visit in visits] == pytest.approx([54] * 9, abs=1e-3)
    assert best - 1e-3 <= bill <= 1.01 * best


def test_three_days_of_calls_cost_what_the_policy_costs_in_one_long_episode():
    """Here the short night of spring needs a higher peak, which only the optimum knows before."""
    times, visits = three_days("2027-03-26", 60, late_hours=[0, 0, 0])
    env = V2GEnv(scenario=whole_scenario(times, visits, 60, 10))
    policy, observation, cost = make_policy("mpc", env), env.reset()[0], 0.0
    for _ in times:
        observation, reward, *_ = env.step(policy(observation))
        cost -= reward
    assert drive("mpc", times, visits, 60, 10)[0] == pytest.approx(cost, rel=1e-3)


@pytest.mark.parametrize("policy", ["mpc", "uncontrolled"])
def test_three_days_with_late_and_early_drivers_break_no_limit(policy):
    times, visits = three_days("2026-10-23", 60, late_hours=[2, -2, 0])
    drive(policy, times, visits, 60, 10, min_current_a=6, current_step_a=1)
    assert all(v["kwh"] > 53.9 for v in visits if v["gone"] > v["stated"])
