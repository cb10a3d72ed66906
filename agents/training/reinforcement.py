"""Stable-Baselines3's algorithms, unchanged, with our tuned defaults."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import ConstantSchedule

from agents.loading import batch_policy, network_of
from agents.network.planner.net import PlannerNet
from agents.off_policy import OFF_POLICY
from agents.policy import ChargerPolicy
from agents.training.envs import ScaledVecEnv, TwinVecEnv
from agents.training.learners import adapt_forecaster, decay
from agents.training.recipe import PLANNERS, Recipe
from agents.training.sets import OneSite, TrainingSet
from agents.training.soap import Soap
from agents.training.streams import EXAMPLES, stream
from agents.training.validation import envs_for
from agents.vec_env import CarVecEnv, LearnVecEnv

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC, "td3": TD3, "dqn": DQN}
# For version 1 of the views, chosen on training episodes: how many envs, and PPO's arguments.
# A car's reward credits an action at once, so it needs a shorter discount horizon than the site's.
# Noise raises a peak, so without the entropy bonus the site's policy soon stops exploring.
_NOISE = {"policy_kwargs": {"log_std_init": -1.0}}
PPO_ON_CARS: tuple[int, dict[str, Any]] = (
    800,
    {"learning_rate": 3e-3, "gamma": 0.95, "gae_lambda": 0.9, "n_steps": 32, "batch_size": 3200}
    | {"n_epochs": 2, **_NOISE},
)
PPO_ON_SITES: tuple[int, dict[str, Any]] = (
    64,
    {"learning_rate": 2e-3, "gamma": 0.99, "gae_lambda": 0.95, "n_steps": 96, "batch_size": 1024}
    | {"n_epochs": 4, "ent_coef": 0.03, **_NOISE},
)


class Reinforcement:
    ACTOR_SHARE, CRITIC_FIRST = 0.2, 0.2  # of the learning rate, and of the budget

    def __init__(
        self, recipe: Recipe, sets: Sequence[TrainingSet], network: str, load: Any
    ) -> None:
        (site,) = sets
        assert isinstance(site, OneSite)
        self.recipe, self.site, env = recipe, site, _open_env(recipe, site)
        settings = _on_a_view(recipe, env) if recipe.view else _on_v2g(recipe, env, network)
        self.rate = settings["learning_rate"]
        self.chunk_steps = env.num_envs * settings.get("n_steps", 16)
        if load is None:
            ours = OFF_POLICY.get((recipe.algo, network), ChargerPolicy)
            policy = "MlpPolicy" if network == "mlp" else ours
            model = ALGORITHMS[recipe.algo](policy, env, seed=recipe.seed, device="cpu", **settings)
        else:
            model = load(env)
        self.model, self.net = model, network_of(model)
        if isinstance(self.net, PlannerNet):
            self.habits = Soap(self.net.parameters(), 0.0)
        if isinstance(env, TwinVecEnv):
            env.act = batch_policy(model, env.layout)
        model.set_logger(Logger(None, []))
        # The env's streams are seed + index: keep those of seeds, and of resumed runs, apart.
        env.seed((recipe.seed << 48) + (model.num_timesteps << 8))

    def advance(self, progress: float) -> dict[str, float]:
        model, rate = self.model, self.rate * decay(progress)
        model.lr_schedule = ConstantSchedule(rate)
        if hasattr(model, "actor") and self.net is not None:
            # An actor that outruns its critic follows a slope that is not there.
            share = self.ACTOR_SHARE * (progress > self.CRITIC_FIRST)
            model.actor.optimizer.param_groups[0]["share"] = share
        if isinstance(self.net, PlannerNet):
            seed = stream(EXAMPLES, self.recipe.seed, model.num_timesteps % 2**32)
            adapt_forecaster(model, self.habits, self.site, seed, decay(progress))
        model.learn(self.chunk_steps, log_interval=None, reset_num_timesteps=False)
        return {name: float(value) for name, value in model.logger.name_to_value.items()}


def _open_env(recipe: Recipe, site: OneSite) -> Any:
    tuned = recipe.version == 1 and recipe.algo == "ppo"
    envs = envs_for(PPO_ON_SITES[0] if tuned else 32, site.shape)
    keywords: dict[str, Any] = site.view | site.keywords
    if recipe.view is None:
        return (TwinVecEnv if recipe.algo == "ppo" else ScaledVecEnv)(envs, site)
    if recipe.view == "car":
        cars = PPO_ON_CARS[0] if tuned else 400 if recipe.algo == "ppo" else 100
        return CarVecEnv(max(1, cars // site.shape.chargers), **keywords)
    keywords["control"] = recipe.view
    return LearnVecEnv(envs, full_info=False, threads=1, **keywords)


def _on_a_view(recipe: Recipe, env: Any) -> dict[str, Any]:
    """The views' rewards credit an action at once, so a short discount horizon learns fastest."""
    if recipe.algo == "ppo" and recipe.version == 1:
        settings = copy.deepcopy((PPO_ON_CARS if recipe.view == "car" else PPO_ON_SITES)[1])
        settings["batch_size"] = min(settings["batch_size"], settings["n_steps"] * env.num_envs)
        return settings | ({"policy_kwargs": {}} if recipe.levels else {})
    if recipe.algo == "ppo":
        settings = {"learning_rate": 3e-3, "gamma": 0.95, "gae_lambda": 0.9, "n_epochs": 2}
        settings |= {"n_steps": 32, "batch_size": 4 * env.num_envs}
        return settings | {"policy_kwargs": {} if recipe.levels else {"log_std_init": -1.5}}
    shared: dict[str, Any] = {"learning_rate": 2e-3, "gamma": 0.8, "batch_size": 256}
    shared |= {"buffer_size": 200_000, "train_freq": 1, "policy_kwargs": {"net_arch": [64, 64]}}
    if recipe.algo == "dqn":
        exploring = {"exploration_initial_eps": 0.2, "exploration_final_eps": 0.2}
        return shared | exploring | {"target_update_interval": 10_000}
    if recipe.algo == "sac":
        return shared | {"ent_coef": 0.02, "tau": 0.02}
    return shared | {"action_noise": _noise(env), "tau": 0.02}


