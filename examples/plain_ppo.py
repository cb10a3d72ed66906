"""Stable-Baselines3 as it comes. Run: python examples/plain_ppo.py [STEPS]."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO

import v2g_gym  # noqa: F401
from baselines import evaluate

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
model = PPO("MlpPolicy", gym.make("V2G-v0", reward="shaped"), seed=0, device="cpu").learn(steps)
print(evaluate({"plain PPO": model}, episodes=10))
