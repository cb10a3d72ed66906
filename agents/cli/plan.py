"""`v2g plan`."""

from pathlib import Path
from typing import Annotated

import typer

from agents.cli import options

_SERIES = 'a file, a number, [a value for each slot from now], or {"07:00" = 0.3, ...}.'


def plan(
    cars: Annotated[
        Path, typer.Argument(help="CSV, JSON or TOML: charger, departure, and soc or need_kwh.")
    ],
    site: Annotated[str, typer.Option(help="A built-in site or a site file.")],
    now: Annotated[str, typer.Option(help="Like 14:05, or with a weekday or date.")] = "now",
    policy: Annotated[str, typer.Option(help="A baseline, agent or a model.")] = "mpc_expected",
    problem: options.Problem = None,
    prices: Annotated[str | None, typer.Option(help=f"Fresh prices: {_SERIES}")] = None,
    base_load: Annotated[str | None, typer.Option(help="Fresh load less PV, likewise.")] = None,
    peak_kw: Annotated[float | None, typer.Option(help="The meter's peak so far.")] = None,
    battery_soc: Annotated[str | None, typer.Option(help="Of the site's own battery.")] = None,
    start: Annotated[str | None, typer.Option(help="Of the episode, such as now.")] = None,
    cost: options.Costs = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Give each charger's power now, and the plan ahead, from the cars plugged in."""
    given = {"site": site, "problem": problem, "costs": options.cost_tables(cost)}
    keywords = options.env_keywords(settings, **given)
    for name, text in (("prices", prices), ("base_load", base_load)):
        keywords[name] = None if text is None else options.read_value(text, name)
    keywords |= {"now": now, "start": start, "peak_kw": peak_kw, "battery_soc": battery_soc}

    from baselines import planning

    set_points = planning.plan(options.open_policy(policy), cars=cars, **keywords)
    print(set_points.to_json() if as_json else set_points)
