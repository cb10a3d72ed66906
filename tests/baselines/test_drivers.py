"""The bound for unreliable drivers against exact scenario trees, and the policy that hedges."""

import itertools

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from baselines import evaluate, make_policy, solve
from baselines.drivers import DriverBound, bound
from baselines.drivers.bound import Relaxation
from baselines.drivers.offered import offered_cars
from tests.invented_site import write_site
from tests.scenarios import play, small
from tests.sites.test_departures import FLEETS, check_calibrated
from v2g_gym import InputError
from v2g_gym.engine.batch import Batch
from v2g_gym.engine.keywords import open_source
from v2g_gym.engine.simulate import simulate

SLOTS = 5
LOSSES = {"charge_efficiency": 0.9, "discharge_efficiency": 0.85, "taper_start": 0.4}
FEEDER = {"feeders": [{"chargers": [0, 1], "min_power_kw": -3, "max_power_kw": 7}]}
DEMAND = {"kind": "bill", "demand_charge": 0.8, "export_price": 0.1}


class Tree:
    """Three cars with a few possible stays each, which take the first free charger if there is one.

    Slots are hours. A leaf is (chance, departures, the numbers of the cars that got in, scenario).
    """

    def __init__(self, seed, chargers=3, physics=(), priority="running", **fields):
        rng = np.random.default_rng(seed)
        self.fields = {"price": rng.uniform(0.2, 1, SLOTS), "max_power_kw": 11} | fields
        self.fields |= {"base_load_kw": list(rng.uniform(3, 15, SLOTS))}
        self.fields["rho"] = 6 if "kind" in fields else 90
        self.cars = [
            {"arrival": arrival, "departure": SLOTS, "target_kwh": rng.uniform(26, 36)}
            | {"degradation": 0.5, "priority_weight": 0.3, "battery_weight": 0.4}
            | {"wear_per_kwh": 0.05, **dict(physics)}
            for arrival in (0, 1, 2)
        ]
        self.chances = np.zeros((3, 7))  # of a stay of 1, 2, ... slots
        for row, stays in zip(self.chances, ([1, 4], [1, 3, 6], [1, 3]), strict=True):
            row[np.subtract(stays, 1)] = rng.dirichlet(np.add(stays, 1))
        self.leaves = []
        for stays in itertools.product(*(np.flatnonzero(row) + 1 for row in self.chances)):
            departures, free_from, seated = np.add((0, 1, 2), stays), [0] * chargers, {}
            for n, car in enumerate(self.cars):
                if free := [k for k, slot in enumerate(free_from) if slot <= car["arrival"]]:
                    free_from[free[0]] = departures[n]
                    seated[n] = car | {"charger": free[0], "departure": int(departures[n])}
            scenario = small(*seated.values(), chargers=chargers, **self.fields)
            chance = self.chances[range(3), np.subtract(stays, 1)].prod()
            self.leaves.append(
                (chance, departures, list(seated), scenario.with_problem(priority=priority))
            )

    def best_blind_policy(self):
        """The least mean cost, and its schedules. Leaves with the same past share their powers."""
        numbers = {}
        charge, discharge = cp.Variable((2, len(self.leaves) * 3 * SLOTS), nonneg=True)
        mean_cost, constraints, tables = 0, [], []
        for chance, departures, seated, scenario in self.leaves:
            table = np.full((SLOTS, scenario.chargers), -1)  # the last variable stays 0
            for n, car in zip(seated, scenario.sessions, strict=True):
                slots = np.arange(car.arrival, min(car.departure, SLOTS))
                pasts = [(n, t, *np.minimum(departures, t + 1)) for t in slots]
                table[slots, car.charger] = at = [
                    numbers.setdefault(p, len(numbers)) for p in pasts
                ]
                mean_cost += chance * car_cost(
                    scenario, car, charge[at], discharge[at], constraints
                )
            power_kw = (charge - discharge)[table]
            mean_cost += chance * site_cost(scenario, power_kw, constraints)
            tables.append(power_kw)
        idle = [charge[len(numbers) :] == 0, discharge[len(numbers) :] == 0]
        least = cp.Problem(cp.Minimize(mean_cost), constraints + idle).solve("CLARABEL")
        return least, [table.value for table in tables]

    def relaxations(self):
        cars = small(*self.cars).rows.copy()
        cars["charger"] %= self.leaves[0][3].chargers
        survival = self.chances[:, ::-1].cumsum(axis=1)[:, ::-1]
        got_in = [np.isin(range(3), leaf[2]) for leaf in self.leaves]
        chance = [leaf[0] for leaf in self.leaves] @ np.array(got_in)
        for leaf, admitted in zip(self.leaves, got_in, strict=True):
            yield Relaxation(leaf[3], cars, survival, chance, admitted)


