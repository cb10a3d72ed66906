"""Our networks by name, and their weights files."""

import hashlib
import json
from collections.abc import Callable, Mapping
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from agents.network.frame import Network
from agents.network.net import ChargerNet
from agents.network.planner.net import PlannerNet, SurvivalNet
from agents.network.trunk import WIDTH
from v2g_gym import InputError
from v2g_gym.errors import check_choice
from v2g_gym.files import PathLike, replacing
from v2g_gym.model.problem import ALL_PROBLEMS

FORMAT = 3  # 1 holds the charger network; 2 adds the planner and a checksum; 3 the survival network
NETWORKS: dict[str, Callable[[int], Network]] = {
    net.kind: net for net in (ChargerNet, PlannerNet, SurvivalNet)
}


def new_network(kind: str, width: int = WIDTH) -> Network:
    return NETWORKS[check_choice(kind, tuple(NETWORKS), "network")](width)


def kind_of(weights: Mapping[str, Tensor]) -> str:
    if "survival.head.bias" in weights:
        return "survival"
    return "planner" if "forecaster.head.bias" in weights else "charger"


def write_weights(net: Network, path: PathLike, about: dict[str, str]) -> None:
    weights = net.state_dict()
    version = FORMAT if isinstance(net, SurvivalNet) else 2  # the oldest that can hold it
    whole = {"format": version, **about, "sha256": _checksum(weights, about["problem"])}
    with replacing(path) as draft:  # one key, because safetensors writes several in no fixed order
        draft.write_bytes(safetensors.torch.save(weights, {"v2g_gym": json.dumps(whole)}))


def read_weights(path: PathLike) -> tuple[Network, dict[str, Any]]:
    damaged = InputError(f"{path} is not a weights file of v2g train, or is damaged; copy it again")
    try:
        with safetensors.safe_open(path, "pt") as file:
            about = json.loads((file.metadata() or {})["v2g_gym"])
        version, weights = about["format"], safetensors.torch.load_file(path)
        if version in (1, 2, FORMAT):
            with torch.device("meta"):  # no random start, so the user's torch stream is left alone
                net = new_network(kind_of(weights), weights["head.weight"].shape[1])
            net.load_state_dict(weights, assign=True)
            whole = about["problem"] in ALL_PROBLEMS and all(
                w.isfinite().all() for w in weights.values()
            )
            if version > 1 or "sha256" in about:
                whole = whole and about["sha256"] == _checksum(weights, about["problem"])
    except (safetensors.SafetensorError, LookupError, RuntimeError, ValueError, TypeError, OSError):
        raise damaged from None
    if version not in (1, 2, FORMAT):
        raise InputError(f"{path} has weights format {version}; upgrade v2g-gym")
    if not whole:
        raise damaged
    return net, about


def _checksum(weights: Mapping[str, Tensor], problem: str) -> str:
    parts = (name.encode() + weights[name].cpu().numpy().tobytes() for name in sorted(weights))
    return hashlib.sha256(problem.encode() + b"".join(parts)).hexdigest()
