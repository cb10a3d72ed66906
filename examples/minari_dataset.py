"""Export optimal trajectories as a Minari data set for offline RL.

Run: python examples/minari_dataset.py [EPISODES]. Minari stores it under MINARI_DATASETS_PATH
(by default ~/.minari/datasets). The optimum knows the whole episode in advance, so a policy
that sees only observations can approach these returns but not equal them.
"""

import sys

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer

import v2g_gym  # noqa: F401
from baselines import solve

episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 100
env = gym.make("V2G-v0")
layout, buffers = env.unwrapped.layout, []
for seed in range(episodes):
    observations, actions, rewards, terminations = [env.reset(seed=seed)[0]], [], [], []
    for power_kw in solve(env.unwrapped.scenario).power_kw:
        actions.append(layout.action(layout.decode(observations[-1]), power_kw).astype(np.float32))
        observation, reward, terminated, _, _ = env.step(actions[-1])
        observations.append(observation)
        rewards.append(reward)
        terminations.append(terminated)
    buffers.append(
        EpisodeBuffer(
            seed=seed,
            observations=np.array(observations),
            actions=np.array(actions),
            rewards=rewards,
            terminations=terminations,
            truncations=[False] * len(rewards),
            infos={},
        )
    )

# A new version each time, so that no earlier export is lost.
existing = minari.list_local_datasets()
name = next(name for v in range(len(existing) + 1) if (name := f"v2g/optimal-v{v}") not in existing)
dataset = minari.create_dataset_from_buffers(
    name,
    buffers,
    env=env,
    eval_env=gym.make("V2G-v0", split="test"),
    algorithm_name="the exact optimum, with the episode known in advance",
    description="Load flattening on the residential site of v2g-gym.",
)
print(f"{name}: {dataset.total_episodes} episodes, {dataset.total_steps} steps")