def _on_v2g(recipe: Recipe, env: Any, network: str) -> dict[str, Any]:
    ours: dict[str, Any] = {"optimizer_class": Soap}
    # A plan is nearly right already, so a planner takes smaller steps and explores less.
    gentle = 0.25 if network in PLANNERS else 1.0
    if recipe.algo == "ppo":
        # Plain returns: the twin's rewards are the baseline, and a critic cannot see the twin.
        returns = {"gamma": 1.0, "gae_lambda": 1.0, "max_grad_norm": 1.0}
        returns["n_steps"] = env.batch.slots
        returns["batch_size"] = max(2, -(-env.num_envs * env.batch.slots // 3))
        if network == "mlp":
            update = {"learning_rate": 3e-4, "n_epochs": 3, "policy_kwargs": {"log_std_init": -1.0}}
        else:
            ours |= {"network": network, "log_std_init": -2.0 + float(np.log(gentle))}
            update = {"learning_rate": 6e-3 * gentle, "n_epochs": 1, "policy_kwargs": ours}
        return returns | update
    shared: dict[str, Any] = {
        "learning_rate": 1e-3,
        "buffer_size": min(100_000, 2**27 // env.layout.size),  # at most 1 GB
        "batch_size": 256,
        "learning_starts": 0,
        "train_freq": 4,
        "gradient_steps": 2,
        "tau": 0.1,
        "gamma": 0.99,  # with less, putting off charging looks like a gain
    }
    if network != "mlp":
        shared |= {"learning_rate": 3e-3 * gentle, "policy_kwargs": ours}
    if recipe.algo == "sac":
        return shared | {"ent_coef": 4e-5}
    smoothing = {"target_policy_noise": 0.03, "target_noise_clip": 0.1}
    return shared | smoothing | {"action_noise": _noise(env)}


def _noise(env: Any) -> NormalActionNoise:
    return NormalActionNoise(np.zeros(env.action_space.shape), np.full(env.action_space.shape, 0.1))
