"""`v2g plan`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from agents.cli import options
from agents.cli.inspect import add_setting, parse_setting
from v2g_gym import InputError
from v2g_gym.engine.keywords import KEYWORDS

_FILES = ("prices", "base_load", "cars")
_FORMS = 'Give a file, a number, [a value for each slot from now], or {"07:00" = 0.3, ...}.'
_SET_HELP = (
    "Give another keyword of V2G-v0, such as min_current_a=6, or a setting for reading a file, "
    "such as prices.date_order=dmy. You can repeat this option."
)
# Advice that names an argument of `baselines.plan`, like start="now".
_ARGUMENT = re.compile(r'\b(problem|start|battery_soc)=(?:"([^"]*)"|([\d.]*\d))')


def plan(
    cars: Annotated[
        Path,
        typer.Argument(help="This file lists each car's charger, departure, and soc or need_kwh."),
    ],
    site: Annotated[str, typer.Option(help="Give a built-in site or a site file.")],
    now: Annotated[
        str, typer.Option(help="Plan for this time, such as 14:05. It may have a weekday or date.")
    ] = "now",
    policy: Annotated[
        str, typer.Option(help="Give a baseline, an agent or the file of a model.")
    ] = "mpc_survival",
    problem: options.Problem = None,
    prices: Annotated[str | None, typer.Option(help=f"Use fresh prices. {_FORMS}")] = None,
    base_load: Annotated[
        str | None, typer.Option(help=f"Use a fresh load in kW, minus solar power. {_FORMS}")
    ] = None,
    peak_kw: Annotated[
        float | None, typer.Option(help="Give the meter's peak so far, for a demand charge.")
    ] = None,
    battery_soc: Annotated[
        str | None, typer.Option(help="Give the state of charge of the site's own battery.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(help="Plan only the rest of an episode that began at this time.")
    ] = None,
    declared: options.Declared = False,
    cost: options.Costs = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Give each charger's power now, and the plan ahead."""
    from baselines import planning

    inputs: dict[str, Any] = {"cars": cars}
    for name, text in (("prices", prices), ("base_load", base_load)):
        inputs[name] = None if text is None else options.read_value(text, name)
    of_env = [text for text in settings or [] if not _set_for_a_file(text, inputs)]
    given = {"site": site, "problem": problem, "costs": options.cost_tables(cost)}
    keywords = options.env_keywords(of_env, **given) | inputs
    keywords |= {"now": now, "start": start, "peak_kw": peak_kw, "battery_soc": battery_soc}
    opened = options.as_method([options.open_policy(policy)], declared)
    try:
        set_points = planning.plan(opened, **keywords)
    except InputError as error:
        raise InputError(_for_the_shell(str(error))) from None
    set_points.notes[:] = map(_for_the_shell, set_points.notes)
    print(set_points.to_json() if as_json else set_points)


def _set_for_a_file(text: str, inputs: dict[str, Any]) -> bool:
    """If a `--set` is a setting of the readers, add it to the table of its file in `inputs`."""
    from v2g_gym.data.options import Options
    from v2g_gym.sites.series import names_a_file

    key = re.split(r"[.=]", text)[0].strip()
    if key in KEYWORDS or key not in (*_FILES, *vars(Options()), "scale", "offset", "shift"):
        return False
    name, setting = key, parse_setting(text)
    if key in _FILES:
        setting = setting[key]
    else:
        series = [name for name in _FILES[:2] if names_a_file(inputs[name]) and key != "columns"]
        if len(series) > 1:
            raise InputError(f"--set {key} could be for two files; write {series[0]}.{key}")
        name = series[0] if series else "cars"
    if not isinstance(setting, dict):
        raise InputError(f"--set takes a setting of that file, as in {name}.date_order=dmy")
    if not names_a_file(inputs[name]):
        raise InputError(f"--set {name}.KEY=VALUE is for a file, but {name} is not given as one")
    if not isinstance(inputs[name], dict):
        inputs[name] = {"file": inputs[name]}
    add_setting(inputs[name], setting)
    return True


def _for_the_shell(message: str) -> str:
    """With its advice as options of this command."""
    message = re.sub(r'(\w+)=\{"file": \.\.\., "KEY": VALUE\}', r"--set '\1.KEY = VALUE'", message)
    return _ARGUMENT.sub(lambda m: f"--{m[1].replace('_', '-')} {m[2] or m[3]}", message)
