"""Speed and memory: `make bench`. It prints all targets, and a short table for the docs."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.pages import machine, publish, table
from benchmarks.timing import Row, in_turns, peak_gb, timed
from v2g_gym import CarCost, SiteCost
from v2g_gym.cars import CarVectorEnv

# The cases that docs/performance.md shows.
SHOWN = (
    *("one env", "1,024 envs", "10,000 chargers", "4,096 envs"),
    *("the guard", "whole amperes", "one cost term", "V2GLearn-v0", "the jpl grid"),
    *("V2GLearn-v1 against version 0", "then of V2GLearn-v1"),
    *("Python, import, make and first step", "first use of V2G-v0"),
    *("then of V2GLearn-v0", "then of the guard"),
    *("load_flattening, structured, 25 chargers", "load_flattening, structured, 1,000 chargers"),
    *("user_friendly, structured, 50,000 chargers", "a day of `mpc`, load_flattening"),
)
AMPERES = {"min_current_a": 6, "current_step_a": 1}
DESCRIBED = {
    "day_starts": "12:00",
    "max_power_kw": 40,
    "fleet": [
        {
            "cars": 25,
            "arrival": {"mean": "18:00", "sd_hours": 2},
            "departure": {"mean": "07:30", "sd_hours": 1},
            "energy_kwh": [8, 24],
        }
    ],
    "prices": {"daily": {"07:00": 0.31, "22:00": 0.12}},
    "base_load": {"daily": {"06:00": 60, "17:00": 90, "22:00": 40}},
}


def stepper(
    steps: int, env_id: str = "V2G-v0", envs: int = 0, least: float = -1.0, **keywords: Any
) -> Callable[[], float]:
    """A function that takes `steps` random steps, resets included, and gives env-steps a second.

    The actions lie between `least` and 1.
    """
    env = gym.make_vec(env_id, envs, **keywords) if envs else gym.make(env_id, **keywords)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(16 if envs else 256)]
    if least > -1:
        actions = [least + (action + 1) * (1 - least) / 2 for action in actions]

    def run() -> float:
        began, idle = time.perf_counter(), 0
        for action in itertools.islice(itertools.cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if envs:
                idle += bool(terminated[0])  # the next call only resets, and is not counted
            elif terminated or truncated:
                env.reset()
        return (steps - idle) * max(envs, 1) / (time.perf_counter() - began)

    run()
    return run


def stepping(ev2gym_venv: Path) -> Iterator[Row]:
    sizes = (100, 1_000, 10_000)
    rate = in_turns(
        {
            "pendulum": stepper(20_000, "Pendulum-v1"),
            "one": stepper(19_200),
            "cartpole": stepper(20_000, "CartPole-v1"),
            "many": stepper(485, envs=1024),
            "many, one thread": stepper(291, envs=1024, threads=1),
            **{str(n): stepper(960, chargers=n) for n in sizes},
        }
    )

    def against(ours: str, name: str, theirs: float) -> str:
        return f"{rate[ours]:,.0f} steps/s, {rate[ours] / theirs:,.1f} × {name} ({theirs:,.0f})"

    one, many = rate["one"] / rate["pendulum"], rate["many"] / rate["cartpole"]
    yield "one env", against("one", "Pendulum-v1", rate["pendulum"]), "≥ 1.5 ×", one >= 1.5
    python = ev2gym_venv / "bin" / "python"
    if python.exists():
        said = subprocess.check_output(
            [python, Path(__file__).with_name("ev2gym_speed.py").resolve()]
        )
        yield "one env", against("one", "EV2Gym 2.0", float(said.split()[-1])), "", None
    else:
        print(f"EV2Gym is left out: no {python}; `make ev2gym` installs it", file=sys.stderr)
    yield "1,024 envs", against("many", "CartPole-v1", rate["cartpole"]), "≥ 15 ×", many >= 15
    yield (
        "1,024 envs, one thread",
        against("many, one thread", "CartPole-v1", rate["cartpole"]),
        "",
        None,
    )
    for n in sizes:
        ratio = 25 * rate["one"] / (n * rate[str(n)])
        cost = f"{1e9 / (n * rate[str(n)]):.0f} ns a charger-step, {ratio:.2f} × that at 25"
        yield f"{n:,} chargers", cost, "≤ 2 ×", ratio <= 2

    envs, actions = (
        gym.make_vec("V2G-v0", 1024),
        np.random.default_rng(0).uniform(-1, 1, (1024, 25)),
    )
    envs.reset(seed=0)
    took = in_turns(
        {
            "draw": lambda: timed(envs.reset),
            "step": lambda: timed(lambda: [envs.step(actions) and None for _ in range(96)]),
        }
    )
    ratio = took["draw"] / took["step"]
    yield "drawing 1,024 episodes", f"{ratio:.2f} × the time of stepping them", "≤ 1 ×", ratio <= 1


def hot_battery(car: Any, ops: Any) -> Any:
    return 0.02 * car.hours * ops.square(ops.pos(car.soc - 0.8))


def peak_hours(site: Any, ops: Any) -> Any:
    return 0.01 * site.hours * site.price * ops.pos(site.load_kw - 60)


def grids() -> Iterator[Row]:
    """The site's own limits are lifted, and all cars ask for much, so that the rows bind."""
    from benchmarks.grids import NETWORKS, STORED

    for name, (site, chargers) in NETWORKS.items():
        grid = STORED / f"{name}.json"
        plain: dict[str, Any] = {"site": site, "chargers": chargers, "least": 0.5}
        plain |= {"min_power_kw": -1e3, "max_power_kw": 1e3}
        rate = in_turns(
            {"ours": stepper(4800, grid=grid, **plain), "plain": stepper(4800, **plain)}
        )
        ratio = rate["plain"] / rate["ours"]
        measured = f"{ratio:.2f} × the plain time with one env of {chargers} chargers"
        yield f"the {name} grid", measured, "≤ 3 ×", ratio <= 3


