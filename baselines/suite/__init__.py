"""The benchmark: fixed tasks and episodes, with the published results of the baselines."""

from baselines.suite.run import benchmark
from baselines.suite.scores import Scores
from baselines.suite.tasks import SUITES, TASKS

__all__ = ["SUITES", "TASKS", "Scores", "benchmark"]