def car_cost(scenario, car, charge, discharge, constraints):
    """J's terms for one stay, as the model's page states them."""
    stay, slots, problem = car.departure - car.arrival, charge.size, scenario.problem
    gain = car.charge_efficiency * charge - discharge / car.discharge_efficiency
    after = car.initial_kwh + cp.cumsum(gain)
    constraints += [charge <= 10, discharge <= 10, after >= car.min_kwh, after <= car.capacity_kwh]
    if car.taper_start < 1:
        room = car.capacity_kwh - (after - gain)
        constraints.append(charge <= 10 * room / (car.capacity_kwh * (1 - car.taper_start)))
    short = cp.pos(car.initial_kwh + (car.target_kwh - car.initial_kwh) * slots / stay - after[-1])
    if problem.kind == "bill":
        return problem.rho * short + car.wear_per_kwh * cp.sum(discharge)
    squares = cp.sum_squares(charge) + cp.sum_squares(discharge)
    if problem.kind == "load_flattening":
        return problem.rho * short + car.degradation * squares
    lack = cp.pos(car.target_kwh - (after - gain)) if problem.priority == "running" else short
    waiting = cp.sum(cp.multiply(np.arange(slots) / stay, lack))
    paid = scenario.price[car.arrival : car.departure] @ (charge - discharge) / scenario.price.max()
    return problem.rho * short + (paid + 0.3 * waiting + 0.4 * squares / 10) / 1.7


def site_cost(scenario, power_kw, constraints):
    load_kw = scenario.base_load_kw + cp.sum(power_kw, axis=1)
    constraints.append(cp.sum(power_kw, axis=1) <= scenario.max_power_kw)
    if scenario.feeders:
        constraints.append(cp.abs(power_kw[:, 0] + power_kw[:, 1] - 2) <= 5)
    if scenario.problem.kind == "bill":
        energy = cp.sum(cp.maximum(cp.multiply(scenario.price, load_kw), 0.1 * load_kw))
        return energy + scenario.demand_charge * cp.pos(cp.max(load_kw))
    return cp.sum_squares(load_kw) if scenario.problem.kind == "load_flattening" else 0


@pytest.mark.parametrize(
    ("seed", "settings"),
    list(
        enumerate(
            [
                {"chargers": 2},
                {"physics": LOSSES, **FEEDER},
                {"kind": "user_friendly", "physics": LOSSES, "chargers": 2},
                {"kind": "user_friendly", "priority": "departure", **FEEDER},
                {"chargers": 2, **DEMAND},
                {"physics": LOSSES, **FEEDER, **DEMAND},
            ]
        )
    ),
)
def test_the_bound_lies_under_the_exact_optimum_of_a_tree(seed, settings):
    tree = Tree(seed, **settings)
    exact, best = tree.best_blind_policy()
    chances, scenarios = [leaf[0] for leaf in tree.leaves], [leaf[3] for leaf in tree.leaves]
    relaxations, bounds = list(tree.relaxations()), []
    at_random = np.random.default_rng(0).uniform(-4, 10, best[0].shape)
    for requests in (best, [at_random] * len(best)):
        played = list(map(simulate, scenarios, requests))
        regrets = [r.regret(run.power_kw) for r, run in zip(relaxations, played, strict=True)]
        mean_cost = np.dot(chances, [run.cost for run in played])
        assert requests is not best or mean_cost == pytest.approx(exact, rel=1e-5)
        bounds.append(mean_cost - np.dot(chances, regrets))
    # The penalty has mean 0 for any policy that cannot see departures.
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-7)
    clairvoyant = np.dot(chances, [solve(scenario, "structured").cost for scenario in scenarios])
    assert clairvoyant + 0.3 * (exact - clairvoyant) < bounds[0] <= exact * (1 + 1e-7)


def test_offered_cars_tell_nothing_of_who_got_in_or_who_leaves():
    batch = Batch(site="residential", chargers=3, slot_minutes=60, stated_departure=2)
    found = []
    for seed in range(250):
        batch.begin([seed])
        found += zip(*offered_cars(batch, seed), strict=True)
    cars, survival, chance, admitted = map(np.array, zip(*found, strict=True))
    stays = cars["departure"] - cars["arrival"]
    assert 0.04 < 1 - admitted.mean() == pytest.approx(1 - chance.mean(), abs=0.015)
    for part in (admitted, ~admitted, cars["arrival"] == 0):
        check_calibrated(stays[part], survival[part])
    assert stats.ks_2samp(*(cars["degradation"][p] for p in (admitted, ~admitted))).pvalue > 0.01


