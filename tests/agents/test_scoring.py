"""A model is scored as it was trained, or refused. The truth is a plain loop on its own env."""

import copy
import re

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from pettingzoo.utils import BaseParallelWrapper
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from agents import CarVecEnv, LearnVecEnv, load_policy
from baselines import evaluate, make_policy, trajectory
from tests.scenarios import small
from v2g_gym import InputError
from v2g_gym.learn import by_car
from v2g_gym.multi_agent import parallel_env

SMALL = {"chargers": 3, "slot_minutes": 180}


def make(**keywords):
    return gym.make("V2G-v0", **SMALL | keywords)


def trained(env, algorithm=A2C):
    """Barely, but with weights large enough that its actions depend on what it sees."""
    more = {"buffer_size": 20} if algorithm is SAC else {}
    model = algorithm("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **more).learn(20)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 0.3)
    return model


def scored(model, **keywords):
    return evaluate({"mine": model}, 2, progress=False, **SMALL | keywords)["mine"]["cost"]


def truth(model, env, see=lambda observation: observation):
    costs = []
    for seed in range(2):
        observation, done = env.reset(seed=seed)[0], False
        while not done:
            action = model.predict(see(observation), deterministic=True)[0]
            observation, _, done, _, info = env.step(action)
            costs += [info[term] for term in env.unwrapped.layout.problem.terms]
    return pytest.approx(sum(costs) / 2, rel=1e-5)


def saved(model, folder):
    model.save(folder / "model.zip")
    return load_policy(folder / "model.zip")


def stacked(env):
    return VecFrameStack(DummyVecEnv([lambda: env]), 2)


class Levels(gym.ActionWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.MultiDiscrete([3] * 3)

    def action(self, action):
        return action - 1.0


@pytest.mark.parametrize("algorithm", [A2C, SAC])
def test_vec_normalize_is_frozen_live_or_from_its_file(tmp_path, algorithm):
    env = VecNormalize(DummyVecEnv([make]))
    model = trained(env, algorithm)
    right, count = truth(model, make(split="test"), env.normalize_obs), env.obs_rms.count
    assert scored(model) == right != truth(model, make(split="test")).expected
    assert env.obs_rms.count == count and env.training
    with pytest.raises(InputError, match="vecnormalize.pkl"):
        scored(saved(model, tmp_path))
    with pytest.raises(InputError, match="vecnormalize.pkl"):
        scored(algorithm.load(tmp_path / "model.zip"))
    env.save(path := tmp_path / "vecnormalize.pkl")
    assert scored(saved(model, tmp_path)) == right
    # Statistics that the user applies are not applied twice.
    by_hand = [
        lambda e: VecNormalize.load(path, DummyVecEnv([lambda: e])),
        lambda e: wrappers.TransformObservation(e, env.normalize_obs, e.observation_space),
    ]
    for wrap in by_hand:
        assert scored(model, wrap=wrap) == right == scored(saved(model, tmp_path), wrap=wrap)
    # Nor are another model's.
    plain = trained(make())
    assert scored(saved(plain, tmp_path)) == truth(plain, make(split="test"))


@pytest.mark.parametrize(
    "wrap",
    [
        Levels,
        lambda env: wrappers.RescaleAction(env, np.float32(0), np.float32(1)),
        lambda env: wrappers.TransformObservation(env, np.negative, env.observation_space),
        lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 2)),
    ],
)
def test_a_wrapped_model_needs_its_wrappers(tmp_path, wrap):
    model = trained(wrappers.TransformReward(wrap(make()), np.tanh))
    for given in (model, saved(model, tmp_path)):
        with pytest.raises(InputError, match="wrap="):
            scored(given)
        with_reward = lambda env: wrappers.TransformReward(wrap(env), np.tanh)  # noqa: E731
        assert scored(given, wrap=with_reward) == truth(model, wrap(make(split="test")))


