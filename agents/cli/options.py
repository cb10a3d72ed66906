"""Options that several subcommands share."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli.outputs import check_outputs as check_outputs
from v2g_gym import InputError
from v2g_gym.engine.keywords import KEYWORDS
from v2g_gym.errors import check_keys
from v2g_gym.files import parse_toml

SITE_HELP = (
    "residential (default), workplace, home, public, depot, realistic, a site file, or the "
    "JSON from v2g fit."
)
Site = Annotated[str | None, typer.Option(help=SITE_HELP)]
PROBLEM_HELP = "load_flattening, user_friendly or bill."
Scenarios = Annotated[
    list[Path] | None,
    typer.Option(
        "--scenario",
        "--scenarios",
        help="A scenario file or a folder of them, in place of a site. Repeatable.",
    ),
]
Chargers = Annotated[int | None, typer.Option(help="Number of chargers [default: the site's].")]
Rho = Annotated[float | None, typer.Option(help="Penalty for each kWh a car is left short.")]
Priority = Annotated[str | None, typer.Option(help="The priority term: running or departure.")]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Another keyword of V2G-v0, such as slots=48 or forecast_error=0.1. Repeatable.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Checkpoint = Annotated[
    Path | None, typer.Option(help="Keep finished episodes in this file, and reuse them.")
]
Jobs = Annotated[int, typer.Option(help="Processes to use on this machine.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, to run on its cluster.")
]


def scenario_keywords(paths: list[Path] | None) -> dict[str, Any]:
    """The env's keywords for what `--scenario` was given."""
    if paths and len(paths) == 1 and not paths[0].is_dir():
        return {"scenario": paths[0], "scenarios": None}
    return {"scenario": None, "scenarios": paths or None}


def env_keywords(settings: list[str] | None, **options: Any) -> dict[str, Any]:
    """The given options and `--set` pairs. Values are read as TOML, or else as plain words."""
    keywords = {name: value for name, value in options.items() if value is not None}
    for setting in settings or []:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals:
            raise InputError(f"--set takes KEY=VALUE, such as slots=48, not {setting!r}")
        if key in options:
            raise InputError(f"{key} has an option of its own; use --{key}")
        if key in keywords:
            raise InputError(f"--set gives {key} twice; keep one")
        try:
            keywords[key] = parse_toml(f"value = {text}", f"--set {key}")["value"]
        except tomllib.TOMLDecodeError:
            keywords[key] = {"True": True, "False": False}.get(text, text)
    check_keys(keywords, KEYWORDS, "--set")
    return keywords
