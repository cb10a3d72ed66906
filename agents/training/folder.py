"""A run's folder: what it holds, and whether this run may go on in it."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from agents.training.recipe import Recipe
from agents.training.validation import play
from v2g_gym import InputError
from v2g_gym.engine.batch import Batch
from v2g_gym.sites.source import Source

FORMAT = 2  # format 1 has no digests, and other validation episodes
MODEL, WEIGHTS, CHECKPOINT = "model.zip", "weights.safetensors", "checkpoint.zip"
Sources = Mapping[str, Source | None]


def new_state(recipe: Recipe, sources: Sources) -> dict[str, Any]:
    """What a checkpoint keeps beside the model."""
    state = {"format": FORMAT, "command": recipe.command(budget=False), "seconds": 0.0}
    return state | {"digests": digests(sources), "rows": []}


def digests(sources: Sources) -> dict[str, str]:
    return {name: source.digest + _probe(source) for name, source in sources.items() if source}


def _probe(source: Source) -> str:
    """A digest knows a user's cost term by its name alone; what it charges tells of any edit."""
    if not source.shape.costs:
        return ""
    rng, batch = np.random.default_rng(0), Batch(16, source=source, threads=1)
    lowest = np.linspace(-2, 1, 16)[:, None] * np.ones(source.shape.chargers)
    return f" {play(batch, (0,), lambda _: rng.uniform(lowest, lowest + 1)).sum():.11e}"


def saved_state(recipe: Recipe, sources: Sources, folder: Path) -> dict[str, Any] | None:
    """What the folder's checkpoint says of its run, which must be this recipe's on these sites."""
    if folder.is_file():
        raise InputError(f"{folder} is a file; give a folder to train into")
    if not (folder / CHECKPOINT).exists():
        if (folder / MODEL).exists():
            raise InputError(f"{folder} holds a model but no checkpoint; train into another folder")
        return None
    try:
        with zipfile.ZipFile(folder / CHECKPOINT) as archive:
            if archive.testzip() is not None:
                raise damaged(folder)
            state = json.loads(archive.read("data"))["v2g_run"]
        version, command = state["format"], state["command"]
    except Exception:  # a damaged archive can raise anything
        raise damaged(folder) from None
    if version not in (1, FORMAT):
        raise InputError(f"{folder / CHECKPOINT} has format {version}; upgrade v2g-gym")
    if command.replace('": ', '" = ') != recipe.command(budget=False):  # tables were JSON once
        raise InputError(
            f"{folder} holds the run `{command}`; repeat that to resume it, "
            "or train into another folder"
        )
    for name, digest in digests(sources).items():
        if state.get("digests", {}).get(name, digest) != digest:
            raise changed(name, folder)
    return dict(state)


def damaged(folder: Path) -> InputError:
    best = folder / WEIGHTS
    keep = f", with --start {best} to keep the best weights so far" if best.exists() else ""
    return InputError(f"{folder / CHECKPOINT} is damaged; train into another folder{keep}")


def changed(name: str, folder: Path) -> InputError:
    return InputError(
        f"{name} changed since the run in {folder} began; undo that to resume it, or train into "
        "another folder"
    )
