"""`v2g benchmark`."""

from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import options
from agents.cli.outputs import check_outputs
from agents.cli.resume import resumable
from v2g_gym import InputError
from v2g_gym.files import write_text


def benchmark(
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[METHOD=]NAME_OR_MODEL",
            help="A baseline, agent [default], or a trained model. Repeatable. Models of one "
            "METHOD, and the seeds in a folder of v2g train, are pooled.",
        ),
    ] = None,
    suite: Annotated[int, typer.Option(help="1, or 2 for the harder tasks.")] = 1,
    task: Annotated[
        list[str] | None, typer.Option(help="Only these, as home/bill, home or bill. Repeatable.")
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(help="For a quick look: at most so many of each task.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="guard, forecast_slots or action_units. Repeatable."
        ),
    ] = None,
    as_json: options.Json = False,
    csv: options.Csv = None,
    checkpoint: options.Checkpoint = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Score policies on a fixed suite of tasks, beside the published baselines."""
    methods, task = _methods(policy or ["agent"]), task or None
    check_outputs([csv], chain(*methods.values()), appended=checkpoint)
    keywords = options.env_keywords(settings)

    import baselines

    with resumable(checkpoint, "benchmark", suite, methods, task, keywords) as journal:
        policies: dict[str, Any] = {}
        for method, seeds in methods.items():
            opened = [options.open_policy(seed) for seed in seeds]
            policies[method] = opened if len(opened) > 1 else opened[0]
        how = {"jobs": jobs, "scheduler": scheduler, "checkpoint": journal, **keywords}
        scores = baselines.benchmark(policies, suite=suite, tasks=task, episodes=episodes, **how)
        print(scores.to_json() if as_json else scores)
        if csv is not None:
            write_text(csv, scores.to_csv())


def _methods(words: list[str]) -> dict[str, list[str]]:
    """The models of each method."""
    methods: dict[str, list[str]] = {}
    for word in words:
        method, equals, model = word.partition("=")
        if not equals or Path(word).exists() or Path(f"{word}.zip").exists():
            method = model = word
        if not (method and model):
            raise InputError(f"--policy takes MODEL or METHOD=MODEL, not {word!r}")
        seeds = sorted(str(path) for path in Path(model).glob("seed-*") if path.is_dir())
        methods[method] = list(dict.fromkeys([*methods.get(method, []), *(seeds or [model])]))
    return methods
