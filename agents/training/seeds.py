"""`train`: one recipe for several seeds, here, in processes or on a cluster."""

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from agents.loading import starting_weights
from agents.training.recipe import Recipe
from agents.training.run import Trained, run, saved_state
from baselines.executor import run_tasks
from v2g_gym import InputError
from v2g_gym.files import PathLike, replacing
from v2g_gym.sites import load_site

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
    """Train into the folder `out`, or with several `seeds` into `out/seed-N`. Calling it again
    resumes. With a step budget, the weights do not depend on where a seed runs."""
    seeds = list(dict.fromkeys(seeds or [recipe.seed]))
    recipes = {seed: dataclasses.replace(recipe, seed=seed) for seed in seeds}
    folders = {seed: Path(out, f"seed-{seed}") if len(seeds) > 1 else Path(out) for seed in seeds}
    sites = {name: load_site(name) for name in recipe.sites}
    start = None if recipe.start is None else starting_weights(recipe.start, recipe.problem)
    for seed in seeds:
        saved_state(recipes[seed], folders[seed])
        try:
            folders[seed].mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{out}: cannot be made ({error.strerror}); choose another") from None

    serial = jobs == 1 and scheduler is None
    # A cluster's workers cannot see these folders, so the files travel there and back.
    tasks = [(recipes[s], _read(folders[s]) if scheduler else folders[s].resolve()) for s in seeds]
    finished = run_tasks(
        _task, (sites, start, progress and serial), tasks, jobs=jobs, scheduler=scheduler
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
    (sites, start, progress), (recipe, place) = shared, task
    if isinstance(place, Path):
        return run(recipe, sites, start, place, progress), {}
    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder), place)
        return run(recipe, sites, start, Path(folder), progress), _read(Path(folder))


def _read(folder: Path) -> Files:
    paths = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def _write(folder: Path, files: Files) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        with replacing(folder / name) as draft:
            draft.write_bytes(data)