def test_normalize_observation_gets_the_statistics_of_training(tmp_path):
    env = wrappers.NormalizeObservation(make())
    model, test_env = trained(env), wrappers.NormalizeObservation(make(split="test"))
    test_env.obs_rms, test_env.update_running_mean = copy.deepcopy(env.obs_rms), False
    with pytest.raises(InputError, match="trained under NormalizeObservation"):
        scored(model)
    assert scored(model, wrap=wrappers.NormalizeObservation) == truth(model, test_env)
    with pytest.raises(InputError, match="without statistics"):
        scored(saved(model, tmp_path), wrap=wrappers.NormalizeObservation)


def test_a_vec_env_wrapper_can_be_given():
    model = trained(VecFrameStack(DummyVecEnv([make]), 2))
    stack = wrappers.FrameStackObservation(make(split="test"), 2, padding_type="zero")
    cost = scored(model, wrap=stacked)
    assert cost == truth(model, stack, np.ravel)


def test_what_does_not_fit_is_refused():
    model = trained(make(forecast_slots=4))
    negated = lambda env: wrappers.TransformObservation(env, np.negative, None)  # noqa: E731
    for keywords, message in (
        ({"problem": "user_friendly"}, "problem='load_flattening'"),
        ({"slot_minutes": 120}, "slot_minutes=180"),
        ({"wrap": negated}, "trained on unchanged observations"),
        ({"wrap": lambda env: wrappers.TimeLimit(env, 3)}, "ended an episode"),
        ({"wrap": lambda env: make(forecast_slots=4)}, "not make another"),
        ({"wrap": {"mein": negated}}, "did you mean 'mine'"),
    ):
        with pytest.raises(InputError, match=message):
            scored(model, forecast_slots=4, **keywords)


def test_wrap_leaves_baselines_and_shipped_agents_alone():
    policies = {"agent": load_policy("agent"), "steady": "steady_rate"}
    plain, wrapped = (
        evaluate(policies, 2, wrap=wrap, progress=False, **SMALL).episodes().cost
        for wrap in (None, Levels)
    )
    assert plain.equals(wrapped)


def test_baselines_take_any_vector_env():
    vectorised = make_vec_env(make, 2)
    for env in (
        vectorised,
        A2C("MlpPolicy", VecNormalize(vectorised, norm_obs=False)).get_env(),
        gym.make_vec("V2G-v0", 2, vectorization_mode="sync", **SMALL),
    ):
        assert make_policy("steady_rate", env).layout == make().unwrapped.layout
    with pytest.raises(InputError, match="not an environment of v2g-gym"):
        make_policy("idle", gym.make("CartPole-v1"))


def test_torch_gets_one_thread_and_the_callers_setting_back():
    before, seen = torch.get_num_threads(), set()
    torch.set_num_threads(2)
    try:
        scored(lambda _: seen.add(torch.get_num_threads()) or np.zeros(3))
        assert seen == {1} and torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(before)


def test_a_checkpoint_keeps_a_model_until_its_forward_changes(tmp_path, caplog):
    class Net(torch.nn.Module):
        def forward(self, observation):
            return np.full(3, 0.5)

    model = trained(make())
    scored(saved(model, tmp_path), checkpoint=tmp_path / "c")
    scored(saved(model, tmp_path), checkpoint=tmp_path / "c")
    scored(model, checkpoint=tmp_path / "c")
    scored(model, checkpoint=tmp_path / "c")
    assert caplog.text.count("2 of 2 episodes were already done") == 2
    first = scored(Net(), checkpoint=tmp_path / "c")
    Net.forward = lambda self, observation: np.full(3, 0.1)
    assert first != scored(Net(), checkpoint=tmp_path / "c") == scored(Net())


def learn(**keywords):
    return gym.make("V2GLearn-v0", **SMALL | keywords)


@pytest.mark.parametrize(
    ("env", "keywords"),
    [
        (make, {"guard": True}),
        (learn, {"control": "charger", "levels": 3}),
        (learn, {"levels": 5, "guard": False}),
    ],
)
def test_the_guard_and_the_view_are_those_of_training(tmp_path, env, keywords):
    model = trained(env(**keywords))
    right = truth(model, env(split="test", **keywords))
    assert scored(model) == right == scored(saved(model, tmp_path))
    assert scored(lambda o: model.predict(o, deterministic=True)[0], **keywords) == right


