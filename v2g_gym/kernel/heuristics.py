"""What the guard adds for charger steps and grids, where no test of being servable is exact."""

from v2g_gym.kernel.battery import stored_kw, taper_room_kwh
from v2g_gym.kernel.forecast import foreseen_load_kw, grid_room_kw
from v2g_gym.kernel.jit import Record, option
from v2g_gym.kernel.levels import level_above, project
from v2g_gym.kernel.projection import Sums
from v2g_gym.kernel.rows import Rows
from v2g_gym.kernel.servable import Claims, charging_kw
from v2g_gym.kernel.state import Scratch, State


@option("levels")
def note_steps(
    work: Scratch, claims: Claims, k: int, car: Record, due_kwh: float, h: float
) -> None:
    """Note the k-th car's levels, and how its highest power falls as its battery fills."""
    claim = claims.cars[k]
    claim.step_kw, claim.min_on_kw = work.levels[k].step_kw, work.levels[k].least_kw
    claim.final_room_kwh = car.capacity_kwh - due_kwh
    claim.kw_per_room_kwh = 1 / (h * car.charge_efficiency)
    if car.taper_start < 1:
        claim.kw_per_room_kwh = min(claim.kw_per_room_kwh, car.max_power_kw / taper_room_kwh(car))


@option("levels")
def keep_levels(work: Scratch, claims: Claims, count: int) -> None:
    """Raise each floor to a power that the charger can give."""
    slack_kw = Rows(*work.rows).slack_kw
    for k in range(count):
        car = claims.cars[k]
        level_kw = min(level_above(work.levels[k], car.floor_kw - slack_kw), car.high_kw)
        car.floor_kw = level_kw if car.floor_kw > car.low_kw + slack_kw else car.low_kw
        car.own_floor_kw = min(car.own_floor_kw, car.floor_kw)


@option("rows")
def ration(work: Scratch, claims: Claims, count: int, sums: Sums) -> bool:
    """Lower floors that do not fit the limits, those of the cars with most time to spare first."""
    cars, strongest_kw = claims.cars, 0.0
    for k in range(count):
        strongest_kw = max(strongest_kw, cars[k].max_power_kw)
    for k in range(count):
        car = cars[k]
        slot_kwh = car.later_kwh / max(1, car.deadline_slots - 1)
        laxity_slots = 1 + (car.later_kwh - car.need_kwh) / slot_kwh if slot_kwh > 0 else 0.0
        work.request_kw[k] = car.floor_kw + 100 * strongest_kw / (1 + max(0.0, laxity_slots))
        work.low_kw[k], work.high_kw[k] = min(car.floor_kw, 0.0), max(car.floor_kw, 0.0)
    project(work, count, sums)
    for k in range(count):
        cars[k].floor_kw = min(cars[k].floor_kw, work.request_kw[k])
    return True


@option("grid")
def foresee_room(work: Scratch, state: State, claims: Claims, env: int) -> None:
    """Note each row's mean room from the next slot to the cars' mean deadline, as forecast."""
    ahead_kw, episode, deadlines = Rows(*work.rows).ahead_kw, state.episodes[env], 0
    for k in range(episode.cars):
        deadlines += claims.cars[k].deadline_slots
    seen = min(state.options[0].forecast_slots, state.series.shape[2] - episode.slot)
    slots, load_kw = max(1, deadlines // max(1, episode.cars) - 1), 0.0
    for lead in range(1, slots + 1):
        load_kw += foreseen_load_kw(state, env, min(lead, seen - 1)) / slots
    samples = slots if state.grid_max.shape[2] > 1 else 1
    for row in range(len(ahead_kw)):
        ahead_kw[row] = 0.0
        for lead in range(1, samples + 1):
            slot = episode.slot + min(lead, seen - 1)
            ahead_kw[row] += grid_room_kw(state, env, row, slot, load_kw) / samples


@option("grid")
def raise_for_grid(work: Scratch, claims: Claims, count: int, h: float) -> bool:
    """Where steady charging after `work.request_kw` would break a row, ask for the surplus now.

    No car counts on another to relieve a row. Return whether a floor was raised.
    """
    rows, cars, raised = Rows(*work.rows), claims.cars, False
    rows.load_kw.fill(0.0)
    for k in range(count):
        car, weights = cars[k], rows.weights[rows.kind[k]]
        need_kwh = min(car.need_kwh - h * stored_kw(car, work.request_kw[k]), car.later_kwh)
        car.left_kw = charging_kw(car, need_kwh, h)
        steady_kw = car.left_kw / max(1, car.deadline_slots - 1)
        for row in range(len(weights)):
            rows.load_kw[row] += steady_kw * max(0.0, weights[row])
    for row in range(len(rows.ahead_kw)):
        if rows.load_kw[row] > rows.ahead_kw[row] + rows.slack_kw:
            surplus = 1 - rows.ahead_kw[row] / rows.load_kw[row]
            for k in range(count):
                car, loads = cars[k], rows.weights[rows.kind[k], row] > 0
                if loads and car.left_kw > 0:
                    floor_kw = min(work.request_kw[k] + surplus * car.left_kw, car.high_kw)
                    car.floor_kw, raised = max(car.floor_kw, floor_kw), True
    return raised
