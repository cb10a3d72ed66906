"""`evaluate`."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

from tqdm import tqdm

from baselines.evaluation.journal import Journal
from baselines.evaluation.results import Evaluation, Trial
from baselines.evaluation.study import SEED_STRIDE, Record, Study, run_episode
from baselines.executor import run_tasks
from v2g_gym import InputError
from v2g_gym.env import V2GEnv
from v2g_gym.errors import check_integer
from v2g_gym.files import PathLike

log = logging.getLogger("v2g_gym")


def evaluate(
    policies: Mapping[str, Any] | Sequence[str],
    episodes: int = 100,
    *,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    **env_keywords: Any,
) -> Evaluation:
    """Run every policy, the optimum and uncontrolled charging on the same episodes.

    Args:
        policies: by name, each a function from observation to action, anything with SB3's
            `predict`, or the name of a baseline. A `reset` method is called before each episode.
        seed: episode i is that of `reset(seed=1_000_000 * seed + i)`.
        jobs, scheduler: run in so many processes, or on the Dask cluster at this address.
        checkpoint: a file that keeps finished episodes; a later call skips those.
        env_keywords: as for `gym.make("V2G-v0")`, but `split` defaults to "test".
    """
    if isinstance(policies, list | tuple) and all(isinstance(name, str) for name in policies):
        policies = {name: name for name in policies}
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise InputError('policies must be given by name, as in {"mine": policy}')
    episodes = check_integer(episodes, "episodes", 1, SEED_STRIDE)
    seed = check_integer(seed, "seed", 0)
    env_keywords["split"] = env_keywords.get("split") or "test"
    study = Study(V2GEnv(**env_keywords), policies, seed)
    journal = None if checkpoint is None else Journal(checkpoint, study, dict(policies))

    records: list[dict[str, Record]] = [{} for _ in range(episodes)]
    tasks = []
    for episode, done in enumerate(records):
        if journal is not None:
            done |= {name: r for name in study.policies if (r := journal.get(name, episode))}
        if missing := tuple(name for name in study.policies if name not in done):
            tasks.append((episode, missing))
    finished = episodes - len(tasks)
    if finished:
        log.warning("resuming: %d of %d episodes were already done", finished, episodes)

    title = study.env.layout.problem.kind
    with tqdm(
        desc=title, total=episodes, initial=finished, unit="episode", disable=not progress
    ) as bar:
        for (episode, _), new in run_tasks(
            run_episode, study, tasks, jobs=jobs, scheduler=scheduler
        ):
            records[episode] |= new
            if journal is not None:
                journal.add(episode, new)
            bar.update()
    by_policy = {name: [done[name] for done in records] for name in study.policies}
    return Evaluation((Trial(study, by_policy),))