def test_a_site_model_fits_any_size_also_under_vec_normalize(tmp_path):
    env = VecNormalize(LearnVecEnv(2, **SMALL))
    model = trained(env)
    assert scored(model, chargers=7) == truth(
        model, learn(chargers=7, split="test"), env.normalize_obs
    )
    with pytest.raises(InputError, match="vecnormalize.pkl"):
        scored(saved(model, tmp_path))


@pytest.mark.parametrize("levels", [None, 3])
def test_a_car_model_steers_each_charger_of_any_site(tmp_path, levels):
    model = trained(CarVecEnv(2, levels=levels, **SMALL))

    class OneByOne:
        def predict(self, observation, deterministic):
            return np.ravel(
                [model.predict(car, deterministic=True)[0] for car in by_car(observation)]
            ), None

    right = truth(OneByOne(), learn(control="charger", levels=levels, chargers=5, split="test"))
    assert scored(model, chargers=5) == right == scored(saved(model, tmp_path), chargers=5)
    rows = lambda cars: model.predict(cars, deterministic=True)[0]  # noqa: E731
    assert scored(rows, chargers=5, control="car", levels=levels) == right


def test_the_yardsticks_never_change():
    keywords = SMALL | {"site": "workplace", "max_power_kw": 4, "progress": False}
    plain = evaluate(["idle"], 2, **keywords)
    other = evaluate(
        {"idle": "idle", "mine": lambda _: [0]}, 2, guard=True, control="site", **keywords
    )
    for name in ("optimal", "uncontrolled"):
        assert plain[name]["cost"] == other[name]["cost"]
    assert other["idle"]["shortfall_kwh"] < plain["idle"]["shortfall_kwh"]


def played(model, **keywords):
    return evaluate({"mine": model}, 1, progress=False, **SMALL | keywords)["mine"]["played"]


@pytest.mark.parametrize(
    ("first", "then", "here"),
    [
        (lambda: make(guard=True), make, {}),
        (make, lambda **keywords: make(guard=True, **keywords), {}),
        (learn, lambda **keywords: learn(guard=False, hedge=2, extras=[], **keywords), {}),
        (make, lambda **k: make(problem="user_friendly", **k), {"problem": "user_friendly"}),
    ],
)
@pytest.mark.parametrize("loaded", [False, True])
def test_a_model_plays_on_its_last_env_also_once_saved(tmp_path, first, then, here, loaded):
    model = trained(first())
    if loaded:
        model.save(tmp_path / "first")
        model = A2C.load(tmp_path / "first", env=then())
    else:
        model.set_env(then())
    right = truth(model.learn(5), then(split="test"))
    assert scored(model, **here) == right == scored(saved(model, tmp_path), **here)
    A2C.load(tmp_path / "model.zip").save(tmp_path / "copy")
    assert scored(copied := A2C.load(tmp_path / "copy"), **here) == right
    assert played(copied, **here) == played(model, **here) | {"evidence": "its file"}


def test_a_site_model_that_went_on_per_car_plays_per_car(tmp_path):
    trained(learn()).save(tmp_path / "site")
    model = A2C.load(tmp_path / "site", env=CarVecEnv(1, **SMALL)).learn(15)
    right = scored(lambda cars: model.predict(cars, deterministic=True)[0], control="car")
    assert scored(model) == pytest.approx(right) == scored(saved(model, tmp_path))
    assert played(model)["view"] == "car view, one policy for all chargers"


@pytest.mark.parametrize("inside", [True, False])
def test_vec_normalize_keeps_its_place_among_wrappers(tmp_path, inside):
    stack = wrappers.FrameStackObservation(make(split="test", guard=inside), 2, padding_type="zero")
    if inside:
        norm = VecNormalize(DummyVecEnv([lambda: make(guard=True)]))
        model = trained(VecFrameStack(norm, 2))
        right = truth(
            model, stack, lambda o: np.ravel([norm.normalize_obs(f) * f.any() for f in o])
        )
        whole = lambda env: VecFrameStack(VecNormalize(DummyVecEnv([lambda: env])), 2)  # noqa: E731
    else:
        model = trained(norm := VecNormalize(stacked(make()), clip_obs=0.5))
        right = truth(model, stack, lambda o: norm.normalize_obs(o.ravel()))
        whole = lambda env: VecNormalize(stacked(env))  # noqa: E731
    with pytest.raises(InputError, match="under Vec\\w+ around Vec"):
        scored(model)
    with pytest.raises(InputError, match="vecnormalize.pkl"):
        scored(saved(model, tmp_path), wrap=stacked)
    norm.save(tmp_path / "vecnormalize.pkl")
    for given in (model, saved(model, tmp_path)):
        assert scored(given, wrap=stacked) == right == scored(given, wrap=whole)
    assert played(model, wrap=stacked)["normaliser"] == "VecNormalize from its live env"
    with pytest.raises(InputError, match="VecNormalize"):
        load_policy(tmp_path / "model.zip", stacked(make(guard=inside)))