def options_and_views() -> Iterator[Row]:
    learn, workplace = {"env_id": "V2GLearn-v0"}, {"site": "workplace"}
    cases: dict[str, tuple[dict[str, Any], dict[str, Any], float]] = {  # ours, plain, at most
        "`realistic` against `workplace`": ({"site": "realistic"}, workplace, 2),
        "the bill with a demand charge": ({"problem": "bill", "demand_charge": 0.5}, {}, 1.3),
        "the guard": ({"guard": True}, {}, 3),
        "whole amperes": (AMPERES, {}, 2),
        "whole amperes, the limit binding": (AMPERES | {"least": 0.5}, {"least": 0.5}, 2),
        "one cost term": ({"costs": [CarCost("hot_battery", hot_battery)]}, {}, 3),
        "one cost term of the site": ({"costs": [SiteCost("peak_hours", peak_hours)]}, {}, 3),
        "a described site": ({"site": DESCRIBED}, {}, 2),
        "V2GLearn-v0": (learn, {}, 4),
        "V2GLearn-v0 by charger": (learn | {"control": "charger"}, {}, 4),
        "V2GLearn-v1 against version 0": ({"env_id": "V2GLearn-v1"}, learn, 2),
    }
    for name, (ours, plain, most) in cases.items():
        ratios = []
        for steps, envs in ((4800, 0), (97, 1024)):
            both = {
                "ours": stepper(steps, envs=envs, **ours),
                "plain": stepper(steps, envs=envs, **plain),
            }
            rate = in_turns(both)
            ratios.append(rate["plain"] / rate["ours"])
        measured = "{:.2f} × the plain time with one env, {:.2f} × with 1,024".format(*ratios)
        yield name, measured, f"≤ {most:g} ×", max(ratios) <= most

    rate = in_turns({"cars": car_stepper(64), "plain": stepper(485, envs=64)})
    ratio = rate["plain"] / rate["cars"]
    yield (
        "the per-car view, 64 sites",
        f"{ratio:.2f} × the plain time of a site's step",
        "≤ 4 ×",
        ratio <= 4,
    )


def car_stepper(sites: int) -> Callable[[], float]:
    """Like `stepper`, counting the steps of the sites that are played."""
    cars = CarVectorEnv(sites)
    cars.reset(seed=0)
    action, episodes = cars.action_space.sample(), cars.batch.state.episodes

    def run() -> float:
        seconds = played = 0.0
        for _ in range(192):
            played += np.count_nonzero(
                (episodes["slot"] < cars.batch.slots) & (episodes["paused"] == 0)
            )
            seconds += timed(lambda: cars.step(action))
        return played / seconds

    run()
    return run


def memory_gb() -> list[float]:
    run = stepper(194, envs=4096)
    early = peak_gb()
    for _ in range(10):
        run()
    return [early, peak_gb()]


def memory() -> Iterator[Row]:
    code = "from benchmarks.speed import memory_gb; print(*memory_gb())"
    early, late = map(float, subprocess.check_output([sys.executable, "-c", code]).split())
    measured = f"{late:.2f} GB after 22 episodes, {late / early:.2f} × that after 2"
    yield "4,096 envs", measured, "< 1 GB, flat", late < min(1, 1.02 * early)


