"""Train the shipped agents and write their weights into the package: `make agents`."""

import argparse
from pathlib import Path

import agents
from agents import Recipe, load_policy, train
from agents.loading import save_weights
from agents.names import SHIPPED
from v2g_gym.model.problem import ALL_PROBLEMS

RUNS, WEIGHTS = Path("runs", "shipped"), Path(agents.__file__).parent / "weights"
UNRELIABLE = ("varied_unreliable", "realistic")


def _last(run: str) -> str:
    """Not the best model: a validation gap is too noisy to tell forecasters apart."""
    return (RUNS / run / "checkpoint.zip").as_posix()


# In order, since later runs start from earlier ones.
RECIPES = {
    "forecast": Recipe("forecast", sites=("varied",), steps=18_000_000),
    "distrust": Recipe("forecast", sites=UNRELIABLE, steps=2_000_000, start="agent"),
    **{
        problem: Recipe("bptt", problem, UNRELIABLE, (25, 20), steps=steps, start=_last("distrust"))
        for problem, steps in zip(ALL_PROBLEMS, (2_700_000, 1_200_000, 300_000), strict=True)
    },
}
# The run behind each weights file. With reliable drivers, correcting the plan gains nothing.
RUN_OF = {
    **{SHIPPED["agent"] + problem: "forecast" for problem in ALL_PROBLEMS},
    **{SHIPPED["agent_realistic"] + problem: problem for problem in ALL_PROBLEMS},
}


def ship(run: str) -> None:
    recipe = RECIPES[run]
    net = load_policy(_last(run)).trained_for(recipe.problem)
    for prefix in SHIPPED.values():
        for problem in ALL_PROBLEMS:
            if RUN_OF[prefix + problem] == run:
                path = WEIGHTS / f"{prefix}{problem}.safetensors"
                save_weights(net, path, problem, recipe.command())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", default=list(RECIPES), help=", ".join(RECIPES))
    for run in parser.parse_args().runs:
        (trained,) = train(RECIPES[run], RUNS / run)
        ship(run)
        print(f"{run}: validation gap {trained.gap:.2%} in {trained.seconds / 60:.1f} min")


if __name__ == "__main__":
    main()
