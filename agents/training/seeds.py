"""`train`: one recipe for several seeds, here, in processes or on a cluster."""

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from agents.loading import starting_weights
from agents.network.rollout import check_differentiable
from agents.network.storage import kind_of
from agents.training.folder import saved_state
from agents.training.recipe import Recipe
from agents.training.run import Trained, run
from agents.training.sets import open_sources
from baselines.executor import run_tasks
from v2g_gym import InputError
from v2g_gym.files import PathLike, replacing

Files = dict[str, bytes]


def train(
    recipe: Recipe,
    out: PathLike,
    *,
    seeds: Sequence[int] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Trained]:
    """Train an agent. Calling it again resumes, with a larger budget if you like.

    Args:
        recipe: what to train, on what, and for how long.
        out: the run's folder. Several seeds each get `out/seed-N`.
        seeds: a run for each, in place of the recipe's seed.
        jobs, scheduler: run the seeds in so many processes, or on the Dask cluster at this
            address. With a budget in steps, the weights do not depend on where a seed runs.
        progress: show a bar on stderr.

    Returns:
        For each seed, its best model's file, that model's validation gap, and what it spent.

    Raises:
        InputError: a site or the start cannot be opened, or the folder holds another run, a
            damaged one, or one whose site has changed since.
    """
    seeds = list(dict.fromkeys(seeds or [recipe.seed]))
    recipes = {seed: dataclasses.replace(recipe, seed=seed) for seed in seeds}
    folders = {seed: Path(out, f"seed-{seed}") if len(seeds) > 1 else Path(out) for seed in seeds}
    sources = open_sources(recipe)
    for source in filter(None, sources.values()) if recipe.algo == "bptt" else ():
        check_differentiable(source.shape)
    start = None if recipe.start is None else starting_weights(recipe.start, recipe.problem)
    if recipe.algo == "forecast" and start is not None and kind_of(start) == "charger":
        raise InputError(
            f"{recipe.start} has no forecaster to train; start from agent, or use bptt"
        )
    for seed in seeds:
        saved_state(recipes[seed], sources, folders[seed])
        try:
            folders[seed].mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{out}: cannot be made ({error.strerror}); choose another") from None

    serial = jobs == 1 and scheduler is None
    # A cluster's workers cannot see these folders, so the files travel there and back.
    tasks = [(recipes[s], _read(folders[s]) if scheduler else folders[s].resolve()) for s in seeds]
    finished = run_tasks(
        _task, (sources, start, progress and serial), tasks, jobs=jobs, scheduler=scheduler
    )
    results = {}
    bar = tqdm(finished, total=len(seeds), unit="seed", disable=serial or not progress)
    for (done, _), (trained, files) in bar:
        _write(folders[done.seed], files)
        results[done.seed] = dataclasses.replace(
            trained, model=folders[done.seed] / trained.model.name
        )
    return [results[seed] for seed in seeds]


def _task(shared: Any, task: tuple[Recipe, Path | Files]) -> tuple[Trained, Files]:
    (sources, start, progress), (recipe, place) = shared, task
    if isinstance(place, Path):
        return run(recipe, sources, start, place, progress), {}
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), place)
        return run(recipe, sources, start, Path(folder), progress), _read(Path(folder))


def _read(folder: Path) -> Files:
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _write(folder: Path, files: Files) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with replacing(folder / name) as draft:
            draft.write_bytes(data)
