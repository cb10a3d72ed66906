"""Options that several subcommands share."""

import inspect
import re
import runpy
import sys
import tomllib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import agents
from agents.cli.outputs import check_outputs as check_outputs
from agents.names import NAMED_AGENTS
from agents.runs import seed_folders
from v2g_gym import CarCost, InputError, SiteCost
from v2g_gym.engine.keywords import KEYWORDS
from v2g_gym.errors import check_keys, suggest
from v2g_gym.files import parse_toml
from v2g_gym.model.costs import Cost
from v2g_gym.model.shipped_costs import SHIPPED

SITE_HELP = (
    "The site is residential (the default), workplace, home, public, depot, realistic, a site "
    "file, or the JSON from v2g fit."
)
Site = Annotated[str | None, typer.Option(help=SITE_HELP)]
PROBLEM_HELP = "The problem is load_flattening, user_friendly or bill."
Problem = Annotated[str | None, typer.Option(help=PROBLEM_HELP)]
Scenarios = Annotated[
    list[Path] | None,
    typer.Option(
        "--scenario",
        "--scenarios",
        help="Use a scenario file, or a folder of them, in place of a site. You can repeat this.",
    ),
]
Chargers = Annotated[int | None, typer.Option(help="Scale the site to this number of chargers.")]
Rho = Annotated[float | None, typer.Option(help="Set the penalty for each kWh of shortfall.")]
Priority = Annotated[str | None, typer.Option(help="The priority term is running or departure.")]
_SET_HELP = "Set another keyword of V2G-v0, as in slots=48 or min_current_a=6. You can repeat this."
Settings = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)]
_COSTS_HELP = (
    f"Add a term to the cost. The shipped terms are {', '.join(SHIPPED)}; their parameters follow "
    "the name, as in reserve:soc=0.3. Give your own term as file.py:function. You can repeat this."
)
Costs = Annotated[list[str] | None, typer.Option(metavar="NAME[:KEY=VALUE,...]", help=_COSTS_HELP)]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of text.")]
Csv = Annotated[Path | None, typer.Option(help="Also write the results as CSV.")]
Latex = Annotated[Path | None, typer.Option(help="Also write the table as LaTeX.")]
_DECLARED_HELP = (
    "Confirm that the models were trained as the notes assume. This removes the mark ?."
)
Declared = Annotated[bool, typer.Option("--declared", help=_DECLARED_HELP)]
Checkpoint = Annotated[
    Path | None, typer.Option(help="Keep finished episodes in this file, and reuse them.")
]
Jobs = Annotated[int, typer.Option(help="Use this many processes on this machine.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the cluster of this Dask scheduler.")
]


def models_by_method(words: list[str]) -> dict[str, list[str]]:
    """The seeds of each method, from words like MODEL and METHOD=MODEL."""
    methods: dict[str, list[str]] = {}
    for word in words:
        method, equals, model = word.partition("=")
        if not equals or Path(word).exists() or Path(f"{word}.zip").exists():
            method = model = word
        if not (method and model):
            raise InputError(f"--policy takes MODEL or METHOD=MODEL, not {word!r}")
        seeds = [str(path) for path in seed_folders(model) if path != Path(model)] or [model]
        methods[method] = list(dict.fromkeys([*methods.get(method, []), *seeds]))
    return methods


def open_policy(name: str) -> Any:
    """What `evaluate` takes for this word of a command line."""
    from baselines import POLICIES
    from baselines.agent_rl import AGENT_RL

    baselines = ("optimal", AGENT_RL, *POLICIES)
    if name in baselines:
        return name
    if not (name in NAMED_AGENTS or Path(name).exists() or Path(f"{name}.zip").exists()):
        known = (*baselines, *NAMED_AGENTS)
        hint = "check the path" if Path(name).suffix else suggest(name, known)
        raise InputError(f"the policy {name!r} is neither built in nor a file; {hint}")
    if (seeds := seed_folders(name)) != [Path(name)]:
        raise InputError(f"{name} holds several seeds; name one, such as {seeds[0]}")
    return agents.load_policy(name)


def as_method(seeds: list[Any], declared: bool) -> Any:
    """What `evaluate` takes for these opened policies: the only one, or a list to pool."""
    from baselines.evaluation import declare

    seeds = [declare(seed) if declared and not isinstance(seed, str) else seed for seed in seeds]
    return seeds if len(seeds) > 1 else seeds[0]


def scenario_keywords(paths: list[Path] | None) -> dict[str, Any]:
    """The env's keywords for what `--scenario` was given."""
    if paths and len(paths) == 1 and not paths[0].is_dir():
        return {"scenario": paths[0], "scenarios": None}
    return {"scenario": None, "scenarios": paths or None}


def cost_tables(words: list[str] | None) -> list[dict[str, Any] | Cost] | None:
    """The env's `costs` for what `--cost` was given."""
    terms: list[dict[str, Any] | Cost] = []
    for word in words or []:
        file, is_own, rest = word.partition(".py:")
        name, *pairs = re.split("[:,]", rest if is_own else word)
        if name.endswith(".py"):
            raise InputError(f"--cost needs the function's name too, as in {name}:my_term")
        values = _read_pairs(pairs, f"--cost {name}", "reserve:soc=0.3")
        terms.append(_own_cost(f"{file}.py", name, values) if is_own else values | {"name": name})
    return terms or None


def _own_cost(file: str, name: str, values: dict[str, Any]) -> Cost:
    """A `CarCost` or `SiteCost` in a user's file, or a function of (car, ops) or (site, ops)."""
    sys.path.append(str(Path(file).resolve().parent))  # it may import the files beside it
    try:
        defined = runpy.run_path(file)
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"--cost: {file} cannot be run: {type(error).__name__}: {error}") from None
    terms = {k: v for k, v in defined.items() if isinstance(v, Cost) or inspect.isfunction(v)}
    if name not in terms:
        raise InputError(f"--cost: {file} has no function {name!r}; {suggest(name, terms)}")
    term = terms[name]
    if not isinstance(term, Cost):
        first = next(iter(inspect.signature(term).parameters), "")
        if first not in ("car", "site"):
            raise InputError(
                f"--cost: write {name}(car, ops) for a term of each car, or {name}(site, ops) for "
                f"one of the site, in {file}"
            )
        term = (CarCost if first == "car" else SiteCost)(name, term)
    check_keys(values, list(inspect.signature(term.function).parameters)[2:], f"--cost {name}")
    return type(term)(term.name, partial(term.function, **values)) if values else term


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