def test_the_bound_knows_the_departure_that_a_battery_sized_to_the_need_reveals():
    site = {"figures": "residential", "chargers": 8, "vehicles": {"capacity_kwh": 12}}
    batch, sure, revealed = Batch(site=site, slot_minutes=60, stated_departure=2), [], []
    for seed in range(20):
        batch.begin([seed])
        cars, survival, _, _ = offered_cars(batch, seed)
        stays = np.arange(survival.shape[1]) < (cars["departure"] - cars["arrival"])[:, None]
        sure += (survival == stays).all(axis=1).tolist()
        # A battery is only larger than 12 kWh if the car came with its minimum.
        had_some = cars["initial_kwh"] > cars["min_kwh"] + 1e-9
        revealed += ((cars["capacity_kwh"] > 12) & had_some).tolist()
    assert sum(revealed) > 5 and np.array(sure)[revealed].all() and np.mean(sure) < 0.5


@pytest.mark.parametrize("solve_number", [0, 1])
def test_a_solver_s_wild_duals_do_not_reach_the_bound(solve_number, monkeypatch):
    source = open_source(site="workplace", chargers=3, slot_minutes=120, stated_departure=1)
    idle_kw, real, calls = np.zeros((12, 3)), bound.find_optimum, itertools.count()
    right = DriverBound(source).episode(2).regret(idle_kw)

    def slipping(cars, solver):
        power_kw, prices = real(cars, solver)
        wild = 1e12 * (next(calls) == solve_number)
        return power_kw, prices._replace(stored=prices.stored + wild)

    monkeypatch.setattr(bound, "find_optimum", slipping)
    assert 0 < right == pytest.approx(DriverBound(source).episode(2).regret(idle_kw), rel=1e-3)


@pytest.mark.parametrize("site", ["workplace", "fleets"])
def test_hedging_comes_near_the_bound_and_trusting_drivers_does_not(site, tmp_path):
    (tmp_path / "site.toml").write_text(FLEETS.replace("03:00", "07:00"))
    keywords = {"site": tmp_path / "site.toml" if site == "fleets" else site, "chargers": 8}
    keywords |= {"slot_minutes": 60, "stated_departure": 1.5, "problem": "user_friendly"}
    keywords |= {"battery": {"capacity_kwh": 5, "power_kw": 2}, "progress": False}
    result = evaluate(["mpc_survival", "mpc_expected"], 8, bound=True, **keywords)
    hedging, trusting = (result[name]["avoidable_gap"] for name in ("mpc_survival", "mpc_expected"))
    assert 0 <= hedging < 0.03 and trusting > 3 * hedging
    assert 0.05 < result["mpc_survival"]["unavoidable_gap"] < 0.9


def test_with_reliable_drivers_nothing_is_unavoidable_and_hedging_costs_nothing():
    result = evaluate(
        ["mpc_survival", "mpc_expected"], 6, slot_minutes=60, bound=True, progress=False
    )
    ours = result["mpc_survival"]
    assert ours["unavoidable_gap"] == 0 and ours["avoidable_gap"] == pytest.approx(ours["gap"])
    assert ours["gap"] == pytest.approx(result["mpc_expected"]["gap"], abs=0.005)


def test_mpc_survival_can_take_over_in_the_middle_of_an_episode():
    env = gym.make("V2G-v0", site="workplace", slot_minutes=60, stated_departure=0.5)
    first, second, slots = (
        make_policy("mpc_survival", env),
        make_policy("mpc_survival", env),
        iter(range(24)),
    )
    whole = play(env, first, seed=2)[1]
    shared = play(env, lambda seen: (first if next(slots) < 9 else second)(seen), seed=2)[1]
    assert np.abs(whole - shared).sum() < 0.1 * np.abs(whole).sum()
    with pytest.raises(InputError, match="other slot_minutes"):
        play(gym.make("V2G-v0", site="workplace", forecast_slots=24), second, seed=2)


def test_mpc_survival_learns_from_a_recording(tmp_path):
    keywords = {"site": write_site(tmp_path), "stated_departure": 2, "slot_minutes": 60}
    result = evaluate(["mpc_survival", "mpc"], 6, progress=False, **keywords)
    assert result["mpc_survival"]["gap"] < 0.5 * result["mpc"]["gap"]


def test_the_bound_is_refused_where_it_does_not_hold(tmp_path):
    (tmp_path / "loose.toml").write_text(FLEETS.replace("sd_hours = 2", "sd_hours = 6"))
    forcing = [{"chargers": [0, 1], "max_power_kw": -1}]
    for reason, keywords in [
        ("recording", {"site": write_site(tmp_path)}),
        ("excludes 0", {"min_power_kw": 1}),
        ("excludes 0", {"min_power_kw": 1, "stated_departure": False}),
        ("excludes 0", {"feeders": forcing}),
        ("cost terms", {"costs": ["ageing"]}),
        ("fleet.. 1 can run into", {"site": tmp_path / "loose.toml"}),
        ("scenario", {"scenario": small({"stated_departure": 2}), "stated_departure": None}),
    ]:
        with pytest.raises(InputError, match=f"{reason}.*leave out bound"):
            DriverBound(open_source(**{"stated_departure": 1} | keywords))