FIRST_STEPS = """
import sys, time, gymnasium, v2g_gym
envs = [("V2G-v0", None), (sys.argv[2], None), ("V2G-v0", True)]
for name, guard in envs[: int(sys.argv[1])]:
    began = time.perf_counter()
    env = gymnasium.make(name, guard=guard)
    env.reset()
    env.step(env.action_space.sample())
    print(time.perf_counter() - began)
"""
BATCH_STEPS = """
import sys, time, gymnasium, v2g_gym
envs = gymnasium.make_vec("V2G-v0", 1024, threads=1)
actions = [envs.action_space.sample() for _ in range(8)]
for line in sys.stdin:
    envs.reset(seed=0)
    began = time.process_time()
    for slot in range(96):
        envs.step(actions[slot % 8])
    print(time.process_time() - began, flush=True)
"""


def first_steps(
    count: int, checkout: Path = Path(), view: str = "V2GLearn-v0", **variables: str
) -> list[float]:
    """The seconds to the first step of V2G-v0, then of a view, then of the guard."""
    command = [sys.executable, "-c", FIRST_STEPS, str(count), view]
    said = subprocess.check_output(command, cwd=checkout, env=os.environ | variables)
    return [float(word) for word in said.split()]


def first_uses(count: int, checkout: Path = Path(), view: str = "V2GLearn-v0") -> list[float]:
    with tempfile.TemporaryDirectory() as empty:
        return first_steps(count, checkout, view, NUMBA_CACHE_DIR=empty)


def starting(other: Path | None) -> Iterator[Row]:
    seconds = in_turns({"s": lambda: timed(lambda: first_steps(1))}, 5)["s"]
    yield "Python, import, make and first step", f"{seconds:.2f} s", "< 1.5 s", seconds < 1.5
    plain, learn, guard = first_uses(3)
    yield "first use of V2G-v0", f"{plain:.0f} s of compiling", "", None
    for name, seconds, most in (("V2GLearn-v0", learn, 1.5), ("the guard", guard, 0.3)):
        measured = f"{seconds:.0f} s, {seconds / plain:.2f} × that of V2G-v0"
        yield f"then of {name}", measured, f"≤ {most} ×", seconds <= most * plain
    seconds = first_uses(2, view="V2GLearn-v1")[1]
    measured = f"{seconds:.0f} s, {seconds / learn:.2f} × that of version 0"
    yield "then of V2GLearn-v1", measured, "≤ 1.5 ×", seconds <= 1.5 * learn
    if other:
        ratio = plain / first_uses(1, other)[0]
        yield "first use, against the other", f"{ratio:.2f} × its time", "≤ 0.67 ×", ratio <= 2 / 3


def large_batch(other: Path) -> Iterator[Row]:
    """Two processes, one for each checkout, which play a day of 1,024 envs in turns."""
    command, piped = [sys.executable, "-c", BATCH_STEPS], subprocess.PIPE
    with (
        subprocess.Popen(command, stdin=piped, stdout=piped, bufsize=0) as ours,
        subprocess.Popen(command, stdin=piped, stdout=piped, bufsize=0, cwd=other) as theirs,
    ):

        def day(process: Any) -> float:
            process.stdin.write(b"\n")
            return float(process.stdout.readline())

        took = in_turns({"ours": lambda: day(ours), "theirs": lambda: day(theirs)}, 25)
    ratio = took["theirs"] / took["ours"]
    yield "1,024 envs, against the other", f"{ratio:.2f} × its rate", "≥ 1.3 ×", ratio >= 1.3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ev2gym", type=Path, default=Path(".venv-ev2gym"), help="EV2Gym's venv")
    parser.add_argument("--against", type=Path, help="another checkout to compare with")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    args, shown = parser.parse_args(), []
    from benchmarks import evaluation, optimum  # not above: `memory` would count their imports

    parts = [stepping(args.ev2gym), memory(), options_and_views(), grids(), starting(args.against)]
    parts += [large_batch(args.against)] if args.against else []
    for case, measured, target, met in itertools.chain(*parts, optimum.rows(), evaluation.rows()):
        verdict = f"; target {target}: {'met' if met else 'MISSED'}" if target else ""
        print(f"{case}: {measured}{verdict}", flush=True)
        shown += [[case, measured]] * (case in SHOWN)
    text = f"{table(['case', 'measured'], shown)}\n\nMeasured on {machine()}."
    publish("performance.md", "speed", text, args.write)


if __name__ == "__main__":
    main()
