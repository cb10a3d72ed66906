"""An advantage actor-critic in plain PyTorch, on the per-car view.

Run: python examples/torch_policy_gradient.py [UPDATES]
"""

import sys

import numpy as np
import torch
from torch import nn

from baselines import evaluate
from v2g_gym.cars import CarVectorEnv

UPDATES = int(sys.argv[1]) if len(sys.argv) > 1 else 600
TASK = {"site": "workplace", "problem": "load_flattening"}
STEPS, DISCOUNT, NOISE = 8, 0.9, 0.2

torch.manual_seed(0)
torch.set_num_threads(1)
cars = CarVectorEnv(sites=8, version=1, autoreset_mode="same_step", **TASK)
size = cars.single_observation_space.shape[0]
actor, critic = (
    nn.Sequential(nn.Linear(size, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    for _ in range(2)
)
nn.init.zeros_(actor[-1].weight), nn.init.zeros_(actor[-1].bias)  # start from action 0
optimiser = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=2e-3)
schedule = torch.optim.lr_scheduler.LinearLR(optimiser, 1.0, 0.05, UPDATES)

observation, recent = torch.from_numpy(cars.reset(seed=0)[0]), []
for update in range(1, UPDATES + 1):
    rollout = []
    with torch.no_grad():
        for _ in range(STEPS):
            action = actor(observation) + NOISE * torch.randn(cars.num_envs, 1)
            following, reward, left, _, _ = cars.step(action.numpy())
            rollout.append((observation, action, reward, left))
            observation = torch.from_numpy(following)
            recent.append(reward.mean())
        returns = [critic(observation)[:, 0]]
        for _, _, reward, left in reversed(rollout):
            returns.append(
                torch.tensor(reward).float() + DISCOUNT * returns[-1] * ~torch.tensor(left)
            )

    seen, actions, _, _ = zip(*rollout, strict=True)
    seen, actions = torch.cat(seen), torch.cat(actions)
    advantage = torch.cat(returns[:0:-1]) - critic(seen)[:, 0]
    log_chance = torch.distributions.Normal(actor(seen), NOISE).log_prob(actions)[:, 0]
    optimiser.zero_grad()
    (advantage**2 - advantage.detach() * log_chance).mean().backward()
    nn.utils.clip_grad_norm_(actor.parameters(), 0.5)
    optimiser.step()
    schedule.step()
    if update % 50 == 0:
        print(f"update {update}: mean reward {np.mean(recent):6.3f} (action 0 earns 0)", flush=True)
        recent.clear()


def mine(rows):
    """From a row of observations for each charger to an action for each."""
    return actor(torch.from_numpy(rows)).detach().numpy().ravel()


policies = {"mine": mine, "action 0": lambda rows: np.zeros(len(rows))}
policies["mpc_survival"] = "mpc_survival"
print(evaluate(policies, episodes=min(UPDATES, 20), control="car", version=1, **TASK))
