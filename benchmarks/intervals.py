"""How often the gap's 95% interval holds the truth: `python -m benchmarks.intervals [--write]`."""

import sys

import numpy as np

from agents import load_policy
from baselines import evaluate
from baselines.evaluation.intervals import ratio_interval
from benchmarks.pages import publish, table

POPULATION, SAMPLES, SIZES = 600, 1000, (8, 30, 100)


def coverage(regrets: np.ndarray, scale: np.ndarray, size: int) -> float:
    """The share of samples of `size` episodes whose interval holds the gap of all episodes."""
    truth, rng = regrets.sum() / scale.sum(), np.random.default_rng(0)
    samples = rng.integers(len(scale), size=(SAMPLES, size))
    intervals = (ratio_interval(regrets[sample], scale[sample]) for sample in samples)
    return float(np.mean([low <= truth <= high for low, high in intervals]))


def main() -> None:
    policies = {"agent": load_policy("agent"), "steady_rate": "steady_rate"}
    (trial,) = evaluate(policies, POPULATION, problem="user_friendly").trials
    scale = trial.regrets("uncontrolled")
    lines = [
        [f"`{name}`", *(f"{coverage(trial.regrets(name), scale, size):.0%}" for size in SIZES)]
        for name in policies
    ]
    text = table(["Policy", *(f"{size} episodes" for size in SIZES)], lines)
    publish("evaluation.md", "coverage", text, "--write" in sys.argv)


if __name__ == "__main__":
    main()
