"""A setup is checked, declared or assumed, and saving a model never disturbs its training."""

import io
import threading

import gymnasium as gym
import numpy as np
import pytest
import supersuit
from gymnasium import wrappers
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from agents import CarVecEnv
from baselines import benchmark, evaluate
from baselines.evaluation import declare
from tests.agents.test_scoring import SMALL, Halved, learn, make, saved, trained, truth
from v2g_gym import InputError, SiteCost
from v2g_gym.env import V2GEnv
from v2g_gym.model import traces
from v2g_gym.multi_agent import parallel_env

pytestmark = pytest.mark.filterwarnings("ignore:.*fork", "ignore:.*render_mode")


class Scaled(gym.ActionWrapper):
    def __init__(self, env, factor=-1.0):
        super().__init__(env)
        self.factor, self.steps = factor, 0

    def action(self, action):
        self.steps += 1
        return self.factor * action


class Logger(gym.Wrapper):
    pass


def result(model, **keywords):
    return evaluate({"mine": model}, 2, progress=False, **SMALL | keywords)


def status(model, **keywords):
    row = result(model, **keywords)["mine"]
    assert row["setup_checked"] == (row["played"]["setup_status"] != "assumed")
    return row["played"]["setup_status"]


def reloaded(model, **keywords):
    model.save(file := io.BytesIO())
    file.seek(0)
    return A2C.load(file, **keywords)


@pytest.mark.parametrize(
    "env",
    [make, learn, lambda: CarVecEnv(1, **SMALL), lambda: wrappers.ClipReward(make(), -1, 1)],
)
def test_an_ordinary_model_is_checked(env, caplog):
    model = trained(env())
    assert status(model) == status(reloaded(model)) == "checked"
    assert status(reloaded(model, env=env())) == "checked" and not caplog.text


def test_workers_tell_their_wrappers_before_they_close():
    env = SubprocVecEnv([lambda: Scaled(make(guard=True))], start_method="fork")
    model = trained(env)
    env.close()
    for given in (model, reloaded(model)):
        with pytest.raises(InputError, match="trained under Scaled"):
            result(given)
        row = result(given, wrap=Scaled)["mine"]
        assert row["cost"] == truth(model, Scaled(make(guard=True, split="test")))
        assert row["played"]["setup_status"] == "checked"


def test_a_bare_network_is_marked_until_it_is_declared(caplog):
    model = trained(make(guard=True))
    model.set_env(make())
    right = truth(model.learn(5), make(split="test"))
    assumed = result(model.policy)
    assert not assumed["mine"]["setup_checked"] and "declare(" in caplog.text
    assert "?" in next(line for line in str(assumed).splitlines() if line.startswith("mine"))
    assert "Assumed: V2G-v0, guard on" in str(assumed) and "?" in assumed.to_latex()
    for row in (
        result(declare(model.policy, guard=False))["mine"],
        result(model.policy, guard=False, wrap=lambda env: env)["mine"],
    ):
        assert row["cost"] == right and row["played"]["setup_status"] == "declared"
    assert status(model.policy, guard=False) == "assumed"  # it may have had a normaliser
    assert not result([model, model.policy])["mine"]["setup_checked"]


def test_the_benchmark_marks_an_assumed_setup_too():
    model = trained(gym.make("V2GLearn-v0", site="home"))
    both = {"whole": model, "bare": model.policy}
    scores = benchmark(both, tasks="home/load_flattening", episodes=2, progress=False)
    assert [scores[name]["setup_checked"] for name in both] == [True, False]
    assert str(scores).count(" ?") == 2 and "declare(" in str(scores)


def test_wrappers_are_compared_by_their_code_and_arguments():
    def negated(env, function=lambda action: -action):
        return wrappers.TransformAction(env, function, env.action_space)

    model = trained(Scaled(make()))
    same_name = type("Scaled", (gym.ActionWrapper,), {"action": lambda self, action: action})
    for given in (model, reloaded(model)):
        assert status(given, wrap=Scaled) == "checked"
        for other in (Logger, same_name, lambda env: Scaled(env, 0.5), negated):
            assert status(given, wrap=other) == "assumed"
        assert result(declare(given, wrap=negated))["mine"]["cost"] == truth(
            model, Scaled(make(split="test"))
        )
    model = reloaded(trained(negated(make())))
    assert status(model, wrap=negated) == "checked"
    assert status(model, wrap=lambda env: negated(env, lambda action: action / 2)) == "assumed"
    with pytest.raises(InputError, match="under no wrappers"):
        result(trained(make()), wrap=Scaled)


class Holder(gym.Env):
    """It keeps our env where nobody looks for one."""

    def __init__(self, inner):
        self.observation_space, self.action_space = inner.observation_space, inner.action_space
        self.reset, self.step = inner.reset, inner.step


class Monitor(Scaled):
    """It has the name of a harmless wrapper."""


@pytest.mark.parametrize("wrap", [lambda env: Holder(Scaled(env)), Monitor])
def test_what_cannot_be_seen_through_is_assumed(wrap):
    model = trained(wrap(make()))
    assert status(model) == status(reloaded(model)) == "assumed"
    row = result(model, wrap=Scaled)["mine"]
    assert row["setup_checked"] and row["cost"] == truth(model, Scaled(make(split="test")))


