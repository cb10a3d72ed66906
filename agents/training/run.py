"""The training loop: budget, validation, the best checkpoint, and resuming."""

import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from tqdm import tqdm

from agents.loading import batch_policy, network_of, open_sb3, save_weights
from agents.network.frame import Network
from agents.network.planner.net import PlannerNet
from agents.network.storage import kind_of
from agents.training import folder as files
from agents.training.folder import CHECKPOINT, MODEL, WEIGHTS, Sources
from agents.training.learners import Backprop, Forecasting
from agents.training.logs import Logs
from agents.training.recipe import PLANNERS, Recipe
from agents.training.reinforcement import ALGORITHMS, Reinforcement
from agents.training.sets import OneSite, TrainingSet, VariedSites
from agents.training.streams import FORMAT_1_VALIDATION, VALIDATION, stream
from baselines.executor import one_torch_thread
from v2g_gym import InputError
from v2g_gym.files import remove_drafts, replacing

VALIDATIONS, PLANNER_VALIDATIONS, CHECKPOINT_SECONDS = 20, 3, 20
_LEARNERS: dict[str, Any] = {"bptt": Backprop, "forecast": Forecasting}
_ONE_RUN = threading.Lock()  # torch's random state and thread count belong to the process


@dataclass(frozen=True)
class Trained:
    """The outcome of one seed's run.

    Attributes:
        model: the file of its best model.
        gap: that model's, on the validation episodes.
        steps: the environment steps taken, in all sittings.
        seconds: the time spent, likewise.
    """

    model: Path
    gap: float
    steps: int
    seconds: float


def run(
    recipe: Recipe,
    sources: Sources,
    start: Mapping[str, torch.Tensor] | None,
    folder: Path,
    progress: bool,
) -> Trained:
    """Train into `folder`, continuing from its checkpoint if it has one."""
    with _ONE_RUN, one_torch_thread():
        began, saved = time.monotonic(), files.saved_state(recipe, sources, folder)
        network = recipe.network if start is None else kind_of(start)
        if (network, recipe.network) == ("planner", "survival"):
            network = "survival"
        if saved:
            model = _load_checkpoint(recipe, folder)
            network = getattr(network_of(model), "kind", "mlp")
            if "digests" not in saved:
                _check_same_site(model, sources, folder)
        old = saved is not None and saved["format"] == 1
        seed = FORMAT_1_VALIDATION if old else stream(VALIDATION)
        most = max(16, 64 // len(sources)) if network in PLANNERS else 64  # plans take long
        sets: list[TrainingSet] = [
            VariedSites(recipe, name) if source is None else OneSite(recipe, source, seed, most)
            for name, source in sources.items()
        ]
        load = partial(_load_checkpoint, recipe, folder) if saved else None
        learner = _LEARNERS.get(recipe.algo, Reinforcement)(recipe, sets, network, load)
        if saved:
            learner.model.v2g_run["digests"] = files.digests(sources)
        else:
            learner.model.v2g_run = files.new_state(recipe, sources)  # SB3 saves attributes
            if start is not None:
                for net in learner.model.policy.modules():  # TD3 has a target network too
                    if isinstance(net, Network):
                        net.load_state_dict(start, strict=False)
        folder.mkdir(parents=True, exist_ok=True)
        remove_drafts(folder)
        return _loop(recipe, learner, sets, folder, began, progress)


def _load_checkpoint(recipe: Recipe, folder: Path, env: Any = None) -> Any:
    try:
        return open_sb3(folder / CHECKPOINT, ALGORITHMS.get(recipe.algo, PPO), env)
    except InputError:
        raise files.damaged(folder) from None


def _check_same_site(model: Any, sources: Sources, folder: Path) -> None:
    """Without digests, the model's layout is all that is known of its first site."""
    made, (name, source) = model.observation_space.layout, next(iter(sources.items()))
    if source and (made.chargers, made.problem) != (source.shape.chargers, source.shape.problem):
        raise files.changed(name, folder)


def _loop(
    recipe: Recipe, learner: Any, sets: list[TrainingSet], folder: Path, began: float, shown: bool
) -> Trained:
    model, state = learner.model, learner.model.v2g_run
    began, saved_at, rows = began - state["seconds"], time.monotonic(), state["rows"]
    validations = PLANNER_VALIDATIONS if isinstance(network_of(model), PlannerNet) else VALIDATIONS

    def spent() -> float:
        return recipe.progress(model.num_timesteps, time.monotonic() - began)

    def save(name: str) -> None:
        state["seconds"] = time.monotonic() - began
        with replacing(folder / name) as draft:
            model.save(draft)

    def validate(logged: dict[str, float]) -> None:
        gap = float(np.mean([episodes.gap(partial(batch_policy, model)) for episodes in sets]))
        best = all(gap < row["validation_gap"] for row in rows)
        seconds = round(time.monotonic() - began, 1)
        logs.add({"steps": model.num_timesteps, "seconds": seconds, "validation_gap": gap} | logged)
        if not (folder / CHECKPOINT).exists():  # a model without one would block a restart
            save(CHECKPOINT)
        if best or not (folder / MODEL).exists():
            save(MODEL)
            if (net := network_of(model)) is not None:
                save_weights(net, folder / WEIGHTS, recipe.problem, recipe.command())
        save(CHECKPOINT)
        bar.set_postfix_str(f"gap {gap:.1%}, best {min(r['validation_gap'] for r in rows):.1%}")

    title = f"{recipe.algo} seed {recipe.seed}"
    layout = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    with (
        closing(Logs(folder, rows)) as logs,
        tqdm(desc=title, total=1.0, initial=spent(), bar_format=layout, disable=not shown) as bar,
        _held_interrupt() as interrupted,
    ):
        if not rows or not (folder / MODEL).exists():
            validate({})
        done = spent()
        while done < 1:
            logged = learner.advance(done)
            before, done = done, spent()
            if int(done * validations) > int(before * validations):
                validate(logged)
            elif interrupted.is_set() or time.monotonic() - saved_at > CHECKPOINT_SECONDS:
                save(CHECKPOINT)
                saved_at = time.monotonic()
            if interrupted.is_set():
                raise KeyboardInterrupt
            bar.update(done - bar.n)
    gap = min(row["validation_gap"] for row in rows)
    return Trained(folder / MODEL, gap, model.num_timesteps, state["seconds"])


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
