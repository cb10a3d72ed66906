"""Speed and memory of the optimum and of MPC, as rows for the table of `speed.py`."""

import itertools
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym

from baselines import make_policy, solve
from benchmarks.grids import NETWORKS, STORED, busy_days
from benchmarks.per_car_model import per_car_optimum
from benchmarks.timing import Row, in_turns, peak_gb, timed
from v2g_gym import PROBLEMS, CarCost, Scenario, SiteCost
from v2g_gym.model.shipped_costs import SHIPPED

BY = {name: partial(solve, solver=name, progress=False) for name in ("cvxpy", "structured")}
TARIFF = {"demand_charge": 0.5, "export_share": 0.5, "pv_kwp": 50}  # so that each term counts
TERMS = {
    "a shipped term": list(SHIPPED),
    "a term of one's own": [
        CarCost("hot", lambda car, ops: 0.02 * car.hours * ops.square(ops.pos(car.soc - 0.8))),
        SiteCost("peak", lambda site, ops: 0.01 * site.hours * ops.pos(site.load_kw - 60)),
    ],
    "a term that needs cones": [
        CarCost("exponential", lambda car, ops: 0.05 * car.hours * ops.exp(3 * car.soc)),
        CarCost("power", lambda car, ops: 0.05 * car.hours * ops.abs(car.power_kw) ** 1.5),
    ],
}


def rows() -> Iterator[Row]:
    BY["structured"](day(PROBLEMS[0], 5))  # compile
    for problem in PROBLEMS:
        yield from ordinary(problem)
        yield from large(problem)
    used = in_a_new_process("structured", "user_friendly", 50_000)
    yield "user_friendly, structured, 50,000 chargers", str(used), "< 4 GB", used.peak_gb < 4
    yield from bill()
    yield from own_terms()
    yield from grids()
    for name, problem in itertools.product(("mpc", "mpc_expected"), PROBLEMS):
        yield planning(name, problem)


def day(problem: str, chargers: int, seed: int = 0, **keywords: Any) -> Scenario:
    env = gym.make("V2G-v0", problem=problem, chargers=chargers, **keywords).unwrapped
    env.reset(seed=seed)
    assert len(env.scenario.rows)  # made once, which would count against the first solver
    return env.scenario


def in_turn(solver: Callable[[Scenario], object], days: list[Scenario]) -> Callable[[], float]:
    """A function that gives the seconds of solving the next of `days`."""
    upcoming = itertools.cycle(days)
    return lambda: timed(lambda: solver(next(upcoming)))


def faster(case: str, took: dict[str, float], ours: str, rival: str, target: float) -> Row:
    ratio = took[rival] / took[ours]
    measured = f"{1e3 * took[ours]:,.1f} ms, {ratio:.1f} × as fast as {rival}"
    return case, measured, f"≥ {target} ×", ratio >= target


def ordinary(problem: str) -> Iterator[Row]:
    days = [day(problem, 25, seed) for seed in range(9)]
    solvers = {"CVXPY": BY["cvxpy"], "structured": BY["structured"]}
    took = in_turns({name: in_turn(solver, days) for name, solver in solvers.items()}, 27)
    yield faster(f"{problem}, structured, 25 chargers", took, "structured", "CVXPY", 5)
    solvers = {"CVXPY": BY["cvxpy"], "a block per car": per_car_optimum}
    took = in_turns({name: in_turn(solver, days) for name, solver in solvers.items()}, 9)
    yield faster(f"{problem}, CVXPY, 25 chargers", took, "CVXPY", "a block per car", 5)


def large(problem: str) -> Iterator[Row]:
    days = {n: [day(problem, n, seed) for seed in range(3)] for n in (400, 1_000, 10_000)}
    cases = {
        "CVXPY, 400": in_turn(BY["cvxpy"], days[400]),
        "CVXPY": in_turn(BY["cvxpy"], days[1_000]),
        "structured": in_turn(BY["structured"], days[1_000]),
        "structured, 10,000": in_turn(BY["structured"], days[10_000]),
    }
    took = in_turns(cases, 3)
    yield faster(f"{problem}, structured, 1,000 chargers", took, "structured", "CVXPY", 8)
    ratio = took["structured, 10,000"] / took["structured"]
    case = f"{problem}, structured, 10,000 chargers"
    yield case, f"{ratio:.1f} × the time of 1,000", "≤ 13 ×", ratio <= 13
    ours, cvxpy = (in_a_new_process(solver, problem, 10_000) for solver in ("structured", "cvxpy"))
    ratio = ours.seconds / cvxpy.seconds
    yield case, f"{ours.seconds:.1f} s, {ratio:.3f} × CVXPY's time", "≤ 0.1 ×", ratio <= 0.1
    ratio = ours.added_gb / cvxpy.added_gb
    measured = f"{ours.added_gb:.2f} of {ours.peak_gb:.2f} GB, {ratio:.2f} × what CVXPY adds"
    yield case, measured, "≤ 0.33 ×", ratio <= 1 / 3

    met = cvxpy.seconds <= 60 and cvxpy.peak_gb < 4
    yield f"{problem}, CVXPY, 10,000 chargers", str(cvxpy), "about 60 s, < 4 GB", met
    seconds = in_turn(BY["cvxpy"], [day(problem, 4_000)])()
    ratio = seconds / took["CVXPY, 400"]
    measured = f"{seconds:.1f} s, {ratio:.1f} × the time of 400"
    yield f"{problem}, CVXPY, 4,000 chargers", measured, "≤ 18 ×", ratio <= 18


