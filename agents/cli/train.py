"""`v2g train`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from agents.cli import options
from agents.training.recipe import Recipe
from v2g_gym import InputError


def train(
    algo: Annotated[
        str,
        typer.Option(
            help="The algorithm is bptt (backpropagation), forecast, ppo, sac, td3 or dqn."
        ),
    ] = "bptt",
    problem: Annotated[
        str | None, typer.Option(help=f"{options.PROBLEM_HELP} The default is load_flattening.")
    ] = None,
    site: Annotated[
        list[str] | None,
        typer.Option(
            help=f"{options.SITE_HELP} For bptt it may also be varied, and may be repeated."
        ),
    ] = None,
    scenario: options.Scenarios = None,
    chargers: Annotated[
        list[int] | None, typer.Option(help="The number of chargers. For bptt it may be repeated.")
    ] = None,
    seed: Annotated[
        list[int] | None, typer.Option(help="The seed. Repeat it to get one run for each.")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="The budget in environment steps.")] = None,
    minutes: Annotated[
        float | None, typer.Option(help="The budget in time. It is 5 unless --steps is given.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="The folder. The default is runs/ALGO-PROBLEM-SITE."),
    ] = None,
    network: Annotated[
        str | None,
        typer.Option(help="The network is charger, planner, survival, or mlp for SB3's own."),
    ] = None,
    view: Annotated[
        str | None, typer.Option(help="Train mlp on this learning view: car, site or charger.")
    ] = None,
    levels: Annotated[
        int | None,
        typer.Option(help="Make the view's action discrete, with so many values. For dqn it is 9."),
    ] = None,
    view_version: Annotated[
        int, typer.Option(help="The version of the view. Version 1 learns better than version 0.")
    ] = 0,
    base: Annotated[
        str | None,
        typer.Option(help="The base policy of version 1 is valley (the default) or steady."),
    ] = None,
    hedge: Annotated[
        bool,
        typer.Option("--hedge", help="Let version 0 of the view allow for unreliable drivers."),
    ] = False,
    start: Annotated[
        str | None, typer.Option(help="Start from these weights: agent, or a trained model.")
    ] = None,
    rho: options.Rho = None,
    priority: options.Priority = None,
    cost: options.Costs = None,
    settings: options.Settings = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Train an agent. Repeat the command to resume it, with a larger budget if you like."""
    if site and scenario:
        raise InputError("both --site and --scenario are given; keep one")
    recipe = Recipe(
        algo=algo,
        problem=problem or "",
        sites=tuple(site or ["residential"]),
        chargers=tuple(chargers or ()),
        network=network or "",
        view=view,
        levels=levels,
        hedge=hedge,
        version=view_version,
        base=base,
        scenarios=scenario or None,
        steps=steps,
        minutes=minutes,
        start=start,
        env_keywords=options.env_keywords(
            settings, rho=rho, priority=priority, costs=options.cost_tables(cost)
        ),
    )
    places = [Path(place).stem for place in (scenario[:1] if scenario else recipe.sites)]
    out = out or Path("runs", "-".join([algo, recipe.problem, *places]))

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
