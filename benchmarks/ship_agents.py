"""Train the two planning agents and write their weights into the package: `make agents`."""

import argparse
from pathlib import Path

import agents
from agents import Recipe, load_policy, train
from agents.loading import save_weights
from agents.names import SHIPPED
from v2g_gym.model.problem import ALL_PROBLEMS

RUNS, WEIGHTS = Path("runs", "shipped"), Path(agents.__file__).parent / "weights"
UNRELIABLE = ("varied_unreliable", "realistic", "benchmarks/unreliable_workplace.toml")
# In order, since the second starts from the first. Their forecasts serve every problem.
RECIPES = {
    "agent": Recipe("forecast", sites=("varied",), steps=18_000_000),
    "agent_realistic": Recipe(
        "forecast", sites=UNRELIABLE, network="survival", steps=5_000_000, start="agent"
    ),
}


def ship(name: str) -> None:
    """The last weights, not the best: a validation gap is too noisy to tell forecasters apart."""
    net = load_policy(RUNS / name / "checkpoint.zip").trained_for(RECIPES[name].problem)
    for problem in ALL_PROBLEMS:
        path = WEIGHTS / f"{SHIPPED[name]}{problem}.safetensors"
        save_weights(net, path, problem, RECIPES[name].command())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RECIPES), help=", ".join(RECIPES))
    for run in parser.parse_args().runs:
        (trained,) = train(RECIPES[run], RUNS / run)
        ship(run)
        print(f"{run}: validation gap {trained.gap:.2%} in {trained.seconds / 60:.1f} min")


if __name__ == "__main__":
    main()
