"""`v2g evaluate`."""

import logging
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import agents
from agents.cli import options
from agents.cli.outputs import check_outputs
from agents.cli.resume import resumable
from v2g_gym import PROBLEMS, InputError
from v2g_gym.errors import MissingExtraError, check_choice, check_integer
from v2g_gym.files import write_text
from v2g_gym.sites import load_site

if TYPE_CHECKING:
    from baselines import Evaluation

log = logging.getLogger("v2g_gym")


def evaluate(
    context: typer.Context,
    site: options.Site = None,
    problem: Annotated[
        str | None, typer.Option(help=f"{options.PROBLEM_HELP} Default: the first two.")
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_MODEL",
            help="A baseline, agent, or a trained model. Repeatable [default: agent, mpc and "
            "the rule-based ones]. optimal and uncontrolled always run.",
        ),
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(help="[default: 100, or each scenario once]")
    ] = None,
    seed: Annotated[int, typer.Option(help="Chooses the episodes.")] = 0,
    split: Annotated[str | None, typer.Option(help="test [default], train or all.")] = None,
    scenario: options.Scenarios = None,
    chargers: options.Chargers = None,
    rho: options.Rho = None,
    priority: options.Priority = None,
    cost: options.Costs = None,
    settings: options.Settings = None,
    bound: Annotated[
        bool, typer.Option("--bound", help="Find the gap that unreliable drivers make unavoidable.")
    ] = False,
    compare: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="A B", help="Also print the paired difference of two policies' gaps."),
    ] = None,
    as_json: options.Json = False,
    csv: options.Csv = None,
    episodes_csv: Annotated[
        Path | None, typer.Option(help="Write a row for each problem, policy and episode.")
    ] = None,
    trajectory_csv: Annotated[
        Path | None, typer.Option(help="Write a row for each slot and charger of one episode.")
    ] = None,
    trajectory_episode: Annotated[int, typer.Option(help="That episode's number.")] = 0,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML report.")] = None,
    checkpoint: options.Checkpoint = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Compare policies with the optimum on the same episodes. Repeat the command to resume it."""
    inputs = [site, *(scenario or []), *(policy or [])]
    check_outputs([csv, episodes_csv, trajectory_csv, report], inputs, appended=checkpoint)
    given: dict[str, Any] = {"split": split, "chargers": chargers, "rho": rho, "priority": priority}
    given |= options.scenario_keywords(scenario) | {"costs": options.cost_tables(cost)}
    keywords = options.env_keywords(settings, site=site, problem=problem, **given)
    if episodes is None and "scenario" in keywords:
        episodes = 1

    from baselines import Evaluation
    from baselines.evaluation import frames
    from baselines.evaluation.run import count_episodes, run_study
    from baselines.evaluation.study import Study

    with resumable(checkpoint, keywords, seed, policy) as journal:
        policies = _open_policies(policy)
        if site is not None:
            keywords["site"] = load_site(site)  # once for both problems
        by_problem = _by_problem(policies, problem)
        # A misfit is refused before any episode runs.
        studies = [
            Study(here, seed, keywords | {"problem": p}, bound=bound)
            for p, here in by_problem.items()
        ]
        episodes = count_episodes(studies[0], episodes)
        check_integer(trajectory_episode, "--trajectory-episode", 0, episodes - 1)
        for name in compare or ():
            check_choice(name, dict.fromkeys(n for s in studies for n in s.names), "policy")
        how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "checkpoint": journal}
        evaluation = Evaluation(tuple(run_study(study, episodes, **how) for study in studies))

        print(evaluation.to_json() if as_json else evaluation)
        if compare is not None:
            print(_compared(evaluation, *compare), file=sys.stderr if as_json else sys.stdout)
        if csv is not None:
            write_text(csv, evaluation.to_csv())
        if episodes_csv is not None:
            write_text(episodes_csv, frames.to_csv(evaluation.episodes()))
        if trajectory_csv is not None:
            write_text(trajectory_csv, frames.to_csv(frames.of_all(studies, trajectory_episode)))
        if report is not None:
            from agents.report import write_report

            write_report(evaluation, report, command=shlex.join(["v2g", *(context.obj or [])]))


def _open_policies(names: list[str] | None) -> dict[str, Any]:
    from baselines.catalog import LEARNING, POLICIES

    if names:
        return {name: options.open_policy(name) for name in names}
    policies: dict[str, Any] = {name: name for name in POLICIES if name not in LEARNING}
    try:
        return {"agent": agents.load_policy("agent"), **policies}
    except MissingExtraError as error:
        log.warning("leaving out the agent: %s", error)
        return policies


def _by_problem(policies: dict[str, Any], problem: str | None) -> dict[str, dict[str, Any]]:
    """Without `--problem`, a trained model runs on those of the two that it was trained for."""
    if problem is not None:
        return {problem: policies}
    runs: dict[str, dict[str, Any]] = {kind: {} for kind in PROBLEMS}
    for name, policy in policies.items():
        own = list(getattr(policy, "by_problem", PROBLEMS))
        if not set(own) & set(PROBLEMS):
            raise InputError(f"{name} was trained for {own[0]}; add --problem {own[0]}")
        for kind in PROBLEMS:
            if kind in own:
                runs[kind][name] = policy
            else:
                log.warning("%s was not trained for %s and is left out there", name, kind)
    return runs


def _compared(evaluation: "Evaluation", first: str, second: str) -> str:
    return "".join(
        f"\n{trial.problem}: the gap of {first} less that of {second} is "
        f"{evaluation.compare(first, second, trial.problem)}"
        for trial in evaluation.trials
        if first in trial.records and second in trial.records
    )
