"""The algorithms and their tuned defaults. Each is an SB3 model that advances a little a call."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.utils import ConstantSchedule

from agents.loading import batch_policy
from agents.network.rollout import episode_costs
from agents.off_policy import ChargerSACPolicy, ChargerTD3Policy
from agents.policy import ChargerPolicy
from agents.training.envs import ScaledVecEnv, TwinVecEnv
from agents.training.recipe import Recipe
from agents.training.soap import Soap
from agents.training.validation import Validation
from agents.vec_env import V2GVecEnv
from v2g_gym.batch import Batch

_CHARGER_SLOTS = 25 * 96  # of the default episode; batches shrink as episodes grow beyond it


class Learner(ABC):
    model: Any

    @abstractmethod
    def advance(self, progress: float) -> dict[str, float]:
        """Learn for about a second, at this share of the budget. Return figures to log."""


def open_learner(recipe: Recipe, setups: Sequence[Validation], checkpoint: Path | None) -> Learner:
    return (Backprop if recipe.algo == "bptt" else Reinforcement)(recipe, setups, checkpoint)


def _decay(progress: float) -> float:
    """Constant for the first 30% of the budget, then linearly down to 2%."""
    return 0.02 + 0.98 * min(1.0, (1 - progress) / 0.7)


def _envs(most: int, setup: Validation) -> int:
    size = setup.batch.layout.chargers * setup.batch.slots
    return int(np.clip(most * _CHARGER_SLOTS // size, 2, most))


class Backprop(Learner):
    """Gradient descent on J itself, through whole episodes of the torch step.

    The network sits in a PPO model, so `PPO.load` opens the result; its critic stays untrained.
    """

    LEARNING_RATE, EPISODES, WARM_UP_UPDATES = 0.012, 48, 10

    def __init__(
        self, recipe: Recipe, setups: Sequence[Validation], checkpoint: Path | None
    ) -> None:
        self.seed, self.rooms = recipe.seed, [setup.room for setup in setups]
        self.batches = [Batch(_envs(self.EPISODES, s), threads=1, **s.keywords) for s in setups]
        if checkpoint:
            self.model = PPO.load(checkpoint, device="cpu")
            return
        env = V2GVecEnv(1, **setups[0].keywords)
        optimiser = {"optimizer_class": Soap}
        self.model = PPO(ChargerPolicy, env, policy_kwargs=optimiser, seed=self.seed, device="cpu")
        self.model.updates, self.model.recent_norms = 0, []  # SB3 saves a model's attributes

    def advance(self, progress: float) -> dict[str, float]:
        model, net = self.model, self.model.policy.net
        turn = model.updates % len(self.batches)
        batch = self.batches[turn]
        observation = batch.begin([self.seed, model.updates])
        loss = episode_costs(batch, observation, lambda frame: net(frame).power_kw).mean()
        model.updates += 1
        model.num_timesteps += batch.envs * batch.slots
        optimiser = model.policy.optimizer
        optimiser.zero_grad()
        (loss / self.rooms[turn]).backward()
        # A rare shortfall gives a gradient many times the usual one.
        most = 2 * np.median(model.recent_norms) if model.recent_norms else 1.0
        norm = float(torch.nn.utils.clip_grad_norm_(net.parameters(), most))
        rate = (
            self.LEARNING_RATE * min(1.0, model.updates / self.WARM_UP_UPDATES) * _decay(progress)
        )
        if 0 < norm < np.inf:
            model.recent_norms = [*model.recent_norms[-19:], norm]
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        return {"train/learning_rate": rate, "train/gradient_norm": norm}


class Reinforcement(Learner):
    """SB3's PPO, SAC or TD3, unchanged, on the native VecEnv."""

    ACTOR_SHARE, CRITIC_FIRST = 0.2, 0.2  # of the learning rate, and of the budget

    def __init__(
        self, recipe: Recipe, setups: Sequence[Validation], checkpoint: Path | None
    ) -> None:
        algorithm: Any
        algorithm, policy = {
            "ppo": (PPO, ChargerPolicy),
            "sac": (SAC, ChargerSACPolicy),
            "td3": (TD3, ChargerTD3Policy),
        }[recipe.algo]
        env = (TwinVecEnv if recipe.algo == "ppo" else ScaledVecEnv)(
            _envs(32, setups[0]), setups[0]
        )
        settings = _settings(recipe, env)
        self.rate, self.shared_network = settings["learning_rate"], recipe.network == "charger"
        self.chunk_steps = env.num_envs * settings.get("n_steps", 16)
        if checkpoint:
            self.model = algorithm.load(checkpoint, env, device="cpu")
        else:
            chosen: Any = "MlpPolicy" if recipe.network == "mlp" else policy
            self.model = algorithm(chosen, env, seed=recipe.seed, device="cpu", **settings)
        if isinstance(env, TwinVecEnv):
            env.act = batch_policy(self.model, env.layout)
        self.model.set_logger(Logger(None, []))
        # The env's streams are seed + index: keep those of seeds, and of resumed runs, apart.
        env.seed((recipe.seed << 48) + (self.model.num_timesteps << 8))

    def advance(self, progress: float) -> dict[str, float]:
        self.model.lr_schedule = ConstantSchedule(self.rate * _decay(progress))
        if hasattr(self.model, "actor") and self.shared_network:
            # An actor that outruns its critic follows a slope that is not there.
            share = self.ACTOR_SHARE * (progress > self.CRITIC_FIRST)
            self.model.actor.optimizer.param_groups[0]["share"] = share
        self.model.learn(self.chunk_steps, log_interval=None, reset_num_timesteps=False)
        return {name: float(value) for name, value in self.model.logger.name_to_value.items()}


def _settings(recipe: Recipe, env: V2GVecEnv) -> dict[str, Any]:
    envs, mlp = env.num_envs, recipe.network == "mlp"
    if recipe.algo == "ppo":
        # Plain returns: the twin's rewards are the baseline, and a critic cannot see the twin.
        returns = {
            "n_steps": env.batch.slots,
            "gamma": 1.0,
            "gae_lambda": 1.0,
            "max_grad_norm": 1.0,
        }
        if mlp:
            update = {"learning_rate": 3e-4, "n_epochs": 3, "policy_kwargs": {"log_std_init": -1.0}}
        else:
            update = {
                "learning_rate": 6e-3,
                "n_epochs": 1,
                "policy_kwargs": {"optimizer_class": Soap},
            }
        return returns | update | {"batch_size": max(2, -(-envs * env.batch.slots // 3))}
    buffer_steps = min(100_000, 2**27 // env.layout.size)  # at most 1 GB
    shared: dict[str, Any] = {"learning_rate": 1e-3, "buffer_size": buffer_steps, "batch_size": 256}
    shared |= {
        "learning_starts": 0,
        "train_freq": 4,
        "gradient_steps": 2,
        "tau": 0.1,
        "gamma": 0.99,  # with less, putting off charging looks like a gain
    }
    if not mlp:
        shared |= {"learning_rate": 3e-3, "policy_kwargs": {"optimizer_class": Soap}}
    if recipe.algo == "sac":
        return shared | {"ent_coef": 4e-5}
    chargers = env.layout.chargers
    noise = NormalActionNoise(np.zeros(chargers), np.full(chargers, 0.1))
    return shared | {"action_noise": noise, "target_policy_noise": 0.03, "target_noise_clip": 0.1}