class Usage(NamedTuple):
    seconds: float
    peak_gb: float  # of the whole process
    added_gb: float  # by the solve

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s, {self.peak_gb:.1f} GB"


def usage(solver: str, problem: str, chargers: int) -> Usage:
    BY[solver](day(problem, 5))  # load the solver
    scenario, before_gb = day(problem, chargers), peak_gb()
    return Usage(timed(lambda: BY[solver](scenario)), peak_gb(), peak_gb() - before_gb)


def in_a_new_process(solver: str, problem: str, chargers: int) -> Usage:
    code = f"from benchmarks.optimum import usage; print(*usage{solver, problem, chargers})"
    return Usage(*map(float, subprocess.check_output([sys.executable, "-c", code]).split()))


def bill() -> Iterator[Row]:
    days = {
        problem: [day(problem, 25, seed, **keywords) for seed in range(9)]
        for problem, keywords in (("bill", TARIFF), ("load_flattening", {"pv_kwp": 50}))
    }
    for name, solver in {"CVXPY": BY["cvxpy"], "structured": BY["structured"]}.items():
        took = in_turns({problem: in_turn(solver, days[problem]) for problem in days}, 27)
        ratio = took["bill"] / took["load_flattening"]
        measured = f"{1e3 * took['bill']:.1f} ms, {ratio:.2f} × the time of load_flattening"
        yield f"bill, {name}, 25 chargers", measured, "≤ 2 ×", ratio <= 2


def own_terms() -> Iterator[Row]:
    days = [day(problem, 25, seed) for seed in range(3) for problem in PROBLEMS]
    for kind, terms in TERMS.items():
        cases = {"plain": in_turn(BY["cvxpy"], days)}
        for term in terms:
            costly = [plain.replace(costs=[term]) for plain in days]
            cases[costly[0].costs[0].name] = in_turn(BY["cvxpy"], costly)
        took = in_turns(cases, len(days))
        slowest = max(took, key=took.__getitem__)
        ratio = took[slowest] / took["plain"]
        measured = f"at most {ratio:.1f} × CVXPY's plain time ({slowest})"
        yield f"the optimum with {kind}", measured, "≤ 3 ×", ratio <= 3


def grids() -> Iterator[Row]:
    for name, (site, chargers) in NETWORKS.items():
        grid, problems = STORED / f"{name}.json", (*PROBLEMS, "bill")
        days = {p: busy_days(site, chargers, 3, problem=p, grid=grid) for p in problems}
        seconds = max(in_turns({p: in_turn(solve, days[p]) for p in problems}, 3).values())
        measured = f"{seconds:.2f} s for the slowest problem"
        yield (
            f"the optimum on the {name} grid, {chargers} chargers",
            measured,
            "≤ 1 s",
            seconds <= 1,
        )


def planning(name: str, problem: str) -> Row:
    env = gym.make("V2G-v0", problem=problem, split="test")

    def player(solver: str) -> Callable[[], float]:
        policy, seeds = make_policy(name, env), itertools.count()
        policy.solver = solver

        def play_a_day() -> None:
            observation, done = env.reset(seed=next(seeds))[0], False
            policy.reset()
            while not done:
                observation, _, done, _, _ = env.step(policy(observation))

        return lambda: timed(play_a_day)

    took = in_turns({"ours": player("auto"), "on CVXPY": player("cvxpy")}, 3)
    return faster(f"a day of `{name}`, {problem}", took, "ours", "on CVXPY", 4)


if __name__ == "__main__":
    for row in rows():
        print(*row, sep="; ", flush=True)
