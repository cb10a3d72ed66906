"""Opening trained agents: the shipped ones, weights files and SB3 models."""

import hashlib
import json
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import Space

from agents.names import NAMED_AGENTS, SHIPPED, UNTRAINED
from agents.network.frame import Network, make_frame
from agents.network.net import ChargerNet
from agents.network.planner.net import PlannerNet
from agents.network.storage import read_weights, write_weights
from agents.runs import seed_folders
from baselines.agent_rl import AGENT_RL, AgentRL
from baselines.envs import AnyEnv, layout_of
from baselines.evaluation.models import Adapted, Member, ready
from baselines.evaluation.training import Training, training_of
from baselines.executor import one_torch_thread
from baselines.policy import PolicyLike
from v2g_gym import InputError, Layout
from v2g_gym.errors import suggest
from v2g_gym.files import PathLike
from v2g_gym.model.layout import ObservationSpace
from v2g_gym.model.problem import ALL_PROBLEMS
from v2g_gym.model.traces import single_spaces

_WEIGHTS = Path(__file__).parent / "weights"


class NetworkPolicy:
    """One of our networks for one env. Call it on an observation or a batch, or use `predict`.

    Args:
        net: the charger or the planner network.
        layout: that of the env.
        problem: the only one it may play, if it was trained for one.
    """

    batched = True  # it keeps nothing between calls

    def __init__(self, net: Network, layout: Layout, problem: str | None = None) -> None:
        self.net, self.layout, self.observation_space = net, layout, ObservationSpace(layout)
        self.problem = problem

    def network(self) -> Network:
        """The network for the problem that the env is playing."""
        if self.problem not in (None, playing := self.layout.playing.kind):
            raise InputError(
                f"this network was trained for {self.problem}, but the replayed scenario poses "
                f"{playing}; give scenario.with_problem({self.problem!r})"
            )
        return self.net

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        with torch.inference_mode(), one_torch_thread():
            rows = torch.tensor(np.atleast_2d(observation), dtype=torch.float32)
            frame = make_frame(self.layout, rows)
            power_kw = self.network()(frame).power_kw
            actions = frame.by_charger(power_kw / frame.action_unit_kw()).numpy()
        return actions if np.ndim(observation) > 1 else actions[0]

    def predict(self, observation: np.ndarray, *_: Any, **__: Any) -> tuple[np.ndarray, None]:
        """The action and no state, as a Stable-Baselines3 model gives them."""
        return self(observation), None


class _AgentPolicy(NetworkPolicy):
    """It changes network when a replayed scenario poses another problem."""

    def __init__(self, nets: dict[str, Network], layout: Layout) -> None:
        super().__init__(nets[layout.problem.kind], layout, layout.problem.kind)
        self.nets = nets

    def network(self) -> Network:
        return self.nets.get(self.layout.playing.kind) or super().network()


class Agent:
    """Trained controllers by problem, not yet tied to an env. `evaluate` takes it as it is.

    Args:
        name: what messages call it.
        by_problem: one of our networks, or an SB3 model, for each problem that it plays.
        trained_on: what a model's file tells of its training.
    """

    trained_on = None  # for pickles from before the argument

    def __init__(
        self, name: str, by_problem: dict[str, Any], trained_on: Training | None = None
    ) -> None:
        self.name, self.by_problem, self.trained_on = name, by_problem, trained_on

    @property
    def fingerprint(self) -> str:
        """A hash of its weights."""
        modules = [getattr(trained, "policy", trained) for trained in self.by_problem.values()]
        weights = [weight for module in modules for weight in module.state_dict().values()]
        return hashlib.sha256(b"".join(w.numpy().tobytes() for w in weights)).hexdigest()[:20]

    def trained_for(self, problem: str) -> Any:
        """The network or model for `problem`. Raises InputError if there is none."""
        if problem not in self.by_problem:
            own = " and ".join(self.by_problem)
            raise InputError(f"{self.name} was trained for {own}, not {problem}; use that problem")
        return self.by_problem[problem]

    def for_env(self, env: Any) -> Any:
        """Something with `predict`, for any single or vector env of ours."""
        layout = layout_of(env)
        trained = self.trained_for(layout.problem.kind)
        if not isinstance(trained, Network):
            return ready(self.name, trained, env)
        space = single_spaces(env)[0]
        if isinstance(space, Space) and (not hasattr(space, "layout") or hasattr(space, "view")):
            raise InputError(
                f"{self.name} reads V2G-v0's own observations; give that env, without a learning "
                "view or wrappers that change them"
            )
        return _AgentPolicy(self.by_problem, layout)


