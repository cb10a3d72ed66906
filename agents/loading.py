"""Opening trained agents: the shipped ones, weights files and SB3 models."""

import hashlib
import json
import pickle
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch

from agents.names import NAMED_AGENTS, SHIPPED, UNTRAINED
from agents.network.frame import make_frame
from agents.network.net import ChargerNet, action_unit_kw
from v2g_gym import PROBLEMS, InputError, Layout
from v2g_gym.errors import suggest
from v2g_gym.files import PathLike, replacing
from v2g_gym.layout import ObservationSpace

FORMAT = 1
_WEIGHTS = Path(__file__).parent / "weights"


class NetworkPolicy:
    """A `ChargerNet` for one env. Call it on an observation or a batch, or use `predict`."""

    def __init__(self, net: ChargerNet, layout: Layout) -> None:
        self.net, self.layout, self.observation_space = net, layout, ObservationSpace(layout)

    @torch.inference_mode()
    def __call__(self, observation: np.ndarray) -> np.ndarray:
        rows = torch.tensor(np.atleast_2d(observation), dtype=torch.float32)
        frame = make_frame(self.layout, rows)
        actions = frame.by_charger(self.net(frame).power_kw / action_unit_kw(frame)).numpy()
        return actions if np.ndim(observation) > 1 else actions[0]

    def predict(self, observation: np.ndarray, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        return self(observation), None


class Agent:
    """Trained controllers by problem, not yet tied to an env. `evaluate` takes it as it is."""

    def __init__(self, name: str, by_problem: dict[str, Any]) -> None:
        self.name, self.by_problem = name, by_problem

    @property
    def fingerprint(self) -> str:
        modules = [getattr(trained, "policy", trained) for trained in self.by_problem.values()]
        weights = [weight for module in modules for weight in module.state_dict().values()]
        return hashlib.sha256(b"".join(w.numpy().tobytes() for w in weights)).hexdigest()[:20]

    def trained_for(self, problem: str) -> Any:
        if problem not in self.by_problem:
            (own,) = self.by_problem
            raise InputError(f"{self.name} was trained for {own}, not {problem}; use that problem")
        return self.by_problem[problem]

    def for_env(self, env: Any) -> Any:
        """Something with `predict`, for a Gymnasium env, vector env or `V2GVecEnv`."""
        from baselines.evaluation.study import check_fit

        layout = env.unwrapped.layout
        trained = self.trained_for(layout.problem.kind)
        if isinstance(trained, ChargerNet):
            return NetworkPolicy(trained, layout)
        check_fit(self.name, trained, layout)
        return trained


def load_policy(source: PathLike, env: Any = None) -> Any:
    """Open "agent", "agent_realistic", "untrained", a run's folder, weights or an SB3 model.

    With `env` the result is ready to `predict`; without, it is an `Agent` for `evaluate`. The
    shared network fits any number of chargers. An SB3 model holds pickles: open only those you
    trust. Weights files hold none.
    """
    name = str(source)
    if name in SHIPPED:
        files = {p: _WEIGHTS / f"{SHIPPED[name]}{p}.safetensors" for p in PROBLEMS}
        agent = Agent(name, {problem: load_weights(file)[0] for problem, file in files.items()})
    elif name == UNTRAINED:
        with torch.random.fork_rng():
            torch.manual_seed(0)
            agent = Agent(name, dict.fromkeys(PROBLEMS, ChargerNet()))
    else:
        agent = Agent(name, _load_file(Path(source)))
    return agent if env is None else agent.for_env(env)


def starting_weights(source: PathLike, problem: str) -> dict[str, torch.Tensor]:
    net = load_policy(source).trained_for(problem)
    if not isinstance(net, ChargerNet):
        raise InputError(f"{source} does not hold the charger network; start from one that does")
    return net.state_dict()


def network_of(model: Any) -> ChargerNet | None:
    """The shared network inside an SB3 model, if it has one."""
    net = getattr(getattr(model.policy, "actor", model.policy), "net", None)
    return net if isinstance(net, ChargerNet) else None


def batch_policy(model: Any, layout: Layout) -> Callable[[np.ndarray], np.ndarray]:
    """An SB3 model's actions without noise, as its weights are at the time of each call."""
    if (net := network_of(model)) is not None:
        return NetworkPolicy(net, layout)
    return lambda observation: model.predict(observation, deterministic=True)[0]


def save_weights(net: ChargerNet, path: PathLike, problem: str, command: str) -> None:
    # One key, because safetensors writes several in no fixed order.
    about = json.dumps({"format": FORMAT, "problem": problem, "command": command})
    with replacing(path) as draft:
        draft.write_bytes(safetensors.torch.save(net.state_dict(), {"v2g_gym": about}))


def load_weights(path: PathLike) -> tuple[ChargerNet, dict[str, Any]]:
    """The network, and the `problem` and `command` it was trained with."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            about = json.loads((file.metadata() or {})["v2g_gym"])
        if about["format"] != FORMAT:
            raise InputError(f"{path} has weights format {about['format']}; upgrade v2g-gym")
        weights = safetensors.torch.load_file(path)
        with torch.device("meta"):  # no random start, so the user's torch stream is left alone
            net = ChargerNet(width=weights["head.weight"].shape[1])
        net.load_state_dict(weights, assign=True)
    except (safetensors.SafetensorError, KeyError, RuntimeError):
        raise InputError(f"{path} is not a weights file of v2g train, or is damaged") from None
    return net, about


def _load_file(path: Path) -> dict[str, Any]:
    found = [p for p in (path, path / "model.zip", Path(f"{path}.zip")) if p.is_file()]
    if not found:
        hint = "check the path" if path.suffix or path.exists() else suggest(path, NAMED_AGENTS)
        raise InputError(f"there is no model at {path}; {hint}")
    if found[0].suffix == ".safetensors":
        net, about = load_weights(found[0])
        return {about["problem"]: net}
    model = _load_sb3(found[0])
    layout = getattr(model.observation_space, "layout", None)
    return dict.fromkeys([layout.problem.kind] if layout else PROBLEMS, network_of(model) or model)


def _load_sb3(path: Path) -> Any:
    from stable_baselines3 import PPO, SAC, TD3

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        # A2C's policy is PPO's, and DDPG is a TD3.
        algorithm: Any = SAC if "target_entropy" in data else TD3 if "policy_delay" in data else PPO
        # Only the policy is needed: no large buffer, and no reseeding of the user's generators.
        return algorithm.load(path, device="cpu", custom_objects={"buffer_size": 1, "seed": None})
    except (
        zipfile.BadZipFile,
        pickle.PickleError,
        KeyError,
        ValueError,
        RuntimeError,
        TypeError,
        AssertionError,
        AttributeError,
        ImportError,
    ) as error:
        raise InputError(
            f"{path} cannot be opened as a PPO, A2C, SAC, TD3 or DDPG model of Stable-Baselines3 "
            f"({error}); load it yourself and pass it to baselines.evaluate"
        ) from None
