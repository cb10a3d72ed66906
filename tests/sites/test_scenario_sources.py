import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest

from tests.scenarios import case
from v2g_gym import InputError
from v2g_gym.engine.simulate import simulate

DAY = case("valley_filling")
OTHERS = [
    DAY.replace(max_power_kw=1.5).with_problem(rho=3),
    DAY.replace(max_import_kw=float(DAY.base_load_kw.max()), forecast_error=0.2),
    DAY.replace(sessions=[], export_price=float(DAY.price.min())),
]


def drawn(rng):
    limit_kw, rho = rng.uniform(0.5, 3, 2)
    return DAY.replace(max_power_kw=limit_kw).with_problem(rho=rho)


def returns_match_their_scenarios(envs):
    """Two episodes of each env, against the same requests in each scenario alone."""
    envs.reset(seed=0)
    met = []
    for _ in range(2):
        days, shape = envs.scenarios, (DAY.slots, *envs.action_space.shape)
        requests_kw = np.random.default_rng(0).uniform(0, 9, shape)
        total = sum(envs.step(request_kw)[1] for request_kw in requests_kw)
        alone = [-simulate(day, requests_kw[:, env]).cost for env, day in enumerate(days)]
        np.testing.assert_allclose(total, alone, rtol=1e-12)
        envs.step(requests_kw[0])  # the automatic reset
        met += days
    return met


@pytest.mark.parametrize("problem", [None, "bill"])
def test_each_listed_scenario_keeps_its_own_rho_limits_and_tariff(problem):
    listed = [day.replace(demand_charge=k) for k, day in enumerate([DAY, *OTHERS])]
    envs = gym.make_vec("V2G-v0", 12, scenarios=listed, problem=problem, action_units="kw")
    met = returns_match_their_scenarios(envs)
    assert all(day.with_problem(problem) in met for day in listed)


def test_a_function_is_a_seeded_stream_with_splits():
    envs = gym.make_vec("V2G-v0", 4, scenarios=drawn, action_units="kw", threads=2)
    met = returns_match_their_scenarios(envs)
    assert len({day.max_power_kw for day in met}) == 8
    train = pickle.loads(pickle.dumps(gym.make("V2G-v0", scenarios=drawn).unwrapped))
    test = gym.make("V2G-v0", scenarios=drawn, split="test").unwrapped
    again = gym.make("V2G-v0", scenarios=drawn).unwrapped
    again.batch.source = test.batch.source.training()
    for env in (train, test, again):
        env.reset(seed=1)
    assert train.scenario == again.scenario == met[1] != test.scenario


def test_a_folder_is_listed_in_natural_order_and_any_one_can_be_chosen(tmp_path):
    for number, day in zip((2, 10, 11), OTHERS, strict=True):
        day.save(tmp_path / f"day-{number}.json")
    (tmp_path / "notes.txt").write_text("mine")
    env = gym.make("V2G-v0", scenarios=[tmp_path, DAY]).unwrapped
    source = env.batch.source
    assert source.choices == 4 and len(source.files) == 3 and source.training() is source
    for day, expected in [*enumerate([*OTHERS, DAY]), ("day-10", OTHERS[1])]:
        env.reset(options={"day": day})
        assert env.scenario == expected
    assert (
        source.digest == gym.make("V2G-v0", scenarios=[*OTHERS, DAY]).unwrapped.batch.source.digest
    )
    assert source.digest != gym.make("V2G-v0", scenarios=tmp_path).unwrapped.batch.source.digest


def test_smaller_scenarios_get_vacant_chargers_and_keywords_reach_all():
    wide = DAY.replace(chargers=DAY.chargers + 2)
    env = gym.make("V2G-v0", scenarios=[DAY, wide], max_power_kw=2, rho=5).unwrapped
    env.reset(options={"day": 0})
    assert env.scenario == wide.replace(max_power_kw=2).with_problem(rho=5)


def test_scenarios_that_cannot_share_an_env_are_named(tmp_path):
    count = itertools.count(1)
    (tmp_path / "results.json").write_text("{}")
    for given, message in [
        ([], "no scenarios"),
        (7, "a list, a folder or a function"),
        ([DAY, 7], r"scenarios\[1\]"),
        (tmp_path, "results.json"),
        ([DAY, DAY.replace(slot_minutes=7)], r"scenarios\[0\] and scenarios\[1\].*slot_minutes"),
        ([DAY, DAY.with_problem("bill")], "give problem"),
        (lambda rng: None, "what <lambda> returns"),
        (lambda rng: DAY.replace(max_power_kw=next(count)), "only from the generator"),
    ]:
        with pytest.raises(InputError, match=message):
            gym.make("V2G-v0", scenarios=given)
    with pytest.raises(InputError, match="keep one"):
        gym.make("V2G-v0", scenarios=[DAY], site="home")


def test_a_late_draw_that_the_observation_cannot_show_is_refused():
    days = [DAY]
    env = gym.make("V2G-v0", scenarios=lambda rng: days[-1])
    days.append(OTHERS[2])
    with pytest.raises(InputError, match="an export price"):
        env.reset()
