import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers

from tests.invented_site import write_site
from tests.scenarios import PHYSICS, case, random_scenario
from v2g_gym.sites import load_site
from v2g_gym.vector_env import V2GVectorEnv


def run_both(mode, keywords, mask_at=(), options=None):
    native = gym.make_vec("V2G-v0", 3, autoreset_mode=mode, **keywords)
    sync = gym.make_vec("V2G-v0", 3, "sync", {"autoreset_mode": mode}, **keywords)
    assert isinstance(native, V2GVectorEnv) and native.metadata["autoreset_mode"] == mode
    assert (native.observation_space, native.action_space) == (
        sync.observation_space,
        sync.action_space,
    )
    assert data_equivalence(*(e.reset(seed=5, options=options) for e in (native, sync)), exact=True)
    native.action_space.seed(0)
    ends = 0
    for step in range(60):
        actions = native.action_space.sample() * np.float32(1e9 if step % 7 == 0 else 1)
        actions[0] /= max(1, np.abs(actions[0]).max())
        ours, theirs = native.step(actions), sync.step(actions)
        assert data_equivalence(ours, theirs, exact=True), step
        ends += ours[2].sum()
        mask = (
            ours[2] if mode == AutoresetMode.DISABLED else np.array([False, step in mask_at, False])
        )
        if mask.any():
            resets = (env.reset(options={"reset_mask": mask.copy()}) for env in (native, sync))
            assert data_equivalence(*resets, exact=True)
    assert ends >= 6


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "keywords",
    [
        {"slot_minutes": 90},
        {"site": "realistic", "problem": "user_friendly", "reward": "shaped", "slot_minutes": 90},
        {"scenario": random_scenario(3, PHYSICS), "action_units": "kw"},
    ],
)
def test_equals_sync_bit_for_bit(mode, keywords):
    run_both(mode, keywords, mask_at=(4, 30))


def test_equals_sync_on_a_recorded_site_and_after_a_replay(tmp_path):
    run_both(AutoresetMode.NEXT_STEP, {"site": load_site(write_site(tmp_path)), "slot_minutes": 90})
    options = {"scenario": case("congested_shortfall")}
    run_both(AutoresetMode.SAME_STEP, {"chargers": 2, "slots": 9}, options=options)


def rollout(envs, steps=30):
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (steps, *envs.action_space.shape))
    return [envs.step(action.astype(np.float32))[:3] for action in actions]


def test_threads_change_nothing():
    runs = [
        rollout(gym.make_vec("V2G-v0", 37, site="realistic", slot_minutes=120, threads=n))
        for n in (1, 2, 5)
    ]
    assert data_equivalence(runs[0][-1], runs[1][-1], exact=True)
    np.testing.assert_equal(runs[0], runs[1])
    np.testing.assert_equal(runs[0], runs[2])


class ThreadedInside(gym.Wrapper):
    def step(self, action):
        rollout(gym.make_vec("V2G-v0", 4, threads=2), 1)
        return super().step(action)


def test_forked_workers_can_use_threads_after_their_parent_did():
    expected = rollout(gym.make_vec("V2G-v0", 2, slots=9, threads=2), 12)
    forked = gym.make_vec("V2G-v0", 2, "async", {"context": "fork"}, [ThreadedInside], slots=9)
    try:
        np.testing.assert_equal(rollout(forked, 12), expected)
    finally:
        forked.close()


def test_vector_wrappers():
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec("V2G-v0", 4, slots=6))
    envs = wrappers.ClipAction(wrappers.NormalizeObservation(envs))
    envs.reset(seed=0)
    for episode in range(2):
        steps = [envs.step(np.ones((4, 25), np.float32)) for _ in range(6 + episode)]
        statistics = steps[-1][4]["episode"]
        assert statistics["l"].tolist() == [6] * 4
        assert statistics["r"] == pytest.approx(sum(step[1] for step in steps))


def test_infos_can_be_listed_by_environment():
    """On its own: Gymnasium 1.1 cannot list the infos of its RecordEpisodeStatistics."""
    envs = wrappers.DictInfoToList(gym.make_vec("V2G-v0", 4))
    envs.reset(seed=0)
    _, rewards, _, _, infos = envs.step(np.ones((4, 25), np.float32))
    costs = [info["flattening"] + info["degradation"] + info["shortfall"] for info in infos]
    assert costs == pytest.approx(-rewards)


def test_a_bad_action_leaves_all_environments_as_they_were():
    envs = gym.make_vec("V2G-v0", 3, threads=2)
    envs.reset(seed=0)
    twins = copy.deepcopy(envs), pickle.loads(pickle.dumps(envs))
    actions = np.ones((3, 25))
    actions[2, 7] = np.nan
    with pytest.raises(ValueError, match="charger 7 of environment 2"):
        envs.step(actions)
    after = envs.step(np.ones((3, 25)))
    assert all(data_equivalence(twin.step(np.ones((3, 25))), after, exact=True) for twin in twins)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_truncation_and_attributes_are_those_of_the_sync_env(mode):
    keywords = {"max_episode_steps": 3, "chargers": 4}
    native = gym.make_vec("V2G-v0", 2, autoreset_mode=mode, **keywords)
    sync = gym.make_vec("V2G-v0", 2, "sync", {"autoreset_mode": mode}, **keywords)
    native.reset(seed=5), sync.reset(seed=5)
    for _ in range(9):
        np.testing.assert_equal(*(envs.step(np.ones((2, 4)))[:4] for envs in (native, sync)))
    assert native.np_random_seed == sync.np_random_seed == (5, 6)
    for name in ("scenario", "layout", "action_space", "np_random_seed"):
        assert native.get_attr(name) == sync.get_attr(name) == native.call(name)
