"""The shipped results of the baselines: their regret in each episode of each task."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from baselines.suite.tasks import VERSION

PATH = Path(__file__).with_name("published.json")
PATHS = {1: PATH, 2: PATH.with_name("published_2.json")}  # by suite
Regrets = dict[str, dict[str, np.ndarray]]  # by task and policy, each (seeds, episodes)


@cache
def load(suite: int = VERSION) -> Regrets:
    tasks = json.loads(PATHS[suite].read_text(encoding="utf-8"))["tasks"]
    return {
        task: {name: np.atleast_2d(row) for name, row in rows.items()}
        for task, rows in tasks.items()
    }
