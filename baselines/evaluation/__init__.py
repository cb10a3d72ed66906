"""Running policies on the same episodes, and measuring them against the optimum."""

from baselines.evaluation.frames import trajectory
from baselines.evaluation.results import Comparison, Evaluation
from baselines.evaluation.run import evaluate
from baselines.evaluation.training import declare

__all__ = ["Comparison", "Evaluation", "declare", "evaluate", "trajectory"]