@pytest.mark.parametrize("algorithm", [A2C, SAC])
def test_a_new_env_does_not_hide_the_old_ones_normaliser(tmp_path, algorithm):
    model = trained(VecNormalize(DummyVecEnv([make])), algorithm)
    model.save(tmp_path / "normalised")
    model.set_env(make())
    plain = trained(make(), algorithm)
    plain.save(tmp_path / "plain")
    for wrong in (
        model,
        algorithm.load(tmp_path / "normalised", env=make()),
        algorithm.load(tmp_path / "normalised", env=VecNormalize(DummyVecEnv([make]))),
        algorithm.load(tmp_path / "plain", env=VecNormalize(DummyVecEnv([make]))),
    ):
        with pytest.raises(InputError, match="VecNormalize"):
            scored(wrong)
    assert scored(algorithm.load(tmp_path / "plain", env=make())) == scored(plain)


def test_wrappers_that_leave_no_mark_must_be_those_of_training(tmp_path):
    def negate(env):
        return wrappers.TransformAction(env, np.negative, env.action_space)

    def see_less(env):
        return wrappers.TransformObservation(env, np.abs, env.observation_space)

    model = trained(negate(see_less(make())))
    for given in (model, saved(model, tmp_path)):
        for wrap in (None, see_less, lambda env: see_less(negate(env))):
            with pytest.raises(InputError, match="TransformAction around TransformObservation"):
                scored(given, wrap=wrap)
    with pytest.raises(InputError, match="under no wrappers"):
        scored(trained(make()), wrap=negate)


def test_a_function_needs_the_statistics_of_its_normaliser():
    def warmed(env):
        env = wrappers.NormalizeObservation(env)
        env.reset()
        return env

    def given(env):
        env = wrappers.NormalizeObservation(env)
        env.obs_rms = test_env.obs_rms
        return env

    model = trained(env := wrappers.NormalizeObservation(make()))
    function = lambda o: model.predict(o, deterministic=True)[0]  # noqa: E731
    for wrap in (
        wrappers.NormalizeObservation,
        warmed,
        lambda e: VecNormalize(DummyVecEnv([lambda: e])),
    ):
        with pytest.raises(InputError, match="env.obs_rms = statistics"):
            scored(function, wrap=wrap)
    test_env = wrappers.NormalizeObservation(make(split="test"))
    test_env.obs_rms, test_env.update_running_mean = copy.deepcopy(env.obs_rms), False
    assert scored(function, wrap=given) == truth(model, test_env)


class Remembers:
    """Recurrent: it counts the slots of each row's episode."""

    def __init__(self, space=None):
        self.counts, self.observation_space = [], space

    def predict(self, rows, state=None, episode_start=None, deterministic=False):
        state = np.where(episode_start, 0, 1 if state is None else state + 1)
        self.counts.append(state)
        return np.zeros(len(state)), state


def test_a_recurrent_car_model_forgets_each_car_but_an_agent_does_not():
    cars = [{"departure": 2}, {"charger": 0, "arrival": 2}, {"charger": 1, "arrival": 1}]
    keywords = {"scenario": small(*cars, chargers=2), "control": "car"}
    model, team = Remembers(), {"charger_0": Remembers(), "charger_1": Remembers()}
    trajectory(model, **keywords)
    assert np.transpose(model.counts).tolist() == [[0, 1, 0, 1], [0, 0, 1, 2]]
    trajectory(team, **keywords)
    assert np.ravel(team["charger_1"].counts).tolist() == [0, 0, 1, 2]
    agents = parallel_env(view="car", scenario=keywords["scenario"])
    trajectory(agent := Remembers(agents.observation_space("charger_0")), **keywords)
    assert np.transpose(agent.counts).tolist() == [[0, 1, 2, 3]] * 2


