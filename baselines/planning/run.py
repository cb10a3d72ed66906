"""`plan`."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from baselines.evaluation.play import Episode
from baselines.evaluation.study import OPTIMAL, Study
from baselines.evaluation.training import Declared
from baselines.planning.cars import Car, CarsLike, battery_of, read_cars
from baselines.planning.clock import Clock, TimeLike, read_now, read_time
from baselines.planning.present import PresentEnv
from baselines.planning.set_points import SetPoints
from baselines.policy import Policy, PolicyLike, Wrap
from v2g_gym import InputError, Scenario
from v2g_gym.errors import check_number
from v2g_gym.model.problem import due_kwh
from v2g_gym.sites import load_site
from v2g_gym.sites.site import HIDDEN
from v2g_gym.sites.types import SeriesLike, SiteLike

if TYPE_CHECKING:
    import pandas as pd

FreshSeries: TypeAlias = "SeriesLike | pd.Series | None"


def plan(
    policy: PolicyLike | Declared,
    *,
    site: SiteLike,
    cars: CarsLike,
    now: TimeLike = "now",
    prices: FreshSeries = None,
    base_load: FreshSeries = None,
    peak_kw: float | None = None,
    battery_soc: float | str | None = None,
    start: TimeLike | None = None,
    wrap: Wrap | None = None,
    **env_keywords: Any,
) -> SetPoints:
    """Each charger's power now, and the plan ahead if no other car comes.

    A baseline or a `Policy` looks a day ahead, and always past the last departure. A trained model
    or a function plays the rest of the site's day, because it was made for such episodes.

    Args:
        policy: anything that `evaluate` takes. It remembers nothing from an earlier call.
        site: a built-in site, a site file or its content.
        cars: those plugged in, as dicts, a DataFrame or a file. Each has a `charger`, a
            `departure`, and its `soc` or `need_kwh`. It may have an `arrival`, an `arrival_soc`,
            and its own value of anything under `[vehicles]`.
        now: like "14:05", "Tue 14:05" or a date and time, on the site's clock.
        prices, base_load: fresh ones, per kWh and in kW minus solar power: a value for each slot
            from now on, a pandas Series by time, values by the time of day, or as in a site file.
        peak_kw: the highest load at the meter so far, for a demand charge.
        battery_soc: the state of charge of the site's own battery.
        start: with this, any policy plays the rest of an episode that began then.
        wrap, env_keywords: as for `evaluate`.

    Raises:
        InputError: an argument or a car is wrong, or the policy does not fit the site.
    """
    from baselines.planning.outlook import Outlook  # it loads pandas

    site, notes = load_site(site), list[str]()
    now = read_now(now, site.timezone)
    day_start = read_time(site.day_starts if start is None else start, "start", now)
    day_start = day_start.replace(second=0, microsecond=0)
    site = dataclasses.replace(site, day_starts=f"{day_start:%H:%M}")
    keywords = {"site": site, "split": "train", **env_keywords}
    if prices is not None and keywords.get("problem") is None and _is_untrained(policy):
        keywords["problem"] = "bill"
    study = _study(policy, keywords, wrap)
    source: Any = study.env.batch.source
    site, shape, problem = source.site, source.shape, source.shape.problem

    rolling = start is None and (_is_untrained(policy) or isinstance(policy, Policy))
    if rolling:
        clock = Clock.from_present_slot(now, shape.slots, shape.slot_minutes)
    else:
        clock = Clock.of_episode(day_start, now, shape.slots, shape.slot_minutes)
    plugged = read_cars(cars, site, problem.kind, now, notes)
    if site.stated_departure == HIDDEN:
        plugged = [car.with_hidden_departure(source.traffic, clock, rolling) for car in plugged]
    if rolling:  # from the first arrival, so that the policy sees how long each car has stayed
        stays = ((car.arrival, car.departure, car.stated_departure) for car in plugged)
        clock = clock.covering(moment for stay in stays for moment in stay)
        too_far = clock.slots - clock.slot > study.env.layout.forecast_slots
        if too_far and _is_untrained(policy) and keywords.get("forecast_slots") is None:
            study = _study(policy, keywords | {"forecast_slots": clock.slots - clock.slot}, wrap)
    energy_kwh = {car.on(clock, start is None): car.energy_kwh for car in plugged}
    energy_kwh |= battery_of(site, problem.kind, clock.slots, battery_soc)
    names = [*(site.charger_names or map(str, range(site.chargers))), "battery"][: shape.chargers]
    notes += _notes_on_cars(plugged, clock, names, rolling)

    fresh = {key: s for key, s in (("prices", prices), ("base_load", base_load)) if s is not None}
    outlook = Outlook(source, clock, day_start, [*energy_kwh], notes)
    scenario = outlook.scenario(study.env.scenario, fresh)
    if keywords.get("rho") is None:  # fresh prices may make a kWh more costly than the site's do
        rho = scenario.replace(problem={"kind": problem.kind}).problem.rho
        scenario = scenario.with_problem(rho=max(rho, problem.rho))
    if prices is not None and problem.kind == "load_flattening" and not scenario.costs:
        notes.append('Prices have no effect on the cost of load_flattening; give problem="bill".')
    if peak_kw is None:
        peak_kw = scenario.base_load_kw[: clock.slot].max(initial=0)
        if scenario.demand_charge and "demand" in scenario.terms and (rolling or clock.slot):
            notes.append("peak_kw: unknown, so the chargers count as idle until now.")
    peak_kw = max(check_number(peak_kw, "peak_kw"), scenario.previous_peak_kw)

    player, least_kw = study.players["policy"], _least_kw(plugged, clock, at_once=rolling)
    player.env = env = PresentEnv(player.env, scenario, clock.slot, energy_kwh, peak_kw, least_kw)
    player.play([Episode(0)])
    notes += player.notes
    if player.failures:
        notes.append("The policy found no plan in some slots, and followed a simple rule there.")
    return _set_points(env, scenario, clock, plugged, names, notes)


def _study(policy: PolicyLike | Declared, keywords: dict[str, Any], wrap: Wrap | None) -> Study:
    if isinstance(policy, str) and policy == OPTIMAL:
        raise InputError("'optimal' needs to know the future; use 'mpc_survival'")
    study = Study({"policy": policy}, 0, keywords, wrap)
    if study.seeds:
        raise InputError("plan takes one policy; give one seed of the list")
    return study


def _is_untrained(policy: PolicyLike | Declared) -> bool:
    """Whether it is a baseline's name or a `Policy` class, which suits any problem and horizon."""
    if isinstance(policy, str):
        return not policy.startswith("agent")
    return isinstance(policy, type) and issubclass(policy, Policy)


