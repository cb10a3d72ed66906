"""An agent for each charger, all sharing one PPO policy, through PettingZoo and SuperSuit.

Run: python examples/multi_agent_ppo.py [STEPS]. It needs the extras `agents` and `multi-agent`.
"""

import sys
import warnings

import numpy as np
import supersuit
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed
from stable_baselines3.common.vec_env import VecMonitor

from baselines import evaluate
from v2g_gym.multi_agent import parallel_env

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 800_000
task = {"site": "workplace", "problem": "load_flattening"}

agents = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env(view="car", version=1, **task))
envs = supersuit.concat_vec_envs_v1(agents, 16, base_class="stable_baselines3")
envs.venv.reset(seed=0)  # SuperSuit cannot pass on PPO's own seed
set_random_seed(0)
warnings.filterwarnings("ignore", "The `render_mode` attribute")  # SuperSuit hides it from SB3
model = PPO(
    "MlpPolicy",
    VecMonitor(envs),
    learning_rate=2e-3,
    n_steps=32,
    batch_size=1600,
    n_epochs=2,
    gamma=0.95,
    gae_lambda=0.9,
    policy_kwargs={"log_std_init": -1.0},
    device="cpu",
)
while model.num_timesteps < steps:
    model.learn(min(steps, 100_000), reset_num_timesteps=False)
    if returns := [episode["r"] for episode in model.ep_info_buffer]:  # action 0 earns 0
        print(f"{model.num_timesteps:>7,} steps: mean return {np.mean(returns):6.2f}", flush=True)

policies = {
    "shared PPO": model,
    "action 0": lambda cars: np.zeros(len(cars)),
    "mpc_survival": "mpc_survival",
}
print(evaluate(policies, episodes=min(steps, 20), control="car", version=1, **task))