def load_policy(source: PathLike, env: AnyEnv = None) -> PolicyLike | list[PolicyLike]:
    """Open a trained agent.

    An SB3 model holds pickles: open only those you trust. Weights files hold none.

    Args:
        source: "agent", "agent_realistic", "agent_rl", "untrained", a run's folder, a weights
            file, or a PPO, A2C, SAC, TD3, DDPG or DQN model saved by Stable-Baselines3.
        env: a single or vector env to act in. Our networks fit any number of chargers.

    Returns:
        With `env`, something with SB3's `predict`. Without, a policy for `evaluate`; for
        a folder with several seeds, a list of them, which `evaluate` pools.

    Raises:
        InputError: the source is missing or damaged, or was trained for another problem or env.
    """
    name = str(source)
    if name == AGENT_RL:
        return name if env is None else ready(name, AgentRL(layout_of(env)), env)
    if name not in NAMED_AGENTS and (seeds := seed_folders(source)) != [Path(source)]:
        if env is not None:
            raise InputError(f"{source} holds several seeds; name one, such as {seeds[0]}")
        return [_load_file(seed) for seed in seeds]
    if name in SHIPPED:
        files = {p: _WEIGHTS / f"{SHIPPED[name]}{p}.safetensors" for p in ALL_PROBLEMS}
        agent = Agent(name, {problem: load_weights(file)[0] for problem, file in files.items()})
    elif name == UNTRAINED:
        with torch.random.fork_rng():
            torch.manual_seed(0)
            agent = Agent(name, dict.fromkeys(ALL_PROBLEMS, ChargerNet()))
    else:
        agent = _load_file(Path(source))
    return agent if env is None else agent.for_env(env)


def starting_weights(source: PathLike, problem: str) -> dict[str, torch.Tensor]:
    """The weights of `source` for `problem`. A planner's serve as a start for any problem."""
    if not isinstance(agent := load_policy(source), Agent):
        raise InputError(f"{source} is not one trained network of ours; name one, or one seed")
    net = agent.by_problem.get(problem) or next(iter(agent.by_problem.values()))
    if not isinstance(net, PlannerNet):
        net = agent.trained_for(problem)
    if not isinstance(net, Network):
        raise InputError(f"{source} holds none of our networks; start from one that does")
    return net.state_dict()


def network_of(model: Any) -> Network | None:
    """Our network inside an SB3 model, if it has one."""
    net = getattr(getattr(model.policy, "actor", model.policy), "net", None)
    return net if isinstance(net, Network) else None


def batch_policy(model: Any, layout: Layout) -> Callable[[np.ndarray], np.ndarray]:
    """An SB3 model's actions without noise, as its weights are at the time of each call."""
    if (net := network_of(model)) is not None:
        return NetworkPolicy(net, layout)
    view = getattr(model.observation_space, "view", None)
    per_car = view is not None and view.control == "car"
    split = partial(view.by_car, chargers=layout.chargers) if view and per_car else None
    adapted = Adapted([Member("model", model, None)], split)
    return lambda observation: adapted.predict(observation, deterministic=True)[0]


def save_weights(net: Network, path: PathLike, problem: str, command: str) -> None:
    """Write a network, with the `problem` and `command` it was trained with and a checksum."""
    write_weights(net, path, {"problem": problem, "command": command})


def load_weights(path: PathLike) -> tuple[Network, dict[str, Any]]:
    """The network, and the `problem` and `command` it was trained with."""
    return read_weights(path)


def open_sb3(path: Path, algorithm: Any = None, env: Any = None, **keywords: Any) -> Any:
    """A saved model of Stable-Baselines3; by default its file tells the algorithm."""
    from stable_baselines3 import DQN, PPO, SAC, TD3

    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        # A2C's policy is PPO's, and DDPG is a TD3.
        marks = {"target_entropy": SAC, "policy_delay": TD3, "exploration_fraction": DQN}
        algorithm = algorithm or next((marks[mark] for mark in marks if mark in data), PPO)
        return algorithm.load(path, env, device="cpu", **keywords)
    except Exception as error:  # a damaged archive or pickle can raise anything
        raise InputError(
            f"{path} cannot be opened as a PPO, A2C, SAC, TD3, DDPG or DQN model of "
            f"Stable-Baselines3 ({error}); load it yourself and pass it to baselines.evaluate"
        ) from None


def _load_file(path: Path) -> Agent:
    found = [p for p in (path, path / "model.zip", Path(f"{path}.zip")) if p.is_file()]
    if not found:
        hint = "check the path" if path.suffix or path.exists() else suggest(path, NAMED_AGENTS)
        raise InputError(f"there is no model at {path}; {hint}")
    if found[0].suffix == ".safetensors":
        net, about = load_weights(found[0])
        return Agent(str(path), {about["problem"]: net})
    # Only the policy is needed: no large buffer, and no reseeding of the user's generators.
    model = open_sb3(found[0], custom_objects={"buffer_size": 1, "seed": None})
    model.loaded_from = found[0]  # VecNormalize's statistics may lie beside it
    training = training_of(str(path), model)
    layout, trained = training.layout, (training.is_plain(model) and network_of(model)) or model
    one_problem = layout and not training.fits_any_task
    problems = [layout.problem.kind] if layout and one_problem else ALL_PROBLEMS
    return Agent(str(path), dict.fromkeys(problems, trained), training)
