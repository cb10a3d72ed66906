"""The keywords of `gym.make`, and the way from them to a source of episodes."""

import dataclasses
import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypedDict, Unpack, get_type_hints

import numpy as np

from v2g_gym.errors import InputError, UnknownKeywordError, check_choice, check_integer, suggest
from v2g_gym.files import PathLike
from v2g_gym.limits import MAX_SLOTS
from v2g_gym.model.feeder import Feeder
from v2g_gym.model.grid import Grid
from v2g_gym.model.problem import ALL_PROBLEMS
from v2g_gym.model.scenario import check_slot_minutes
from v2g_gym.model.shipped_costs import CostLike
from v2g_gym.sites import load_site
from v2g_gym.sites.knowledge import slots_in_a_day
from v2g_gym.sites.overrides import Overrides
from v2g_gym.sites.scenario_sources import FunctionSource, ListedSource
from v2g_gym.sites.site import OF_EACH_CAR, SETTINGS
from v2g_gym.sites.site_days import SiteSource
from v2g_gym.sites.source import SPLITS, Source, as_scenario
from v2g_gym.sites.types import ScenarioLike, SeriesLike, SiteLike

Series = SeriesLike | None
Range = float | Sequence[float] | None  # a number, or on a site [low, high] to draw from
_log = logging.getLogger("v2g_gym")


Scenarios = Iterable[ScenarioLike] | PathLike | Callable[[np.random.Generator], ScenarioLike]


class About(NamedTuple):
    meaning: str
    default: Any = None  # None leaves it to the site or the scenario


class Keywords(TypedDict, total=False):
    """The keywords of every environment. Giving None is the same as leaving one out."""

    site: Annotated[
        SiteLike | None,
        About("a built-in site, a site file, or its content as a dict", "residential"),
    ]
    scenario: Annotated[
        ScenarioLike | None, About("one fixed episode in place of a site, or its file")
    ]
    scenarios: Annotated[
        Scenarios | None,
        About("several fixed episodes: a list, a folder, or a function that draws them"),
    ]
    split: Annotated[
        str | None, About('the episodes: "train", "test" or "all" recorded days', "train")
    ]
    problem: Annotated[
        str | None,
        About('the cost: "load_flattening", "user_friendly" or "bill"', "load_flattening"),
    ]
    rho: Annotated[float | None, About("the penalty for each kWh that a car is left short")]
    priority: Annotated[
        str | None, About('the form of the priority term: "running" or "departure"', "running")
    ]
    chargers: Annotated[int | None, About("the number of chargers; the site scales with it")]
    slots: Annotated[int | None, About("the length of an episode; one day by default")]
    slot_minutes: Annotated[float | None, About("the length of a slot", 15)]
    forecast_slots: Annotated[
        int | None,
        About(
            "how many slots ahead are observed; one day by default. To hide prices use known, "
            "because the observed price scale is the highest price of the whole episode"
        ),
    ]
    action_units: Annotated[str | None, About('a "fraction" of full power, or "kw"', "fraction")]
    reward: Annotated[str | None, About('minus the slot\'s "cost", or a "shaped" reward', "cost")]
    guard: Annotated[bool | None, About("raise a request that would leave a car short", False)]
    violation_info: Annotated[
        bool | None, About("report in info how far the requests break shared limits", False)
    ]
    render_mode: Annotated[str | None, About('"rgb_array", "human" or "ansi"')]
    min_power_kw: Annotated[Series, About("the lower limit on the chargers' sum")]
    max_power_kw: Annotated[Series, About("the upper limit on the chargers' sum")]
    max_import_kw: Annotated[Series, About("a cap on the base load plus the chargers")]
    max_export_kw: Annotated[Series, About("a cap on what the site feeds in at its meter")]
    demand_charge: Annotated[float | None, About("the bill's price per kW of the episode's peak")]
    previous_peak_kw: Annotated[float | None, About("the peak that has been paid for already")]
    carbon_price: Annotated[float | None, About("the bill's price per kg of CO₂")]
    carbon_kg_per_kwh: Annotated[Series, About("the grid's carbon intensity")]
    wear_per_kwh: Annotated[Range, About("the bill's cost of a discharged kWh; 0.03 on sites")]
    battery: Annotated[
        Mapping[str, float] | bool | None,
        About("a battery on site: a dict of capacity_kwh, power_kw and efficiency"),
    ]
    charge_efficiency: Annotated[Range, About("the share of charging power that is stored")]
    discharge_efficiency: Annotated[Range, About("the share of stored energy that comes out")]
    taper_start: Annotated[Range, About("the state of charge from which charging slows")]
    feeders: Annotated[
        Sequence[Feeder | Mapping[str, Any]] | None, About("limits on groups of chargers")
    ]
    export_price: Annotated[Series, About("what an exported kWh earns")]
    export_share: Annotated[float | None, About("the export price as a share of the price")]
    pv_kwp: Annotated[float | None, About("the rated power of solar panels")]
    latitude: Annotated[float | None, About("in degrees north; it gives the solar panels seasons")]
    forecast_error: Annotated[
        float | None, About("the relative error of price and base load, 24 hours ahead")
    ]
    known: Annotated[
        Mapping[str, Mapping[str, Any]] | None,
        About("for each series, how far its true values are seen, and the forecast beyond"),
    ]
    past_slots: Annotated[int | None, About("how many earlier slots are observed", 0)]
    stated_departure: Annotated[
        bool | float | Literal["hidden"] | None,
        About(
            "the drivers' error in hours; True for the site's own, or \"hidden\" for no statement"
        ),
    ]
    series: Annotated[
        Mapping[str, SeriesLike] | None,
        About("your own series by name, for terms and observations"),
    ]
    costs: Annotated[Sequence[CostLike] | None, About("your own or shipped terms, added to J")]
    min_current_a: Annotated[float | None, About("the lowest current of a charger that is on")]
    current_step_a: Annotated[float | None, About("a charger's current step, in amperes")]
    phases: Annotated[int | None, About("each car's phases; by default 1 up to 7.4 kW, else 3")]
    voltage_v: Annotated[float | None, About("the voltage of each phase; 230 by default")]
    grid: Annotated[Grid | None, About("linear limits on the chargers, or their file")]
    max_phase_current_a: Annotated[
        float | None, About("the limit on the chargers' current in each phase")
    ]
    max_import_current_a: Annotated[
        float | None,
        About("the main fuse: the limit on each phase at the meter, base load included"),
    ]
    charger_phases: Annotated[
        Sequence[int] | None, About("the phase of each charger; 1, 2, 3, 1, ... by default")
    ]