class OneAgent(gym.Env):
    """One agent of a parallel env, while the others do nothing."""

    def __init__(self, env, agent):
        self.env, self.agent = env, agent
        self.observation_space, self.action_space = (
            env.observation_space(agent),
            env.action_space(agent),
        )

    def reset(self, seed=None, options=None):
        return self.env.reset(seed=seed)[0][self.agent], {}

    def step(self, action):
        actions = dict.fromkeys(self.env.agents, 0 * action) | {self.agent: action}
        return tuple(each[self.agent] for each in self.env.step(actions))


def truth_of_agents(team, env):
    costs = []
    for seed in range(2):
        seen, _ = env.reset(seed=seed)
        while env.agents:
            actions = {a: team[a].predict(seen[a], deterministic=True)[0] for a in env.agents}
            seen, *_, infos = env.step(actions)
            costs += [infos["charger_0"][term] for term in env.unwrapped.layout.terms]
    return pytest.approx(sum(costs) / 2, rel=1e-5)


@pytest.mark.parametrize(
    "keywords", [{}, {"guard": True}, {"view": "car"}, {"view": "car", "levels": 3}]
)
def test_agents_share_a_policy_or_have_one_each(tmp_path, keywords):
    test_env = parallel_env(split="test", **SMALL | keywords)
    agents = test_env.possible_agents
    team = {a: trained(OneAgent(parallel_env(**SMALL | keywords), a)) for a in agents}
    for scale, model in enumerate(team.values(), 1):
        model.policy.action_net.weight.data *= scale**2
    shared = team["charger_1"]
    right = truth_of_agents(dict.fromkeys(agents, shared), test_env)
    assert scored(shared) == right == scored(saved(shared, tmp_path))
    assert scored(team) == truth_of_agents(team, test_env) != right.expected
    functions = {a: lambda o, m=m: m.predict(o, deterministic=True)[0] for a, m in team.items()}
    named = {"control" if key == "view" else key: value for key, value in keywords.items()}
    assert scored(functions, **named) == truth_of_agents(team, test_env)


class Halved(BaseParallelWrapper):
    def step(self, actions):
        return self.env.step({agent: action / 2 for agent, action in actions.items()})


def test_agents_get_their_pettingzoo_wrappers_and_faults_name_the_agent():
    model = trained(OneAgent(Halved(parallel_env(**SMALL)), "charger_0"))
    test_env = Halved(parallel_env(split="test", **SMALL))
    team = dict.fromkeys(test_env.possible_agents, model)
    assert scored(model, wrap=Halved) == truth_of_agents(team, test_env)
    guarded = trained(OneAgent(parallel_env(guard=True, **SMALL), "charger_0"))
    for policy, wrap, message in (
        (model, None, "trained under Halved"),
        (model, Levels, "on the PettingZoo env"),
        ({"charger_0": model}, None, "'charger_1' is missing"),
        (team | {"charger_2": guarded}, None, "one kind of parallel_env"),
        (team | {"charger_2": lambda o: o[99]}, Halved, r"mine/charger_2.*\(53,\).*IndexError"),
    ):
        with pytest.raises(InputError, match=message):
            scored(policy, wrap=wrap)


@pytest.mark.parametrize(
    "env", [lambda: CarVecEnv(1, levels=3, **SMALL), learn, lambda: make(guard=True)]
)
def test_the_first_advice_of_load_policy_works(tmp_path, env):
    (model := trained(env())).save(tmp_path / "model.zip")
    with pytest.raises(InputError) as refusal:
        load_policy(tmp_path / "model.zip", make())
    call = re.search(r"(gym.make\(.*)\) with", str(refusal.value))[1]
    advised = eval(f"{call}, split='test', **SMALL)")
    assert scored(model) == truth(load_policy(tmp_path / "model.zip", advised), advised)
