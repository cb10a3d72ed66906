"""Learners, reports and the `v2g` command. Each name loads torch only when it is first used."""

import importlib
from typing import TYPE_CHECKING, Any

from v2g_gym.errors import require_extra

if TYPE_CHECKING:
    # ruff: noqa: F401
    from agents.loading import load_policy
    from agents.off_policy import ChargerSACPolicy, ChargerTD3Policy
    from agents.policy import ChargerPolicy
    from agents.training.recipe import Recipe
    from agents.training.seeds import train
    from agents.vec_env import CarVecEnv, LearnVecEnv, V2GVecEnv

_MODULES = {
    **dict.fromkeys(("CarVecEnv", "LearnVecEnv", "V2GVecEnv"), "vec_env"),
    **dict.fromkeys(("ChargerSACPolicy", "ChargerTD3Policy"), "off_policy"),
    "ChargerPolicy": "policy",
    "Recipe": "training.recipe",
    "load_policy": "loading",
    "train": "training.seeds",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'agents' has no attribute {name!r}")
    require_extra("agents", "torch", "stable_baselines3", "safetensors", "tensorboard")
    return getattr(importlib.import_module(f"agents.{_MODULES[name]}"), name)
