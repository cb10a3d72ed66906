"""`v2g evaluate`."""

import functools
import hashlib
import logging
import operator
import os
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

import agents
from agents.cli import options
from agents.names import NAMED_AGENTS
from v2g_gym import PROBLEMS, InputError
from v2g_gym.errors import MissingExtraError, check_choice, suggest
from v2g_gym.files import write_text
from v2g_gym.sites import load_site

log = logging.getLogger("v2g_gym")


def evaluate(
    context: typer.Context,
    site: options.Site = None,
    problem: Annotated[
        str | None, typer.Option(help="load_flattening or user_friendly [default: both].")
    ] = None,
    policy: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME_OR_MODEL",
            help="A baseline, agent, or a trained model. Repeatable [default: agent, mpc and "
            "the rule-based ones]. optimal and uncontrolled always run.",
        ),
    ] = None,
    episodes: Annotated[int | None, typer.Option(help="[default: 100; 1 of a scenario]")] = None,
    seed: Annotated[int, typer.Option(help="Chooses the episodes.")] = 0,
    split: Annotated[str, typer.Option(help="test, train or all.")] = "test",
    scenario: Annotated[Path | None, typer.Option(help="A scenario file, for no site.")] = None,
    chargers: options.Chargers = None,
    rho: options.Rho = None,
    priority: options.Priority = None,
    settings: options.Settings = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of tables.")] = False,
    csv: Annotated[Path | None, typer.Option(help="Also write the results as CSV.")] = None,
    report: Annotated[Path | None, typer.Option(help="Also write an HTML report.")] = None,
    checkpoint: Annotated[
        Path | None, typer.Option(help="Keep finished episodes in this file, and reuse them.")
    ] = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
) -> None:
    """Compare policies with the optimum on the same episodes. Repeat the command to resume it."""
    options.check_outputs([csv, report, checkpoint], [site, scenario, *(policy or [])])
    given = {"split": split, "chargers": chargers, "rho": rho, "priority": priority}
    keywords = options.env_keywords(
        settings, site=site, scenario=scenario, problem=problem, **given
    )
    problems = PROBLEMS if problem is None else [check_choice(problem, PROBLEMS, "problem")]
    if episodes is None:
        episodes = 1 if scenario else 100
    journal = checkpoint or _cached_journal(keywords, seed)

    import baselines
    from v2g_gym.env import V2GEnv

    policies = _open_policies(policy)
    if site is not None:
        keywords["site"] = load_site(site)  # once for both problems
    runs = []
    for kind in problems:
        here = {n: p for n, p in policies.items() if problem or _covers(n, p, kind)}
        env = V2GEnv(**keywords | {"problem": kind})
        runs.append((kind, here))
        for trained in filter(lambda p: not isinstance(p, str), here.values()):
            trained.for_env(env)  # a misfit is refused before any episode runs
    how = {"seed": seed, "jobs": jobs, "scheduler": scheduler, "checkpoint": journal}
    try:
        parts = [
            baselines.evaluate(here, episodes, **how, **keywords | {"problem": kind})  # type: ignore[arg-type]
            for kind, here in runs
        ]
    except KeyboardInterrupt:
        log.warning("interrupted" + ("; the same command resumes" if journal else ""))
        raise typer.Exit(130) from None
    evaluation = functools.reduce(operator.add, parts)

    print(evaluation.to_json() if as_json else evaluation)
    if csv is not None:
        write_text(csv, evaluation.to_csv())
    if report is not None:
        from agents.report import write_report

        write_report(evaluation, report, command=shlex.join(["v2g", *(context.obj or [])]))
    if journal is not None and checkpoint is None:
        journal.unlink(missing_ok=True)


def _open_policies(names: list[str] | None) -> dict[str, Any]:
    from baselines import POLICIES

    if not names:
        policies: dict[str, Any] = {name: name for name in POLICIES if name != "mpc_expected"}
        try:
            return {"agent": agents.load_policy("agent"), **policies}
        except MissingExtraError as error:
            log.warning("leaving out the agent: %s", error)
            return policies
    baselines = ("optimal", *POLICIES)
    for name in names:
        known = name in (*baselines, *NAMED_AGENTS)
        if not (known or Path(name).exists() or Path(f"{name}.zip").exists()):
            hint = (
                "check the path"
                if Path(name).suffix
                else suggest(name, (*baselines, *NAMED_AGENTS))
            )
            raise InputError(f"the policy {name!r} is neither built in nor a file; {hint}")
    return {name: name if name in baselines else agents.load_policy(name) for name in names}


def _covers(name: str, policy: Any, problem: str) -> bool:
    if isinstance(policy, str) or problem in policy.by_problem:
        return True
    log.warning("%s was not trained for %s and is left out there", name, problem)
    return False


def _cached_journal(keywords: dict[str, Any], seed: int) -> Path | None:
    """Where a command without --checkpoint keeps its episodes until it ends."""
    name = hashlib.sha256(repr((Path.cwd(), keywords, seed)).encode()).hexdigest()[:16]
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "v2g-gym")
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder / f"evaluate-{name}.jsonl" if os.access(folder, os.W_OK) else None