ABOUT: dict[str, About] = {
    name: hint.__metadata__[0]
    for name, hint in get_type_hints(Keywords, include_extras=True).items()
}
KEYWORDS = tuple(ABOUT)
# The keywords that replace a setting of the site, or a field of the scenarios.
_SETTINGS = tuple(key for key in (*SETTINGS, *OF_EACH_CAR) if key in ABOUT and key != "chargers")
_SETTINGS += ("series",)


def settle(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Every keyword, with its default where none is given. Unknown ones are refused."""
    for name in keywords:
        if name not in ABOUT:  # TorchRL looks for Python's own words
            raise UnknownKeywordError(
                f"V2GEnv.__init__() got an unexpected keyword argument {name!r}; "
                + suggest(name, KEYWORDS)
            )
    return {
        name: about.default if keywords.get(name) is None else keywords[name]
        for name, about in ABOUT.items()
    }


def keyword_table() -> str:
    """The keywords as a Markdown table."""
    rows = (
        f"| `{name}` | {'' if default is None else f'`{default!r}`'} | {meaning} |"
        for name, (meaning, default) in ABOUT.items()
    )
    return "\n".join(["| Keyword | Default | Meaning |", "|---|---|---|", *rows])


def has_splits(keywords: Mapping[str, Any]) -> bool:
    """Whether they ask for a site or a function, and not for fixed scenarios."""
    scenarios = keywords.get("scenarios")
    return keywords.get("scenario") is None and (scenarios is None or callable(scenarios))


def open_source(**keywords: Unpack[Keywords]) -> Source:
    """The episodes that the keywords ask for. Those that only concern the env are ignored."""
    settled = settle(keywords)
    given: dict[str, Any] = {name: value for name, value in keywords.items() if value is not None}
    given["past_slots"] = check_integer(settled["past_slots"], "past_slots", 0, MAX_SLOTS)
    split = check_choice(settled["split"], SPLITS, "split")
    origins = [name for name in ("site", "scenario", "scenarios") if name in given]
    if len(origins) > 1:
        raise InputError(f"both {origins[0]} and {origins[1]} are given; keep one")
    if given.get("split", "all") != "all" and not has_splits(given):
        _log.warning("split cannot affect given scenarios; keep a list for each split instead")
    if settled["forecast_slots"] == 1 and given.get("forecast_error"):
        _log.warning("forecast_error cannot affect the present slot; raise forecast_slots above 1")
    if "scenario" in given:
        return _one_scenario(given["scenario"], Overrides(given, _SETTINGS))
    if callable(given.get("scenarios")):
        return FunctionSource(given["scenarios"], split, Overrides(given, _SETTINGS))
    if "scenarios" in given:
        return ListedSource(given["scenarios"], Overrides(given, _SETTINGS))

    slot_minutes = check_slot_minutes(settled["slot_minutes"])
    slots = check_integer(given.get("slots", slots_in_a_day(slot_minutes)), "slots", 1, MAX_SLOTS)
    if slots * slot_minutes > 2 * 366 * 24 * 60:
        raise InputError("an episode of a site lasts two years at most; use fewer or shorter slots")
    site = load_site(settled["site"])
    if "chargers" in given:
        site = dataclasses.replace(site, grid=None) if "grid" in given else site
        site = site.resized(given["chargers"])
    site = site.with_physics(**{name: given[name] for name in _SETTINGS if name in given})
    objective = {"kind": check_choice(settled["problem"], ALL_PROBLEMS, "problem")}
    objective |= {name: given[name] for name in ("rho", "priority") if name in given}
    return SiteSource(site, split, slot_minutes, slots, objective, given["past_slots"])


def _one_scenario(given: Any, overrides: Overrides) -> Source:
    is_path = isinstance(given, str | os.PathLike)
    if isinstance(given, list | tuple) or callable(given) or (is_path and os.path.isdir(given)):  # noqa: PTH112
        raise InputError("scenario is one episode; give a list, folder or function as scenarios")
    scenario = as_scenario(given, overrides.costs)
    if overrides.chargers not in (None, scenario.chargers):
        raise InputError(f"the scenario sets chargers to {scenario.chargers}; leave it out")
    own = (Path(given).resolve(),) if is_path else ()
    source = overrides.source(scenario, scenario.chargers, (*own, *overrides.files))
    overrides.warn(source)
    return source
