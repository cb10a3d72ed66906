"""`benchmark`."""

import logging
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from baselines.evaluation import Evaluation
from baselines.evaluation.play import PolicyError
from baselines.evaluation.run import Method, run_study
from baselines.evaluation.study import OPTIMAL, UNCONTROLLED, Study, seeds_of, wraps_by_name
from baselines.evaluation.table import training_notes
from baselines.evaluation.training import VIEW_KEYWORDS
from baselines.evaluation.trial import Trial
from baselines.policy import Wrap
from baselines.suite import published
from baselines.suite.scores import Scores
from baselines.suite.tasks import DRIVER_BOUND, LOWER_BOUND, VERSION, select
from v2g_gym import InputError
from v2g_gym.errors import check_integer, check_keys
from v2g_gym.files import PathLike

log = logging.getLogger("v2g_gym")
# These change what a policy sees or how it acts, but no episode.
OPEN_KEYWORDS = ("guard", *VIEW_KEYWORDS, "forecast_slots", "action_units")
_MOST_REASONS = 3
_AGENT = re.compile(r"charger_\d+")


def benchmark(
    policies: Method | Mapping[str, Method | Mapping[str, Method]],
    *,
    suite: int = VERSION,
    tasks: Sequence[str] | str | None = None,
    episodes: int | None = None,
    wrap: Wrap | Mapping[str, Wrap] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **env_keywords: Any,
) -> Scores:
    """Score policies on a fixed suite of tasks, beside the published baselines.

    A policy that fits only some tasks is scored on those.

    Args:
        policies: one policy as `evaluate` takes it, names of baselines, or policies by name. A
            list in place of a policy holds the seeds of one method, which are pooled. A dict in
            place of a policy holds one for each task, as in `{"ppo": {"home/bill": model}}`.
        suite: 1, or 2 for the harder tasks, each with its own reference.
        tasks: some of the suite's, each in full or as its setting or problem; by default all.
        episodes: for a quick look, at most so many of each task.
        wrap, jobs, scheduler, checkpoint, progress: as for `evaluate`.
        **env_keywords: `guard`, `forecast_slots`, `action_units` and those of a learning view,
            as for `evaluate`. The tasks fix all others.

    Returns:
        Each task's gap and one aggregate, with 95% intervals. Print it for a table.

    Raises:
        InputError: an argument is wrong, or a policy fits no task or fails in one.
    """
    methods = _by_name(policies)
    check_keys(env_keywords, OPEN_KEYWORDS, "benchmark (the tasks fix the env's other keywords)")
    most = None if episodes is None else check_integer(episodes, "episodes", 1)
    wraps = wraps_by_name(wrap, methods)
    chosen = select(tasks, suite)
    studies = {
        name: Study({}, 0, task.keywords | env_keywords, bound=task.yardstick == DRIVER_BOUND)
        for name, task in chosen.items()
    }
    entered: dict[str, dict[str, list[str]]] = {task: {} for task in studies}
    misfits: dict[str, dict[str, str]] = {}
    for method, given in methods.items():
        refusals = dict.fromkeys(studies, "no policy was given for it")
        for own_tasks, seeds in _by_task(method, given, list(studies), suite):
            own = {task: studies[task] for task in own_tasks}
            for name, policy in seeds_of(method, seeds, taken=methods).items():
                refused = _enter(own, name, policy, wraps.get(method))
                refusals |= refused
                for task in own.keys() - refused:
                    entered[task].setdefault(method, []).append(name)
        misfits[method] = {t: why for t, why in refusals.items() if method not in entered[t]}
    players = (each for study in studies.values() for each in study.players.values())
    for note in training_notes(
        {each.name: each.played | {"trained_with": None} for each in players}
    ):
        log.warning("%s", note)

    how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "checkpoint": checkpoint}
    trials, regrets, played = [], {}, {}
    for task in filter(entered.get, studies):
        (count, _, yardstick), names = chosen[task], entered[task]
        count = min(count, most or count)
        trial = run_study(studies[task], count, progress=progress, title=task, **how)
        trials.append(trial)
        regrets[task] = {
            method: np.array([_regrets(trial, name, yardstick) for name in own])
            for method, own in {**names, UNCONTROLLED: [UNCONTROLLED]}.items()
        }
        ways = {row["policy"]: row["played"] for row in trial.rows}
        played[task] = {method: [ways[name] for name in own] for method, own in names.items()}
    evaluation = Evaluation(tuple(trials))
    return Scores(regrets, _published_for(regrets, suite), misfits, evaluation, suite, played)


