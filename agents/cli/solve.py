"""`v2g solve`."""

import json
import sys
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from agents.cli import options
from agents.cli.outputs import check_outputs
from v2g_gym import InputError, Scenario
from v2g_gym.files import write_text

if TYPE_CHECKING:
    from baselines import Solution


def solve(
    scenario: Annotated[Path | None, typer.Argument(help="A scenario file, or use --site.")] = None,
    site: options.Site = None,
    day: Annotated[str | None, typer.Option(help="A recorded site's day, as 2019-10-27.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="Draws the day and what was not measured.")] = 0,
    problem: Annotated[str | None, typer.Option(help=options.PROBLEM_HELP)] = None,
    chargers: options.Chargers = None,
    rho: options.Rho = None,
    priority: options.Priority = None,
    cost: options.Costs = None,
    settings: options.Settings = None,
    solver: Annotated[
        str, typer.Option(help="cvxpy, structured (faster), or auto: that for large scenarios.")
    ] = "auto",
    out: Annotated[
        Path | None, typer.Option("--out", "--csv", "-o", help="Write the schedule as CSV.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the schedule: PNG, SVG or PDF.")] = None,
    save_scenario: Annotated[Path | None, typer.Option(help="Write the scenario file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Find the optimal schedule of a scenario file or of one day of a site."""
    check_outputs([out, plot, save_scenario], [scenario, site])
    if plot is not None and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{plot}: give a name that ends in .png, .svg or .pdf")
    given = {"problem": problem, "chargers": chargers, "rho": rho, "priority": priority}
    costs = options.cost_tables(cost)
    keywords = options.env_keywords(settings, scenario=scenario, site=site, costs=costs, **given)

    import baselines
    from v2g_gym.env import V2GEnv

    env = V2GEnv(**{"split": "all" if day else "test", **keywords})
    env.reset(seed=seed, options={"day": day})
    best = baselines.solve(env.scenario, solver)
    if save_scenario is not None:
        env.scenario.save(save_scenario)
    if out is not None:
        write_text(out, schedule_csv(env.scenario, best))
    if plot is not None:
        from agents.plots import plot_solution, save_figure

        name = env.batch.source.name if scenario is None else scenario.name
        save_figure(plot_solution(env.scenario, best, site=name), plot)
    print(_json(best) if as_json else _text(env.scenario, best))
    if reason := baselines.why_undelivered(env.scenario, best):
        print(reason, file=sys.stderr if as_json else sys.stdout)
    if out is None and not as_json:
        print("add --out FILE.csv to write the schedule", file=sys.stderr)


def schedule_csv(scenario: Scenario, best: "Solution") -> str:
    """A row for each slot, and a column of kW for each charger."""
    columns: dict[str, Any] = {"slot": range(scenario.slots)}
    if scenario.start is not None:
        step = timedelta(minutes=scenario.slot_minutes)
        columns["start"] = [(scenario.start + slot * step).isoformat() for slot in columns["slot"]]
    numbers = {
        "price": scenario.price,
        "base_load_kw": scenario.base_load_kw,
        "total_power_kw": best.power_kw.sum(axis=1),
        "shadow_price": best.shadow_price,
        **{f"charger_{n}_kw": power_kw for n, power_kw in enumerate(best.power_kw.T)},
    }
    columns |= {name: (np.round(values, 9) + 0.0).tolist() for name, values in numbers.items()}
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def _json(best: "Solution") -> str:
    fields = {name: np.asarray(value).tolist() for name, value in vars(best).items()}
    return json.dumps({"format": 1, **fields})


def _text(scenario: Scenario, best: "Solution") -> str:
    figures = {"cost": best.cost, **{f"  {name}": value for name, value in best.terms.items()}}
    figures["lower bound"] = best.lower_bound
    verdict = "proved optimal" if best.exact else "not proved optimal, because of losses"
    dated = scenario.start is not None and scenario.start.tzinfo is not None
    return "\n".join(
        [
            f"{scenario!r}" + (f" from {scenario.start:%Y-%m-%d %H:%M %z}" if dated else ""),
            *(f"{name:<22}{value:>20,.6f}" for name, value in figures.items()),
            f"{verdict}: within {best.distance:.2g} of the lower bound (solver: {best.solver})",
        ]
    )
