"""Statistics that normalise observations, frozen for scoring."""

import copy
import pickle
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from v2g_gym import InputError
from v2g_gym.model.traces import layers


@dataclass(frozen=True)
class Statistics:
    """Those of Stable-Baselines3's VecNormalize."""

    running: Any  # a RunningMeanStd
    epsilon: float
    clip: float
    file: Path | None = None

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        score = (observation - self.running.mean) / np.sqrt(self.running.var + self.epsilon)
        return score.clip(-self.clip, self.clip).astype(np.float32)


def frozen(wrapper: Any, file: Path | None = None) -> Statistics | None:
    """The statistics of a VecNormalize, unless it is None or leaves observations alone."""
    if wrapper is None or not wrapper.norm_obs:
        return None
    return Statistics(copy.deepcopy(wrapper.obs_rms), wrapper.epsilon, wrapper.clip_obs, file)


def beside(model_path: Path) -> Statistics | None:
    """The statistics that were saved next to a model, under one of the customary names."""
    folder, stem = model_path.parent, model_path.stem
    names = (
        f"{stem}_vecnormalize.pkl",
        f"{stem}_vec_normalize.pkl",
        re.sub(r"(_\d+_steps)$", r"_vecnormalize\1", stem) + ".pkl",  # CheckpointCallback's
        f"{stem}/vecnormalize.pkl",  # RL Zoo's
        "vecnormalize.pkl",
        "vec_normalize.pkl",
    )
    path = next((folder / name for name in names if (folder / name).is_file()), None)
    try:
        return frozen(pickle.loads(path.read_bytes()), path) if path else None
    except Exception as error:  # unpickling may raise anything
        raise InputError(
            f"{path} is not a file of VecNormalize.save, or is damaged ({error}); save it again"
        ) from None


def normalizers(env: Any) -> list[Any]:
    """The wrappers of `env` that normalise observations by running statistics."""
    fields = ((layer, getattr(layer, "__dict__", {})) for layer in layers(env))
    return [layer for layer, own in fields if "obs_rms" in own and own.get("norm_obs", True)]
