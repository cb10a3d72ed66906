"""`ChargerPolicy`: the shared network as an actor-critic policy for PPO and A2C."""

from typing import Any, NamedTuple

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.special import log_ndtr

from agents.network.features import prepared
from agents.network.frame import Decision, Frame, make_frame
from agents.network.net import ValueNet
from agents.network.projection import total_by
from agents.network.storage import new_network
from agents.network.trunk import WIDTH
from v2g_gym import InputError, Layout

_AT_BOUND_KW = 1e-4


def layout_of(space: spaces.Space) -> Layout:
    layout = getattr(space, "layout", None)
    if layout is None or hasattr(space, "posing"):
        raise InputError(
            "this policy reads V2G-v0's own observations; train it there, without wrappers"
            " that change them"
        )
    return layout


class CensoredNormal(NamedTuple):
    """For each car, a normal power that is moved to its floor or ceiling when it falls outside.

    So exploring never misses a deadline, and a car with no choice adds nothing to the gradient.
    """

    frame: Frame
    mean_kw: Tensor
    std_kw: Tensor
    floor_kw: Tensor
    high_kw: Tensor

    @classmethod
    def around(cls, frame: Frame, decision: Decision, log_std: Tensor) -> "CensoredNormal":
        power_kw, wish_kw, floor_kw, high_kw = decision
        # A wish beyond a bound stays beyond it, so that the gradient can still bring it back.
        nearest_kw = wish_kw.clamp(floor_kw, high_kw)
        mean_kw = wish_kw.where(nearest_kw == power_kw, power_kw)
        return cls(frame, mean_kw, log_std.exp() * frame.cars.full_power_kw, floor_kw, high_kw)

    def get_actions(self, deterministic: bool = False) -> Tensor:
        noise = 0.0 if deterministic else torch.randn_like(self.mean_kw)
        power_kw = (self.mean_kw + noise * self.std_kw).clamp(self.floor_kw, self.high_kw)
        return self.frame.by_charger(power_kw / self.frame.action_unit_kw())

    def log_prob(self, actions: Tensor) -> Tensor:
        power_kw = self.frame.by_car(actions) * self.frame.action_unit_kw()
        score = (power_kw - self.mean_kw) / self.std_kw
        inside = -0.5 * score**2 - (self.std_kw * (2 * torch.pi) ** 0.5).log()
        at_floor = power_kw <= self.floor_kw + _AT_BOUND_KW
        at_high = power_kw >= self.high_kw - _AT_BOUND_KW
        tail = log_ndtr(score.where(at_floor, -score))
        return self._sum_over_cars(tail.where(at_floor | at_high, inside) * ~(at_floor & at_high))

    def entropy(self) -> Tensor:
        """That of the normal before it is censored."""
        return self._sum_over_cars((self.std_kw * (2 * torch.pi * torch.e) ** 0.5).log())

    def _sum_over_cars(self, values: Tensor) -> Tensor:
        return total_by(values, self.frame.cars.site, len(self.frame.counts))


class ChargerPolicy(ActorCriticPolicy):
    """Use as `PPO(ChargerPolicy, env)`.

    All chargers share one network, so reordering them reorders the actions, vacant ones do not
    enter the loss, and the weights fit any number of chargers (see `agents.load_policy`).

    Args:
        observation_space, action_space, lr_schedule, keywords: SB3 gives these.
        width: of the hidden layers. Give this and the next two in `policy_kwargs`.
        log_std_init: the logarithm of the exploration noise, as a share of full power.
        network: "charger", which starts at the steady rate, or the shipped "planner" or "survival".

    Raises:
        InputError: the env is not plain V2G-v0, or `use_sde` is set.
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        lr_schedule: Schedule,
        width: int = WIDTH,
        log_std_init: float = -2.0,
        network: str = "charger",
        **keywords: Any,
    ) -> None:
        if keywords.get("use_sde"):
            raise InputError("ChargerPolicy has its own exploration; set use_sde=False")
        self.layout, self.width, self.network = layout_of(observation_space), width, network
        super().__init__(
            observation_space, action_space, lr_schedule, log_std_init=log_std_init, **keywords
        )

    def _build(self, lr_schedule: Schedule) -> None:
        self.net, self.critic = new_network(self.network, self.width), ValueNet(self.width)
        self.log_std = nn.Parameter(torch.tensor([self.log_std_init]))
        settings = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **settings)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"width": self.width, "network": self.network}
        return super()._get_constructor_parameters() | own

    def get_distribution(self, obs: Any) -> Any:
        frame = prepared(make_frame(self.layout, obs.float()))
        return CensoredNormal.around(frame, self.net(frame), self.log_std)

    def forward(self, obs: Tensor, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        choice = self.get_distribution(obs)
        actions = choice.get_actions(deterministic)
        return actions, self.critic(choice.frame), choice.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        choice = self.get_distribution(obs)
        return self.critic(choice.frame), choice.log_prob(actions), choice.entropy()

    def predict_values(self, obs: Any) -> Tensor:
        return self.critic(make_frame(self.layout, obs.float()))