def _least_kw(cars: Sequence[Car], clock: Clock, at_once: bool) -> dict[int, float]:
    """A car that is due and lacks energy is not discharged. With `at_once`, it gets its need."""
    least_kw = {}
    for car in cars:
        session, need_kwh = car.session, car.session.target_kwh - car.energy_kwh
        if car.is_due(clock) and need_kwh > 0:
            need_kw = need_kwh / session.charge_efficiency * 60 / clock.slot_minutes
            least_kw[session.charger] = at_once * min(need_kw, session.max_power_kw)
    return least_kw


def _notes_on_cars(
    cars: Sequence[Car], clock: Clock, names: Sequence[str], rolling: bool
) -> Iterator[str]:
    if due := [names[car.session.charger] for car in cars if car.is_due(clock)]:
        yield (
            f"At chargers [{', '.join(due)}] the departure is due, so the plan keeps charging and "
            'expects it after this slot. For a later day, write it like "tomorrow 07:00".'
        )
    if any(car.stated_departure != car.departure for car in cars):
        yield "The departures are hidden, so the policy sees typical ones in their place."
    if late := [names[c.session.charger] for c in cars if clock.slot_of(c.departure) > clock.slots]:
        yield (
            f"At chargers [{', '.join(late)}] the stay passes "
            f"{clock.time_of(clock.slots):%F %H:%M}, when the plan ends, so only a share of the "
            "need is planned."
            + ' To plan further, give start="now".'
            * (clock.slot and not rolling)
        )


def _set_points(
    env: PresentEnv,
    scenario: Scenario,
    clock: Clock,
    cars: Sequence[Car],
    names: list[str],
    notes: list[str],
) -> SetPoints:
    """From the env that has been played."""
    power_kw, ahead = np.round(env.power_kw, 9) + 0.0, slice(clock.slot, env.end)
    pilots = scenario.pilots(power_kw)
    notes += filter(None, [pilots.note])
    if env.forced:
        notes.append("A limit can only be kept by discharging cars that did not ask for it.")
    final_kwh = env.batch.state.energy_kwh[0, scenario.rows["charger"]]
    if (short_kwh := (due_kwh(scenario.rows, clock.slots) - final_kwh).clip(0).sum()) > 0.01:
        notes.append(f"The plan leaves {short_kwh:.2f} kWh undelivered.")
    sessions = {session.charger: session for session in scenario.sessions}
    return SetPoints(
        power_kw=power_kw[clock.slot],
        current_a=pilots.current_a[clock.slot],
        requested_kw=env.requested_kw[clock.slot],
        times=clock.edges[ahead],
        plan_kw=power_kw[ahead],
        plan_a=pilots.current_a[ahead],
        departures={n: clock.time_of(session.departure) for n, session in sessions.items()},
        notes=notes,
        problem=scenario.problem.kind,
        charger_names=names,
        capacity_kwh={n: session.capacity_kwh for n, session in sessions.items()},
        target_soc={n: s.target_kwh / s.capacity_kwh for n, s in sessions.items()},
        assumed={car.session.charger: car.assumed for car in cars},
    )
