"""`v2g train`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from agents.cli import options
from agents.training.recipe import Recipe


def train(
    algo: Annotated[
        str, typer.Option(help="bptt (backpropagation through episodes), ppo, sac or td3.")
    ] = "bptt",
    problem: Annotated[
        str, typer.Option(help="load_flattening or user_friendly.")
    ] = "load_flattening",
    site: Annotated[
        list[str] | None, typer.Option(help=f"{options.SITE_HELP} Repeatable for bptt.")
    ] = None,
    chargers: Annotated[
        list[int] | None, typer.Option(help="Number of chargers. Repeatable for bptt.")
    ] = None,
    seed: Annotated[list[int] | None, typer.Option(help="Repeatable: a run for each.")] = None,
    steps: Annotated[int | None, typer.Option(help="Budget in environment steps.")] = None,
    minutes: Annotated[
        float | None, typer.Option(help="Budget in time [default: 5 without --steps].")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Folder [default: runs/ALGO-PROBLEM-SITE].")
    ] = None,
    network: Annotated[
        str, typer.Option(help="charger (shared by all chargers) or mlp (SB3's MlpPolicy).")
    ] = "charger",
    start: Annotated[
        str | None, typer.Option(help="Start from these weights: agent, or a trained model.")
    ] = None,
    rho: options.Rho = None,
    priority: options.Priority = None,
    settings: options.Settings = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent. Repeat the command to resume it, with a larger budget if you like."""
    recipe = Recipe(
        algo=algo,
        problem=problem,
        sites=tuple(site or ["residential"]),
        chargers=tuple(chargers or ()),
        network=network,
        steps=steps,
        minutes=minutes,
        start=start,
        env_keywords=options.env_keywords(settings, rho=rho, priority=priority),
    )
    out = out or Path("runs", "-".join([algo, problem, *(Path(s).stem for s in recipe.sites)]))

    import agents

    try:
        results = agents.train(recipe, out, seeds=seed, jobs=jobs, scheduler=scheduler)
    except KeyboardInterrupt:
        print(f"interrupted; the same command resumes from {out}", file=sys.stderr)
        raise typer.Exit(130) from None
    for result in results:
        print(
            f"{result.model}: validation gap {result.gap:.2%} "
            f"after {result.steps:,} steps in {result.seconds / 60:.1f} min"
        )
