"""Running policies on the same episodes, and measuring them against the optimum."""

from baselines.evaluation.results import Evaluation
from baselines.evaluation.run import evaluate

__all__ = ["Evaluation", "evaluate"]
