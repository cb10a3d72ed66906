import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given

from tests import reference
from tests.scenarios import any_scenarios, play, play_randomly, scenarios_with, small


@given(any_scenarios)
def test_decodes_to_the_scenarios_own_figures(scenario):
    scenario = scenario.replace(forecast_error=0)
    env = gym.make("V2G-v0", scenario=scenario)
    _, power, _, seen = play_randomly(scenario)
    assert all(observation in env.observation_space for observation in seen)
    view, table, slots = env.unwrapped.layout.decode(seen), scenario.to_dict(), scenario.slots
    close, plugged = {"rel": 1e-5, "abs": 1e-4}, np.zeros_like(view.plugged)
    bill = scenario.problem.kind == "bill"
    for session, car in zip(scenario.sessions, table["sessions"], strict=True):
        lowest_kwh = min(car["min_kwh"], car["initial_kwh"])
        weights = session.cost_weight + session.priority_weight + session.battery_weight
        for t, energy in enumerate(reference.energies(table, car, power)[:-1], car["arrival"]):
            here, stated = (
                (t, car["charger"]),
                max(car.get("stated_departure", car["departure"]), t + 1),
            )
            plugged[here] = True
            assert view.departure_slots[here] == stated - t
            assert view.stayed_slots[here] == t - car["arrival"]
            due = reference.due(table, car | {"departure": stated})
            assert view.need_kwh[here] == pytest.approx(due - energy, **close)
            assert view.energy_kwh[here] == pytest.approx(energy, **close)
            assert view.target_gap_kwh[here] == pytest.approx(car["target_kwh"] - energy, **close)
            assert view.spare_kwh[here] == pytest.approx(energy - lowest_kwh, **close)
            for name, value in vars(session).items():
                if hasattr(view, name) and (bill or name != "wear_per_kwh"):
                    value /= weights if name.endswith("weight") else 1
                    assert getattr(view, name)[here] == pytest.approx(value, **close)
    assert np.array_equal(view.plugged, plugged)
    assert view.slots_left.tolist() == list(range(slots, -1, -1))
    series = {"price": scenario.price, "export_price": scenario.discharge_price}
    series |= {"site_min_kw": scenario.limits_kw[0], "site_max_kw": scenario.limits_kw[1]}
    if bill:
        series["carbon_kg_per_kwh"] = np.broadcast_to(table.get("carbon_kg_per_kwh", 0), slots)
        loads_kw = [scenario.previous_peak_kw, *(scenario.base_load_kw + power.sum(axis=1))]
        assert view.peak_kw == pytest.approx(np.maximum.accumulate(loads_kw), rel=1e-4)
        assert view.demand_charge == pytest.approx(scenario.demand_charge, rel=1e-3)
        assert view.carbon_price == pytest.approx(scenario.carbon_price, rel=1e-3)
    for t in range(slots):
        for name, truth in (series | {"base_load_kw": scenario.base_load_kw}).items():
            np.testing.assert_allclose(
                getattr(view, name)[t, : slots - t], truth[t:], rtol=1e-4, atol=1e-9
            )
            assert not getattr(view, name)[t, slots - t :].any()
        limits = np.reshape([group[1:] for group in reference.groups(table, t)[1:]], (-1, 2))
        np.testing.assert_allclose(view.feeder_kw[t, :, :, 0], limits, rtol=1e-5)


@given(scenarios_with("steps", "grid"))
def test_shows_each_chargers_steps_and_each_grid_limits_room(scenario):
    scenario = scenario.replace(forecast_error=0)
    layout = gym.make("V2G-v0", scenario=scenario).unwrapped.layout
    seen = play_randomly(scenario)[3]
    view, slots = layout.decode(seen), scenario.slots
    for car in scenario.sessions:
        here = car.arrival, car.charger
        assert view.min_on_kw[here] == pytest.approx(car.min_on_kw, rel=1e-5)
        assert view.step_kw[here] == pytest.approx(car.step_kw, rel=1e-5)
        three = car.phases == 3 or (not car.phases and car.max_power_kw > 7.4)
        assert view.three_phase[here] == (three and layout.phased)
    ahead = layout.grid_room(view, slots + 1)
    for row, limit in enumerate(scenario.grid):
        room = np.maximum(0, limit.max - limit.base_load_weight * scenario.base_load_kw)
        close = {"rel": 1e-4, "abs": 0.1 * abs(limit.base_load_weight)}  # loads of 2 MW in float32
        assert view.grid_room[:slots, row, 0] == pytest.approx(room, rel=1e-4)
        for t in range(slots):
            assert ahead[t, row] == pytest.approx([*room[t:], *[room[-1]] * (t + 1)], **close)
    torch = pytest.importorskip("torch")
    in_torch = layout.decode(torch.tensor(seen, dtype=torch.float64))
    np.testing.assert_allclose(in_torch.grid_room, view.grid_room)


