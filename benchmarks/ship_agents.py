"""Train the shipped agents and copy their weights into the package: `make agents`."""

import argparse
import shutil
from pathlib import Path

import agents
from agents import Recipe, train

SITES, SIZES = ("residential", "workplace"), (25, 15, 50, 200)
RECIPES = {
    "load_flattening": Recipe("bptt", "load_flattening", SITES, SIZES, steps=5_000_000),
    "user_friendly": Recipe("bptt", "user_friendly", SITES, SIZES, steps=2_500_000),
    "realistic_load_flattening": Recipe("bptt", "load_flattening", ("realistic",), steps=2_500_000),
    "realistic_user_friendly": Recipe("bptt", "user_friendly", ("realistic",), steps=2_500_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(RECIPES), help=", ".join(RECIPES))
    for name in parser.parse_args().names:
        (trained,) = train(RECIPES[name], Path("runs", "shipped", name))
        target = Path(agents.__file__).parent / "weights" / f"{name}.safetensors"
        shutil.copyfile(trained.model.with_name("weights.safetensors"), target)
        print(f"{name}: validation gap {trained.gap:.2%} in {trained.seconds / 60:.1f} min")


if __name__ == "__main__":
    main()
