"""Print EV2Gym's steps a second. Run by `speed.py` with the Python of EV2Gym's own venv."""

import os
import time
from pathlib import Path

import ev2gym
from ev2gym.models.ev2gym_env import EV2Gym

package = Path(ev2gym.__file__).parent
os.chdir(package.parent)  # its config names files relative to here
env = EV2Gym(config_file=str(package / "example_config_files" / "V2GProfitMax.yaml"))
actions = [env.action_space.sample() for _ in range(64)]
steps, began = 0, time.perf_counter()
for episode in range(10):
    env.reset(seed=episode)
    done = False
    while not done:
        done = env.step(actions[steps % 64].copy())[2]
        steps += 1
print(steps / (time.perf_counter() - began))