def test_a_model_that_has_not_learned_on_its_env_is_assumed():
    model = trained(Scaled(make()))
    model.set_env(make())
    assert status(model) == status(reloaded(model)) == "assumed"
    assert status(reloaded(trained(make(guard=True)), env=make())) == "assumed"


def test_the_statistics_beside_a_model_must_be_its_own(tmp_path):
    own, other = (VecNormalize(DummyVecEnv([lambda s=s: make(site=s)])) for s in (None, "depot"))
    model, _ = trained(own), trained(other)
    own.save(tmp_path / "vecnormalize.pkl")
    assert status(saved(model, tmp_path)) == "checked"
    other.save(tmp_path / "vecnormalize.pkl")
    assert status(saved(model, tmp_path)) == "assumed"


def test_confirming_an_assumption_does_not_overrule_what_is_known():
    model = trained(Logger(make()))
    with pytest.raises(InputError, match="trained under Logger"):
        result(declare(model))
    row = result(declare(model, wrap=lambda env: env))["mine"]
    assert row["setup_checked"] and row["cost"] == truth(model, make(split="test"))


def test_supersuit_is_checked_unless_its_processes_hide_the_wrappers():
    def model(env, processes):
        agents = supersuit.pettingzoo_env_to_vec_env_v1(env)
        envs = supersuit.concat_vec_envs_v1(agents, 2, processes, "stable_baselines3")
        learned = A2C("MlpPolicy", envs, policy_kwargs={"net_arch": [8]}).learn(20)
        envs.close()
        return reloaded(learned)

    assert status(model(parallel_env(**SMALL), 0)) == "checked"
    hidden = model(Halved(parallel_env(**SMALL)), 2)
    assert (status(hidden), status(hidden, wrap=Halved)) == ("assumed", "declared")


@pytest.mark.parametrize(("wrappers", "expected"), [([], "checked"), (None, "assumed")])
def test_the_trace_of_version_0_2_is_read(wrappers, expected):
    model = reloaded(trained(make(guard=True)))
    for space in (model.observation_space, model.action_space):
        space.trace = traces.described(model.observation_space), wrappers
    assert status(model) == expected and result(model)["mine"]["played"]["guard"]


def evening(weight):
    return SiteCost("evening", lambda site, ops: weight * ops.pos(site.chargers_kw))


def test_other_cost_terms_and_settings_are_said():
    model = reloaded(trained(make(costs=[evening(1.0)], rho=500)))
    for keywords, said in (
        ({"costs": [evening(1.0)], "rho": 500}, None),
        ({"rho": 500}, "other cost terms: evening (here: none)"),
        ({"costs": [evening(2.0)], "rho": 500}, "(here: another form of them)"),
        ({"costs": [evening(1.0)], "rho": 400}, "rho=500"),
    ):
        text = str(result(model, **keywords))
        assert said in text if said else "trained with" not in text


def test_saving_leaves_the_workers_alone():
    def stacked():  # a worker cannot pickle this env
        return wrappers.FrameStackObservation(make(scenarios=lambda rng: day), 2)

    (one := make()).reset(seed=0)
    day = one.unwrapped.scenario
    env = SubprocVecEnv([stacked], start_method="fork")
    model = trained(env)
    env.step_async(np.zeros((1, 3), np.float32))
    assert traces.stored_trace(reloaded(model)).wrappers == ["FrameStackObservation"]
    assert env.step_wait()[0].shape == model._last_obs.shape
    model.learn(5)
    env.close()


def test_saving_survives_a_term_that_cannot_be_pickled_and_a_fault_of_ours(monkeypatch):
    lock = threading.Lock()
    term = SiteCost("locked", lambda site, ops: site.hours * (lock is not None))
    locked = trained(V2GEnv(costs=[term], **SMALL))
    assert "locked" in result(reloaded(locked))["mine"]["played"]["trained_with"]
    assert locked.observation_space.layout.costs == (term,)
    model = trained(make())
    with monkeypatch.context() as patch:
        patch.setattr(traces, "live_trace", lambda env: 1 / 0)
        without_trace = reloaded(model)
    assert status(without_trace) == "assumed"


def test_what_a_model_knew_in_training_is_said_or_required():
    known = {"price": {"ahead_hours": 0}}
    for keywords, said in (({"known": known}, "known"), ({"stated_departure": "hidden"}, "hidden")):
        model = reloaded(trained(make(**keywords)))
        assert result(model, **keywords)["mine"]["played"]["trained_with"] is None
        assert said in result(model)["mine"]["played"]["trained_with"]
    for keywords, other, message in (
        ({"past_slots": 2}, {}, "past_slots=2"),
        ({"series": {"wind": 1}}, {"series": {"rain": 1}}, "own_series=.*wind"),
    ):
        model = reloaded(trained(make(**keywords)))
        assert status(model, **keywords) == "checked"
        with pytest.raises(InputError, match=message):
            result(model, **other)
