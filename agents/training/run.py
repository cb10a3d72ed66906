"""The training loop: budget, validation, the best checkpoint, and resuming."""

import json
import signal
import threading
import time
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from agents.loading import batch_policy, network_of, save_weights
from agents.training.learners import Learner, open_learner
from agents.training.logs import Logs
from agents.training.recipe import Recipe
from agents.training.validation import Validation
from v2g_gym import InputError
from v2g_gym.files import replacing
from v2g_gym.sites import Site

FORMAT = 1
VALIDATIONS, CHECKPOINT_SECONDS = 20, 20
MODEL, WEIGHTS, CHECKPOINT = "model.zip", "weights.safetensors", "checkpoint.zip"
_ONE_RUN = threading.Lock()  # torch's random state and thread count belong to the process


@dataclass(frozen=True)
class Trained:
    model: Path
    gap: float  # of that model, on the validation episodes
    steps: int
    seconds: float


def run(
    recipe: Recipe,
    sites: Mapping[str, Site],
    start: Mapping[str, torch.Tensor] | None,
    folder: Path,
    progress: bool,
) -> Trained:
    """Train into `folder`, continuing from its checkpoint if it has one."""
    with _ONE_RUN, _one_thread():
        began, resumed = time.monotonic(), saved_state(recipe, folder)
        setups = [
            Validation(
                site=sites[name], chargers=size, problem=recipe.problem, **recipe.env_keywords
            )
            for size in recipe.chargers or (None,)
            for name in recipe.sites
        ]
        learner = open_learner(recipe, setups, folder / CHECKPOINT if resumed else None)
        if not resumed:
            state = {"format": FORMAT, "command": recipe.command(budget=False), "seconds": 0.0}
            learner.model.v2g_run = state | {"rows": []}  # SB3 saves a model's attributes
            if start is not None:
                network_of(learner.model).load_state_dict(start)  # type: ignore[union-attr]
                if hasattr(learner.model, "actor_target"):
                    learner.model.actor_target.net.load_state_dict(start)
        folder.mkdir(parents=True, exist_ok=True)
        return _loop(recipe, learner, setups, folder, began, progress)


def saved_state(recipe: Recipe, folder: Path) -> dict[str, Any] | None:
    """What the folder's checkpoint says of its run, which must be this recipe's."""
    if folder.is_file():
        raise InputError(f"{folder} is a file; give a folder to train into")
    if not (folder / CHECKPOINT).exists():
        if (folder / MODEL).exists():
            raise InputError(f"{folder} holds a model but no checkpoint; train into another folder")
        return None
    try:
        with zipfile.ZipFile(folder / CHECKPOINT) as archive:
            state = json.loads(archive.read("data"))["v2g_run"]
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(f"{folder / CHECKPOINT} is damaged; train into another folder") from None
    if state["format"] != FORMAT:
        raise InputError(f"{folder / CHECKPOINT} has format {state['format']}; upgrade v2g-gym")
    if state["command"] != recipe.command(budget=False):
        raise InputError(
            f"{folder} holds the run `{state['command']}`; repeat that to resume it, "
            "or train into another folder"
        )
    return dict(state)


def _loop(
    recipe: Recipe,
    learner: Learner,
    setups: list[Validation],
    folder: Path,
    began: float,
    shown: bool,
) -> Trained:
    model, state = learner.model, learner.model.v2g_run
    began, saved_at, rows = began - state["seconds"], time.monotonic(), state["rows"]

    def spent() -> float:
        return recipe.progress(model.num_timesteps, time.monotonic() - began)

    def save(name: str) -> None:
        state["seconds"] = time.monotonic() - began
        with replacing(folder / name) as draft:
            model.save(draft)

    def validate(figures: dict[str, float]) -> None:
        gap = float(np.mean([s.gap(batch_policy(model, s.batch.layout)) for s in setups]))
        best = all(gap < row["validation_gap"] for row in rows)
        seconds = round(time.monotonic() - began, 1)
        logs.add(
            {"steps": model.num_timesteps, "seconds": seconds, "validation_gap": gap} | figures
        )
        if not (folder / CHECKPOINT).exists():  # a model without one would block a restart
            save(CHECKPOINT)
        if best or not (folder / MODEL).exists():
            save(MODEL)
            if (net := network_of(model)) is not None:
                save_weights(net, folder / WEIGHTS, recipe.problem, recipe.command())
        save(CHECKPOINT)
        bar.set_postfix_str(f"gap {gap:.1%}, best {min(r['validation_gap'] for r in rows):.1%}")

    title, layout = (
        f"{recipe.algo} seed {recipe.seed}",
        "{l_bar}{bar}| {elapsed}<{remaining}{postfix}",
    )
    with (
        closing(Logs(folder, rows)) as logs,
        tqdm(desc=title, total=1.0, initial=spent(), bar_format=layout, disable=not shown) as bar,
        _held_interrupt() as interrupted,
    ):
        if not rows or not (folder / MODEL).exists():
            validate({})
        done = spent()
        while done < 1:
            figures = learner.advance(done)
            before, done = done, spent()
            if int(done * VALIDATIONS) > int(before * VALIDATIONS):
                validate(figures)
            elif interrupted.is_set() or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                save(CHECKPOINT)
                saved_at = time.monotonic()
            if interrupted.is_set():
                raise KeyboardInterrupt
            bar.update(done - bar.n)
    gap = min(row["validation_gap"] for row in rows)
    return Trained(folder / MODEL, gap, model.num_timesteps, state["seconds"])


@contextmanager
def _one_thread() -> Iterator[None]:
    """The tensors are too small to gain from more, and results then match on any worker."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@contextmanager
def _held_interrupt() -> Iterator[threading.Event]:
    """Let the first Ctrl-C wait for the update in progress, so the checkpoint is consistent."""
    pressed = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield pressed
        return

    def hold(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, usual)

    usual = signal.signal(signal.SIGINT, hold)
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, usual)
