"""Options that several subcommands share."""

import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import agents
from agents.cli.outputs import check_outputs as check_outputs
from agents.names import NAMED_AGENTS
from v2g_gym import InputError
from v2g_gym.engine.keywords import KEYWORDS
from v2g_gym.errors import check_keys, suggest
from v2g_gym.files import parse_toml
from v2g_gym.model.shipped_costs import SHIPPED

SITE_HELP = (
    "residential (default), workplace, home, public, depot, realistic, a site file, or the "
    "JSON from v2g fit."
)
Site = Annotated[str | None, typer.Option(help=SITE_HELP)]
PROBLEM_HELP = "load_flattening, user_friendly or bill."
Problem = Annotated[str | None, typer.Option(help=PROBLEM_HELP)]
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
_SET_HELP = "Another keyword of V2G-v0, such as slots=48 or min_current_a=6. Repeatable."
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)]
_COSTS_HELP = f"Add a term to J, as in reserve:soc=0.3: {', '.join(SHIPPED)}. Repeatable."
Costs = Annotated[list[str] | None, typer.Option(metavar="NAME[:KEY=VALUE,...]", help=_COSTS_HELP)]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Csv = Annotated[Path | None, typer.Option(help="Also write the results as CSV.")]
Checkpoint = Annotated[
    Path | None, typer.Option(help="Keep finished episodes in this file, and reuse them.")
]
Jobs = Annotated[int, typer.Option(help="Processes to use on this machine.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, to run on its cluster.")
]


def open_policy(name: str) -> Any:
    """What `evaluate` takes for this word of a command line."""
    from baselines import POLICIES

    baselines = ("optimal", *POLICIES)
    if name in baselines:
        return name
    if not (name in NAMED_AGENTS or Path(name).exists() or Path(f"{name}.zip").exists()):
        known = (*baselines, *NAMED_AGENTS)
        hint = "check the path" if Path(name).suffix else suggest(name, known)
        raise InputError(f"the policy {name!r} is neither built in nor a file; {hint}")
    return agents.load_policy(name)


def scenario_keywords(paths: list[Path] | None) -> dict[str, Any]:
    """The env's keywords for what `--scenario` was given."""
    if paths and len(paths) == 1 and not paths[0].is_dir():
        return {"scenario": paths[0], "scenarios": None}
    return {"scenario": None, "scenarios": paths or None}


def cost_tables(words: list[str] | None) -> list[dict[str, Any]] | None:
    """The env's `costs` for what `--cost` was given."""
    tables = []
    for word in words or []:
        name, *pairs = re.split("[:,]", word)
        tables.append(_read_pairs(pairs, f"--cost {name}", "reserve:soc=0.3") | {"name": name})
    return tables or None


def env_keywords(settings: list[str] | None, **options: Any) -> dict[str, Any]:
    """The given options and `--set` pairs."""
    pairs = _read_pairs(settings or [], "--set", "slots=48")
    check_keys(pairs, KEYWORDS, "--set")
    for key in pairs.keys() & options.keys():
        if key != "costs" or options[key] is not None:
            flag = "cost" if key == "costs" else key
            raise InputError(f"{key} has an option of its own; use --{flag}")
    return {name: value for name, value in options.items() if value is not None} | pairs


def read_value(text: str, where: str) -> Any:
    """As TOML, or else as plain words."""
    with suppress(tomllib.TOMLDecodeError):
        return parse_toml(f"value = {text}", where)["value"]
    return {"True": True, "False": False}.get(text, text)


def _read_pairs(words: list[str], flag: str, example: str) -> dict[str, Any]:
    pairs = {}
    for word in words:
        key, equals, text = (part.strip() for part in word.partition("="))
        if not equals:
            raise InputError(f"{flag} takes KEY=VALUE, such as {example}, not {word!r}")
        if key in pairs:
            raise InputError(f"{flag} gives {key} twice; keep one")
        pairs[key] = read_value(text, f"{flag} {key}")
    return pairs