def _regrets(trial: Trial, name: str, yardstick: str) -> np.ndarray:
    """By how much a policy's cost lies above the task's reference in each episode."""
    if yardstick == DRIVER_BOUND:
        return trial.avoidable_regrets(name)
    least = trial.values(OPTIMAL, "lower_bound" if yardstick == LOWER_BOUND else "cost")
    return trial.values(name, "cost") - least


def _by_name(policies: Any) -> Mapping[str, Any]:
    if isinstance(policies, str):
        policies = [policies]
    if isinstance(policies, list | tuple) and all(isinstance(each, str) for each in policies):
        policies = {name: name for name in policies}
    elif not _is_keyed(policies):
        policies = {"policy": policies}
    if not policies or not all(isinstance(name, str) for name in policies):
        raise InputError('policies must be given by name, as in {"mine": policy}')
    return dict(policies)


def _is_keyed(given: Any) -> bool:
    """Whether it is a dict by name or by task. A dict by agent is a single policy."""
    return isinstance(given, Mapping) and not any(map(_AGENT.fullmatch, map(str, given)))


def _by_task(method: str, given: Any, tasks: list[str], suite: int) -> list[tuple[list[str], Any]]:
    """Each policy or list of seeds that a method has, with the tasks that it is meant for."""
    if not _is_keyed(given):
        return [(tasks, given)]
    named = {word: select([word], suite) for word in given}
    found = []
    for task in tasks:
        words = [task] if task in given else [word for word in given if task in named[word]]
        if len(words) > 1:
            raise InputError(
                f"{method} has a policy for both {words[0]!r} and {words[1]!r}; "
                f"say which one plays {task!r} under that name"
            )
        found += [([task], given[word]) for word in words]
    if not found:
        raise InputError(f"{method} has a policy for none of these tasks: {', '.join(tasks)}")
    return found


def _enter(studies: dict[str, Study], name: str, policy: Any, wrap: Wrap | None) -> dict[str, str]:
    """Add a policy to the tasks that it fits, and say why it does not fit the others."""
    refusals = {}
    for task, study in studies.items():
        try:
            study.add(name, policy, wrap, try_it=True)
        except PolicyError as error:  # leaving it out would flatter its method
            raise PolicyError(f"{task}: {error}; fix it, or leave it or the task out") from error
        except InputError as error:
            refusals[task] = str(error)
    if len(refusals) == len(studies):
        first_tasks = {why: task for task, why in reversed(refusals.items())}
        reasons = [f"In {task}: {why}" for why, task in first_tasks.items()][-_MOST_REASONS:]
        raise InputError(f"{name} fits none of these tasks. {'. '.join(reversed(reasons))}")
    return refusals


def _published_for(regrets: published.Regrets, suite: int) -> published.Regrets:
    """The published results, cut to the episodes that were run."""
    found = {}
    for task, stored in published.load(suite).items():
        if task in regrets:
            own = regrets[task][UNCONTROLLED]
            cut = {name: values[:, : own.size] for name, values in stored.items()}
            same = cut[UNCONTROLLED].shape == own.shape
            if same and np.abs(cut[UNCONTROLLED] - own).sum() <= 0.01 * np.abs(own).sum() + 1e-6:
                found[task] = cut
            else:
                log.warning(
                    "%s: the published baselines are left out, because uncontrolled charging "
                    "does not repeat its published result here",
                    task,
                )
    return found
