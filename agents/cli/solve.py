"""`v2g solve`."""

import csv
import io
import json
import sys
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from agents.cli import options
from agents.cli.outputs import check_outputs, check_picture
from v2g_gym import Scenario
from v2g_gym.engine.keywords import has_splits
from v2g_gym.files import write_text
from v2g_gym.model.charger import is_discrete

if TYPE_CHECKING:
    from baselines import Solution


def solve(
    scenario: Annotated[
        Path | None, typer.Argument(help="Solve this scenario file, or use --site.")
    ] = None,
    site: options.Site = None,
    day: Annotated[
        str | None, typer.Option(help="Solve this day of a recorded site, as in 2019-10-27.")
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, help="The seed draws the day, and what was not measured.")
    ] = 0,
    problem: options.Problem = None,
    chargers: options.Chargers = None,
    rho: options.Rho = None,
    priority: options.Priority = None,
    cost: options.Costs = None,
    settings: options.Settings = None,
    solver: Annotated[
        str, typer.Option(help="The solver is cvxpy, structured (which is faster), or auto.")
    ] = "auto",
    out: Annotated[
        Path | None, typer.Option("--out", "--csv", "-o", help="Write the schedule as CSV.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the schedule, as PNG, SVG or PDF.")
    ] = None,
    save_scenario: Annotated[Path | None, typer.Option(help="Write the scenario file.")] = None,
    as_json: options.Json = False,
) -> None:
    """Find the optimal schedule of one scenario or day."""
    check_outputs([out, plot, save_scenario], [scenario, site])
    check_picture(plot)
    given = {"problem": problem, "chargers": chargers, "rho": rho, "priority": priority}
    costs = options.cost_tables(cost)
    keywords = options.env_keywords(settings, scenario=scenario, site=site, costs=costs, **given)

    import baselines
    from v2g_gym.env import V2GEnv

    split = "test" if has_splits(keywords) and not day else "all"
    env = V2GEnv(**{"split": split, **keywords})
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
    print(_json(env.scenario, best) if as_json else _text(env.scenario, best))
    if reason := baselines.why_undelivered(env.scenario, best):
        print(reason, file=sys.stderr if as_json else sys.stdout)
    if (out is not None or as_json) and (note := env.scenario.pilots(best.power_kw).note):
        print(note, file=sys.stderr)
    if out is None and not as_json:
        print("add --out FILE.csv to write the schedule", file=sys.stderr)


def schedule_csv(scenario: Scenario, best: "Solution") -> str:
    """A row for each slot, and a column of kW for each charger, and of amperes where they count."""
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
    if is_discrete(scenario.rows).any() or scenario.grid:
        current_a = scenario.current_a(best.power_kw)
        numbers |= {f"charger_{n}_a": column for n, column in enumerate(current_a.T)}
    numbers |= {f"shadow_price {name}": prices for name, prices in _binding(best).items()}
    columns |= {name: (np.round(values, 9) + 0.0).tolist() for name, values in numbers.items()}
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([columns, *zip(*columns.values(), strict=True)])
    return text.getvalue()


def _binding(best: "Solution") -> dict[str, np.ndarray]:
    """The shadow prices of the grid limits that cost something, the most costly first."""
    saved = {name: prices.sum() for name, prices in best.grid_shadow_price.items()}
    names = sorted(saved, key=saved.__getitem__, reverse=True)
    return {name: best.grid_shadow_price[name] for name in names if saved[name] > 1e-5}


def _json(scenario: Scenario, best: "Solution") -> str:
    fields = {"format": 2, **vars(best), **scenario.pilots(best.power_kw)._asdict()}
    return json.dumps(fields, default=lambda array: array.tolist())


def _text(scenario: Scenario, best: "Solution") -> str:
    figures = {"cost": best.cost, **{f"  {name}": value for name, value in best.terms.items()}}
    figures["lower bound"] = best.lower_bound
    verdict = "proved optimal" if best.exact else "the best schedule found, not proved optimal"
    dated = scenario.start is not None and scenario.start.tzinfo is not None
    return "\n".join(
        [
            f"{scenario!r}" + (f" from {scenario.start:%Y-%m-%d %H:%M %z}" if dated else ""),
            *(f"{name:<22}{value:>20,.6f}" for name, value in figures.items()),
            f"{verdict}: within {best.distance:.2g} of the lower bound (solver: {best.solver})",
            *(
                f"shadow price of {name}: a unit more in every slot saves {prices.sum():,.4g}"
                for name, prices in list(_binding(best).items())[:5]
            ),
        ]
    )
