import csv
import dataclasses
import signal
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC, TD3

from agents import Recipe, load_policy, train
from agents.training.learners import Backprop
from baselines import evaluate
from v2g_gym import InputError

COARSE = {"slot_minutes": 120}
QUICK = Recipe(problem="user_friendly", chargers=(6,), steps=48 * 12 * 6, env_keywords=COARSE)


def log_of(folder):
    with (folder / "progress.csv").open() as file:
        return [
            {key: float(value or "nan") for key, value in row.items()}
            for row in csv.DictReader(file)
        ]


def gap_of(policy, **keywords):
    where = {"problem": "user_friendly", "chargers": 6, **COARSE} | keywords
    return evaluate({"it": policy}, 20, progress=False, **where)["it"]["gap"]


@pytest.mark.parametrize(("algo", "steps", "share"), [("bptt", 30_000, 0.3), ("ppo", 40_000, 0.7)])
def test_training_lowers_the_gap_on_test_episodes(tmp_path, algo, steps, share):
    (trained,) = train(dataclasses.replace(QUICK, algo=algo, steps=steps), tmp_path, progress=False)
    assert trained.gap == min(row["validation_gap"] for row in log_of(tmp_path))
    gap = gap_of(load_policy(trained.model))
    assert gap < share * gap_of(load_policy("untrained"))
    assert gap_of(PPO.load(trained.model)) == pytest.approx(gap, abs=1e-4)
    assert gap_of(load_policy(tmp_path / "weights.safetensors")) == gap
    assert list((tmp_path / "tensorboard").glob("events.*"))


@pytest.mark.parametrize(
    ("algo", "network", "loader"),
    [
        ("ppo", "charger", PPO),
        ("sac", "charger", SAC),
        ("td3", "charger", TD3),
        ("sac", "mlp", SAC),
        ("td3", "mlp", TD3),
        ("ppo", "mlp", PPO),
    ],
)
def test_each_algorithm_trains_with_all_physics_resumes_and_loads(tmp_path, algo, network, loader):
    recipe = dataclasses.replace(QUICK, algo=algo, network=network, sites=("realistic",), steps=500)
    (first,) = train(recipe, tmp_path, progress=False)
    before = loader.load(tmp_path / "checkpoint.zip").policy.parameters_to_vector()
    (second,) = train(dataclasses.replace(recipe, steps=first.steps + 1), tmp_path, progress=False)
    after = loader.load(tmp_path / "checkpoint.zip").policy.parameters_to_vector()
    assert second.steps > first.steps and np.isfinite(after).all() and (after != before).any()
    env = gym.make("V2G-v0", site="realistic", problem="user_friendly", chargers=6, **COARSE)
    observation = env.reset(seed=2)[0]
    actions = [
        p.predict(observation, deterministic=True)[0]
        for p in (loader.load(second.model), load_policy(tmp_path, env))
    ]
    np.testing.assert_allclose(*actions, atol=1e-5)


def test_ctrl_c_and_resuming_give_the_uninterrupted_weights(tmp_path, monkeypatch):
    train(QUICK, tmp_path / "whole", progress=False)
    advance = Backprop.advance

    def interrupted(self, progress):
        if self.model.updates == 2:
            signal.raise_signal(signal.SIGINT)
        return advance(self, progress)

    monkeypatch.setattr(Backprop, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        train(QUICK, tmp_path / "parts", progress=False)
    assert len(log_of(tmp_path / "parts")) == 4
    train(QUICK, tmp_path / "parts", progress=False)
    whole, parts = (
        (tmp_path / run / "weights.safetensors").read_bytes() for run in ("whole", "parts")
    )
    assert whole == parts


def test_a_killed_run_resumes(tmp_path):
    recipe = dataclasses.replace(QUICK, steps=48 * 12 * 60)
    command = [
        sys.executable,
        "-m",
        "agents.cli",
        *recipe.command().split()[1:],
        "--out",
        str(tmp_path),
    ]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (
            (tmp_path / "progress.csv").exists() and len(log_of(tmp_path)) > 3
        ):
            time.sleep(0.02)
        process.kill()
    early = log_of(tmp_path)
    assert early[-1]["steps"] < recipe.steps
    train(recipe, tmp_path, progress=False)
    rows = log_of(tmp_path)
    assert rows[2] == early[2] and [row["steps"] for row in rows] == list(
        range(0, recipe.steps + 1, 48 * 12 * 3)
    )


def test_another_run_is_never_overwritten(tmp_path):
    train(dataclasses.replace(QUICK, steps=1), tmp_path, progress=False)
    with pytest.raises(InputError, match="holds the run `v2g train --algo bptt"):
        train(dataclasses.replace(QUICK, algo="ppo"), tmp_path, progress=False)
    with pytest.raises(InputError, match="trained for user_friendly, not load_flattening"):
        load_policy(tmp_path, gym.make("V2G-v0"))


def test_a_time_budget_ends_training_and_start_weights_are_used(tmp_path):
    recipe = Recipe("ppo", "user_friendly", minutes=1e-6, start="agent", chargers=(20,))
    (trained,) = train(recipe, tmp_path, progress=False)
    assert trained.steps == 0 and trained.gap < 0.1


def test_a_model_that_does_not_fit_is_refused(tmp_path):
    PPO("MlpPolicy", gym.make("V2G-v0")).save(tmp_path / "ours.zip")
    PPO("MlpPolicy", "Pendulum-v1").save(tmp_path / "pendulum.zip")
    for name in ("notes.zip", "notes.safetensors"):
        (tmp_path / name).write_text("not a model")
    for name, message in [
        ("ours.zip", "made for an env with chargers=25, but this one has chargers=6"),
        ("pendulum.zip", r"observation_space of shape \(3,\)"),
        ("notes.zip", "cannot be opened"),
        ("notes.safetensors", "not a weights file"),
        ("absent.zip", "there is no model"),
    ]:
        with pytest.raises(InputError, match=message):
            gap_of(load_policy(tmp_path / name), problem="load_flattening")
