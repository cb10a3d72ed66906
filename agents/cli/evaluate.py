"""`v2g evaluate`."""

import logging
import shlex
import sys
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import agents
from agents.cli import options
from agents.cli.outputs import check_outputs, check_picture
from agents.cli.resume import resumable
from v2g_gym import PROBLEMS, InputError
from v2g_gym.errors import MissingExtraError, check_choice, check_integer
from v2g_gym.files import write_text
from v2g_gym.sites import load_site

if TYPE_CHECKING:
    from baselines import Evaluation
    from baselines.evaluation.study import Study

log = logging.getLogger("v2g_gym")
_RECOMMENDED = "mpc_survival"
_LEFT_OUT = ("mpc_expected",)  # of the default policies; the recommended MPC does its job too


def evaluate(
    context: typer.Context,
    site: options.Site = None,
    problem: Annotated[
        str | None, typer.Option(help=f"{options.PROBLEM_HELP} By default, the first two are run.")
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[METHOD=]NAME_OR_MODEL",
            help="Score a baseline, a shipped agent or a trained model. You can repeat this. The "
            "models of one METHOD are pooled as its seeds, and so are those in a folder of v2g "
            "train. By default the baselines are scored, and agent too if PyTorch is installed.",
        ),
    ] = None,
    episodes: Annotated[
        int | None, typer.Option(help="Run this many. The default is 100, or each scenario once.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The seed chooses the episodes.")] = 0,
    split: Annotated[
        str | None, typer.Option(help="The split is test (the default), train or all.")
    ] = None,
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
    declared: options.Declared = False,
    full: Annotated[
        bool, typer.Option("--full", help="Print all cost terms and measures.")
    ] = False,
    as_json: options.Json = False,
    csv: options.Csv = None,
    latex: options.Latex = None,
    episodes_csv: Annotated[
        Path | None, typer.Option(help="Write a row for each problem, policy and episode.")
    ] = None,
    trajectory_csv: Annotated[
        Path | None, typer.Option(help="Write a row for each slot and charger of one episode.")
    ] = None,
    trajectory_episode: Annotated[int, typer.Option(help="Choose that episode.")] = 0,
    report: Annotated[
        Path | None,
        typer.Option(
            help=f"Also write an HTML report. It shows {_RECOMMENDED} beside your models."
        ),
    ] = None,
    curves: Annotated[
        Path | None, typer.Option(help="Draw the models' learning curves, as PNG, SVG or PDF.")
    ] = None,
    checkpoint: options.Checkpoint = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Compare policies with the optimum on the same episodes.

    If it is interrupted, repeat the command to resume it.
    """
    models = options.models_by_method(policy or [])
    inputs = [site, *(scenario or []), *chain(*models.values())]
    outputs = [csv, latex, episodes_csv, trajectory_csv, report, curves]
    check_outputs(outputs, inputs, appended=checkpoint)
    check_picture(curves)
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
        opened = {name: list(map(options.open_policy, seeds)) for name, seeds in models.items()}
        defaults = {} if opened else _default_policies()
        has_model = any(not isinstance(seeds[0], str) for seeds in opened.values())
        if report is not None and has_model and _RECOMMENDED not in opened:
            defaults = {_RECOMMENDED: _RECOMMENDED}
        if site is not None:
            keywords["site"] = load_site(site)  # once for both problems
        studies = []  # a policy that does not fit is refused before any episode runs
        for kind, here in _by_problem(opened, problem).items():
            policies = {name: options.as_method(seeds, declared) for name, seeds in here.items()}
            studies.append(Study(policies, seed, keywords | {"problem": kind}, bound=bound))
            _add_where_possible(studies[-1], defaults)
        episodes = count_episodes(studies[0], episodes)
        check_integer(trajectory_episode, "--trajectory-episode", 0, episodes - 1)
        for name in compare or ():
            check_choice(
                name, dict.fromkeys(n for s in studies for n in (*s.seeds, *s.names)), "policy"
            )
        drawn = curves and _logged_runs(models, studies)
        how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "checkpoint": journal}
        evaluation = Evaluation(tuple(run_study(study, episodes, **how) for study in studies))

        print(evaluation.to_json() if as_json else evaluation.table(full))
        if compare is not None:
            print(_compared(evaluation, *compare), file=sys.stderr if as_json else sys.stdout)
        if csv is not None:
            write_text(csv, evaluation.to_csv())
        if latex is not None:
            write_text(latex, evaluation.to_latex())
        if curves and drawn:
            from agents.plots import plot_learning_curves, save_figure

            save_figure(plot_learning_curves(drawn[0], evaluation, problem=drawn[1]), curves)
        if episodes_csv is not None:
            write_text(episodes_csv, frames.to_csv(evaluation.episodes()))
        if trajectory_csv is not None:
            write_text(trajectory_csv, frames.to_csv(frames.of_all(studies, trajectory_episode)))
        if report is not None:
            from agents.report import write_report

            write_report(evaluation, report, command=shlex.join(["v2g", *(context.obj or [])]))


def _default_policies() -> dict[str, Any]:
    from baselines import POLICIES
    from baselines.agent_rl import AGENT_RL

    names = *POLICIES, AGENT_RL
    policies: dict[str, Any] = {name: name for name in names if name not in _LEFT_OUT}
    with suppress(MissingExtraError):
        policies["agent"] = agents.load_policy("agent")
    return policies


def _by_problem(methods: dict[str, list[Any]], problem: str | None) -> dict[str, dict[str, Any]]:
    """Without `--problem`, a trained model runs on those of the two that it was trained for."""
    if problem is not None:
        return {problem: methods}
    runs: dict[str, dict[str, Any]] = {kind: {} for kind in PROBLEMS}
    for name, seeds in methods.items():
        for seed in seeds:
            own = list(getattr(seed, "by_problem", PROBLEMS))
            if not set(own) & set(PROBLEMS):
                raise InputError(f"{name} was trained for {own[0]}; add --problem {own[0]}")
            for kind in set(own) & set(PROBLEMS):
                runs[kind].setdefault(name, []).append(seed)
    for kind, here in runs.items():
        for name in sorted(methods.keys() - here.keys()):
            log.warning("%s was not trained for %s and is left out there", name, kind)
    return runs


def _add_where_possible(study: "Study", policies: dict[str, Any]) -> None:
    """A default policy that cannot play here is left out, since the user did not ask for it."""
    for name, policy in policies.items():
        try:
            study.add(name, policy)
        except InputError as error:
            log.warning("%s is left out: %s", name, error)


def _compared(evaluation: "Evaluation", first: str, second: str) -> str:
    return "".join(
        f"\n{trial.problem}: the gap of {first} minus that of {second} is "
        f"{evaluation.compare(first, second, trial.problem)}"
        for trial in evaluation.trials
        if {first, second} <= {*trial.policies, *trial.records}
    )


def _logged_runs(
    models: dict[str, list[str]], studies: list["Study"]
) -> tuple[dict[str, list[str]], str]:
    """The folders that `--curves` draws, and their problem. They are checked before any run."""
    from agents.plots.curves import read_log

    runs = {name: seeds for name, seeds in models.items() if Path(seeds[0]).is_dir()}
    if not runs:
        raise InputError("--curves draws the logs of v2g train; give its folder as --policy")
    problems = [s.env.layout.problem.kind for s in studies if runs.keys() & {*s.names, *s.seeds}]
    if len(problems) > 1:
        raise InputError("--curves shows one problem; name it with --problem")
    for folder in chain(*runs.values()):
        read_log(Path(folder))
    return runs, problems[0]
