"""`evaluate`."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from tqdm import tqdm

from baselines.evaluation.journal import Journal
from baselines.evaluation.results import Evaluation
from baselines.evaluation.study import SEED_STRIDE, Record, Study, Task, run_task
from baselines.evaluation.training import Declared
from baselines.evaluation.trial import Trial
from baselines.executor import run_tasks
from baselines.policy import PolicyLike, Wrap
from v2g_gym import InputError
from v2g_gym.errors import check_integer
from v2g_gym.files import PathLike

log = logging.getLogger("v2g_gym")
DEFAULT_EPISODES = 100
Method = PolicyLike | Declared | Sequence[PolicyLike | Declared]  # one policy, or its seeds


def evaluate(
    policies: Mapping[str, Method] | Sequence[str],
    episodes: int | None = None,
    *,
    seed: int = 0,
    wrap: Wrap | Mapping[str, Wrap] | None = None,
    bound: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **env_keywords: Any,
) -> Evaluation:
    """Run every policy, the optimum and uncontrolled charging on the same episodes.

    A model plays as it was trained: on its view, behind its guard, with its VecNormalize
    statistics. Its result says so under `played`. If a part of that had to be assumed, its
    `setup_checked` is False; see `declare`. Its cost is that of the inner environment.

    Args:
        policies: by name, each a function from observation to action, anything with SB3's
            `predict`, the name of a baseline, or a dict with a policy for each agent of
            `parallel_env`. A `reset` method is called before each episode. A list in place of a
            policy holds the seeds of one method, which are pooled in one row.
        episodes: how many; by default 100, or each of `scenarios` once. Recorded days and
            listed scenarios each come once before any repeats.
        seed: episode i is that of `reset(seed=1_000_000 * seed + i)`.
        wrap: a function from env to env that adds the wrappers of training, or such functions
            by policy. Baselines and shipped agents are never wrapped.
        bound: split each gap into what no policy can avoid without knowing the departures, and
            the rest.
        jobs: the number of processes to run in.
        scheduler: the address of a Dask cluster to run on instead.
        checkpoint: a file that keeps finished episodes; a later call skips those.
        progress: whether to show a progress bar on stderr.
        **env_keywords: as for `gym.make("V2G-v0")`, but `split` defaults to "test" and `guard`
            does not apply to the optimum or uncontrolled charging. For a function, name its view
            by `control` ("site", "charger", "car", or "agent" for plain `parallel_env`) and the
            view's other keywords, such as `version`.

    Returns:
        The results. Print them for a table.

    Raises:
        InputError: an argument is wrong, a policy cannot be scored as it was trained, it raises
            an error or returns an action that cannot be read, or the bound is not valid here.
    """
    if isinstance(policies, list | tuple) and all(isinstance(name, str) for name in policies):
        policies = {name: name for name in policies}
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise InputError('policies must be given by name, as in {"mine": policy}')
    study = Study(policies, seed, env_keywords, wrap, bound)
    study.warn()
    how: dict[str, Any] = {"jobs": jobs, "scheduler": scheduler, "checkpoint": checkpoint}
    trial = run_study(study, count_episodes(study, episodes), progress=progress, **how)
    return Evaluation((trial,))


def count_episodes(study: Study, asked: int | None) -> int:
    source = study.env.batch.source
    if asked is None:
        asked = (0 if source.days else source.choices) or DEFAULT_EPISODES
    return check_integer(asked, "episodes", 1, SEED_STRIDE)


def run_study(
    study: Study,
    episodes: int,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    title: str | None = None,
) -> Trial:
    """The work of `evaluate`, for callers that check several studies before they run any."""
    journal = None if checkpoint is None else Journal(checkpoint, study)
    done = {name: journal.finished(name, episodes) if journal else {} for name in study.names}

    def complete(numbers: range) -> int:
        return sum(all(number in records for records in done.values()) for number in numbers)

    if finished := complete(range(episodes)):
        log.warning("resuming: %d of %d episodes were already done", finished, episodes)
    tasks, title = list(_tasks(study, episodes, done)), title or study.env.layout.problem.kind
    with tqdm(
        desc=title, total=episodes, initial=finished, unit="episode", disable=not progress
    ) as bar:
        for (numbers, _), new in run_tasks(run_task, study, tasks, jobs=jobs, scheduler=scheduler):
            before = complete(numbers)
            for name, records in new.items():
                done[name].update(zip(numbers, records, strict=True))
                if journal is not None:
                    journal.add(name, zip(numbers, records, strict=True))
            bar.update(complete(numbers) - before)
    ordered = {name: [done[name][n] for n in range(episodes)] for name in study.names}
    return Trial(study, ordered, {name: each.played for name, each in study.players.items()})


def _tasks(study: Study, episodes: int, done: dict[str, dict[int, Record]]) -> Iterator[Task]:
    """A batch is always the same episodes, so that its rounding is the same wherever it runs."""
    singly = [name for name in study.names if not study.batched(name)]
    for first in range(0, episodes, study.batch_size):
        batch = range(first, min(first + study.batch_size, episodes))
        for name in filter(study.batched, study.names):
            if any(number not in done[name] for number in batch):
                yield batch, (name,)
        for number in batch:
            if missing := tuple(name for name in singly if number not in done[name]):
                yield range(number, number + 1), missing
