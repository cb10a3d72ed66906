"""Stable-Baselines3's PPO with every default. Run: python examples/plain_ppo.py [STEPS]."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import v2g_gym  # noqa: F401
from baselines import evaluate

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
model = PPO("MlpPolicy", gym.make("V2GLearn-v1"), seed=0, device="cpu")
while model.num_timesteps < steps:
    model.learn(min(steps, 10_000), reset_num_timesteps=False)
    # The base policy's return is 0, so a positive one beats it in spite of exploring.
    mean = sum(episode["r"] for episode in model.ep_info_buffer) / len(model.ep_info_buffer)
    print(f"{model.num_timesteps:>7,} steps: mean return {mean:7.2f}", flush=True)

policies = {
    "plain PPO": model,
    "action 0": lambda observation: [0.0],
    "mpc_survival": "mpc_survival",
}
print(evaluate(policies, episodes=min(steps, 30), control="site", version=1))
