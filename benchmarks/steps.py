"""How near the projection with charger steps is to the nearest point, for docs/model.md."""

import argparse

import gymnasium as gym
import numpy as np
from scipy.optimize import LinearConstraint, milp
from scipy.sparse import coo_array

from benchmarks.pages import publish, table
from v2g_gym.model.view import View

AMPERES = {"min_current_a": 6, "current_step_a": 1, "action_units": "kw"}
CASES = {
    "three-phase cars, site limit": {"phases": 3},
    "mixed cars, site limit": {},
    "mixed cars, 32 A a phase": {"max_phase_current_a": 32},
}
REQUESTS = 100


def levels_kw(view: View, n: int) -> np.ndarray:
    """The powers that a lossless car may take."""
    step, h = view.step_kw[n], view.slot_hours
    low = max(np.ceil(view.min_power_kw[n] / step - 1e-4) * step, -view.spare_kwh[n] / h)
    high = min(np.floor(view.max_power_kw[n] / step + 1e-4) * step, view.room_kwh[n] / h)
    sizes = step * np.arange(6, 200)
    return np.unique(np.concatenate([-sizes, [0], sizes]).clip(low, high))


def nearest_kw(view: View, rows: np.ndarray, room: np.ndarray, request_kw: np.ndarray) -> float:
    """The least distance to an allowed point, by a program that picks one level for each car."""
    levels = [levels_kw(view, n) for n in np.flatnonzero(view.plugged)]
    car = np.repeat(np.arange(len(levels)), [len(of_car) for of_car in levels])
    charger, power_kw = np.flatnonzero(view.plugged)[car], np.concatenate(levels)
    one_each = coo_array((np.ones(len(car)), (car, np.arange(len(car)))))
    constraints = [
        LinearConstraint(one_each, 1, 1),
        LinearConstraint(rows[:, charger] * power_kw, ub=room + 1e-4),
    ]
    squares = (power_kw - request_kw[charger]) ** 2
    best = milp(squares, integrality=1, constraints=constraints, options={"mip_rel_gap": 1e-6})
    return best.fun**0.5


def further_kw(keywords: dict) -> np.ndarray:
    """For random requests that break a limit: how much further the env's answer is."""
    env, rng = (
        gym.make("V2G-v0", violation_info=True, **AMPERES, **keywords),
        np.random.default_rng(0),
    )
    layout, observation, found = env.unwrapped.layout, env.reset(seed=0)[0], []
    while len(found) < REQUESTS:
        view = layout.decode(observation)
        request_kw = view.plugged * (rng.uniform(-6, 6, 25) + rng.uniform(-8, 8))
        observation, _, done, _, info = env.step(request_kw)
        if info["violation_kw"] > 0:
            grid = layout.grid_weights[2 * np.arange(25) + view.three_phase].T
            rows = np.vstack([np.ones(25), -np.ones(25), grid])
            room_kw = view.grid_room[:, 0] * layout.grid_kw_per_unit
            room = np.array([view.site_max_kw[0], -view.site_min_kw[0], *room_kw])
            distance_kw = np.linalg.norm(info["power_kw"] - request_kw)
            found.append(max(0.0, distance_kw - nearest_kw(view, rows, room, request_kw)))
        if done:
            observation = env.reset()[0]
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="Update docs/model.md.")
    write, lines = parser.parse_args().write, []
    for name, keywords in CASES.items():
        kw = further_kw(keywords)
        lines.append(
            [name, f"{(kw < 1e-3).mean():.0%}", f"{kw.mean():.3f} kW", f"{kw.max():.2f} kW"]
        )
    head = ["25 chargers, 6 A and whole amperes", "nearest", "further by, mean", "at most"]
    publish("model.md", "steps", table(head, lines), write)


if __name__ == "__main__":
    main()
