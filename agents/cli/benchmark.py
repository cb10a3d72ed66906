"""`v2g benchmark`."""

from itertools import chain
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
            metavar="[METHOD[@TASK]=]NAME_OR_MODEL",
            help="Score a baseline, a shipped agent or a trained model; the default is agent. You "
            "can repeat this. The models of one METHOD are pooled as its seeds, and so are those "
            "in a folder of v2g train. With @TASK, a model plays only that task.",
        ),
    ] = None,
    suite: Annotated[int, typer.Option(help="Choose suite 1, or 2 for the harder tasks.")] = 1,
    task: Annotated[
        list[str] | None,
        typer.Option(
            help="Run only this task, as in home/bill, home or bill. You can repeat this."
        ),
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(help="Run at most this many of each task, for a quick look.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Set guard, forecast_slots or action_units. You can repeat this.",
        ),
    ] = None,
    declared: options.Declared = False,
    as_json: options.Json = False,
    csv: options.Csv = None,
    latex: options.Latex = None,
    checkpoint: options.Checkpoint = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Score policies on a fixed suite of tasks.

    The table shows the published baselines beside them.
    """
    methods, task = options.models_by_method(policy or ["agent"]), task or None
    check_outputs([csv, latex], chain(*methods.values()), appended=checkpoint)
    keywords = options.env_keywords(settings)

    import baselines

    with resumable(checkpoint, "benchmark", suite, methods, task, keywords) as journal:
        policies = _open_methods(methods, declared)
        how = {"jobs": jobs, "scheduler": scheduler, "checkpoint": journal, **keywords}
        scores = baselines.benchmark(policies, suite=suite, tasks=task, episodes=episodes, **how)
        print(scores.to_json() if as_json else scores)
        if csv is not None:
            write_text(csv, scores.to_csv())
        if latex is not None:
            write_text(latex, scores.to_latex())


def _open_methods(methods: dict[str, list[str]], declared: bool) -> dict[str, Any]:
    """What `benchmark` takes. METHOD@TASK becomes an entry in the method's dict by task."""
    policies: dict[str, Any] = {}
    for word, seeds in methods.items():
        opened = options.as_method([options.open_policy(seed) for seed in seeds], declared)
        method, at, task = word.partition("@")
        if not at or seeds[0].startswith(word):  # the @ is part of a path
            policies[word] = opened
        elif method in methods:
            raise InputError(f"--policy gives {method} both with and without @TASK; choose one way")
        else:
            policies.setdefault(method, {})[task] = opened
    return policies