@given(any_scenarios)
def test_cars_still_to_come_leave_no_trace(scenario):
    cut = scenario.slots // 2
    other = {"max_power_kw": 350, "capacity_kwh": 900, "target_kwh": 800, "degradation": 50}
    changed = [dataclasses.replace(s, **other) if s.arrival > cut else s for s in scenario.sessions]
    gone = [s for s in scenario.sessions if s.arrival <= cut]
    env = gym.make("V2G-v0", scenario=scenario)
    seen = [
        play(env, lambda _: np.full(scenario.chargers, 0.5), seed=0, options={"scenario": version})[
            3
        ]
        for version in (
            scenario,
            scenario.replace(sessions=changed),
            scenario.replace(sessions=gone),
        )
    ]
    seen.append(
        play(
            gym.make("V2G-v0", scenario=scenario.replace(sessions=changed)),
            lambda _: np.full(scenario.chargers, 0.5),
            seed=0,
        )[3]
    )
    assert all(np.array_equal(seen[0][: cut + 1], version[: cut + 1]) for version in seen[1:])


def test_the_true_departure_is_hidden_behind_the_stated_one():
    early, late = (play_randomly(small({"departure": d, "stated_departure": 3}))[3] for d in (2, 9))
    assert np.array_equal(early[:2], late[:2]) and not np.array_equal(early[2], late[2])


def test_clock_runs_through_midnight_on_sunday():
    scenario = small({}, start="2024-06-09T22:00+02:00")
    view = gym.make("V2G-v0", scenario=scenario).unwrapped.layout.decode(play_randomly(scenario)[3])
    np.testing.assert_allclose(view.hour, [22, 23, 0, 1, 2], atol=1e-4)
    assert view.weekday.tolist() == [6, 6, 0, 0, 0]


def test_torch_decodes_like_numpy():
    torch = pytest.importorskip("torch")
    env = gym.make("V2G-v0", site="realistic")
    seen = play(env, lambda _: np.ones(25), seed=2)[3]
    layout = env.observation_space.layout
    tensors = layout.decode(torch.tensor(seen).double())
    for name, value in vars(layout.decode(seen)).items():
        np.testing.assert_allclose(getattr(tensors, name).numpy(), value, rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="take the layout from the env"):
        layout.decode(seen[:, 1:])


def test_forecast_errors_are_seeded_grow_with_lead_and_cost_nothing():
    envs = [gym.make_vec("V2G-v0", 400, forecast_error=error) for error in (0, 0.2, 0.2)]
    truth, noisy, again = (env.reset(seed=0)[0] for env in envs)
    assert np.array_equal(noisy, again)
    truth, noisy = envs[0].layout.decode(truth), envs[1].layout.decode(noisy)
    for name in ("price", "base_load_kw"):
        true = getattr(truth, name)
        errors = (getattr(noisy, name) - true) / np.abs(true).mean(axis=1, keepdims=True)
        assert np.abs(errors[:, 0]).max() < 1e-4 and abs(errors.mean()) < 0.02
        np.testing.assert_allclose(errors.std(axis=0)[[6, 24, 95]], [0.05, 0.1, 0.2], rtol=0.15)
    for _ in range(96):
        assert np.array_equal(*(env.step(np.ones((400, 25)))[1] for env in envs[:2]))


def test_an_import_cap_does_not_give_the_true_load_away():
    load_kw = np.random.default_rng(0).uniform(10, 40, 24)
    day = small({}, price=[1] * 24, base_load_kw=load_kw, max_import_kw=45, forecast_error=0.3)
    env = gym.make("V2G-v0", scenario=day)
    view = env.unwrapped.layout.decode(env.reset(seed=0)[0])
    np.testing.assert_allclose(view.site_max_kw, (45 - view.base_load_kw).clip(0), atol=1e-3)
    assert np.abs(view.base_load_kw - load_kw).max() > 3
