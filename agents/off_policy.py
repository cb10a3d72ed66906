"""The shared network as policies for SAC and TD3."""

from typing import Any

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BaseModel, BasePolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from agents.network.features import prepared
from agents.network.frame import Frame, make_frame
from agents.network.net import ValueNet
from agents.network.storage import new_network
from agents.policy import CensoredNormal, layout_of
from v2g_gym import InputError


class Actor(BasePolicy):
    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        stochastic: bool,
        network: str = "charger",
    ) -> None:
        super().__init__(observation_space, action_space, squash_output=True)
        self.layout, self.stochastic = layout_of(observation_space), stochastic
        if self.layout.action_units != "fraction":
            raise InputError("SAC and TD3 scale actions themselves; leave action_units as it is")
        self.net, self.log_std = new_network(network), nn.Parameter(torch.tensor([-2.0]))

    def _choice(self, obs: Tensor) -> CensoredNormal:
        frame = make_frame(self.layout, obs.float())
        return CensoredNormal.around(frame, self.net(frame), self.log_std)

    def forward(self, obs: Tensor, deterministic: bool = False) -> Tensor:
        return self._choice(obs).get_actions(deterministic or not self.stochastic)

    def action_log_prob(self, obs: Tensor) -> tuple[Tensor, Tensor]:
        """SAC needs the log-probability only in expectation, which is minus the entropy."""
        choice = self._choice(obs)
        return choice.get_actions(), -choice.entropy()

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation, deterministic)


class Critic(BaseModel):
    """Two Q networks. They see the actions of plugged-in cars only."""

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        self.layout = layout_of(observation_space)
        self.q_networks = nn.ModuleList([ValueNet(action=True), ValueNet(action=True)])

    def _inputs(self, obs: Tensor, actions: Tensor) -> tuple[Frame, Tensor]:
        frame = prepared(make_frame(self.layout, obs.float()))
        return frame, frame.by_car(actions) * frame.cars.full_power_kw

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, ...]:
        inputs = self._inputs(obs, actions)
        return tuple(network(*inputs) for network in self.q_networks)

    def q1_forward(self, obs: Tensor, actions: Tensor) -> Tensor:
        return self.q_networks[0](*self._inputs(obs, actions))


class _WithOurNetworks:
    network = "charger"
    observation_space: Any
    action_space: Any
    device: Any

    def make_actor(self, features_extractor: Any = None) -> Any:
        spaces = self.observation_space, self.action_space
        return Actor(*spaces, isinstance(self, SACPolicy), self.network).to(self.device)

    def make_critic(self, features_extractor: Any = None) -> Any:
        return Critic(self.observation_space, self.action_space).to(self.device)


class ChargerSACPolicy(_WithOurNetworks, SACPolicy):
    """Use as `SAC(ChargerSACPolicy, env, ent_coef=...)`, on V2G-v0 with actions as fractions.

    Fix `ent_coef`: the entropy varies with the number of cars, so no single target suits it.
    The arguments are SB3's.
    """


class ChargerTD3Policy(_WithOurNetworks, TD3Policy):
    """Use as `TD3(ChargerTD3Policy, env, action_noise=...)`; otherwise as `ChargerSACPolicy`."""


class PlannerSACPolicy(ChargerSACPolicy):
    network = "planner"


class PlannerTD3Policy(ChargerTD3Policy):
    network = "planner"


class SurvivalSACPolicy(ChargerSACPolicy):
    network = "survival"


class SurvivalTD3Policy(ChargerTD3Policy):
    network = "survival"


# By algorithm and network. Their arguments are SB3's, so each network takes a class.
OFF_POLICY = {
    (algo, policy.network): policy
    for algo, base in (("sac", ChargerSACPolicy), ("td3", ChargerTD3Policy))
    for policy in (base, *base.__subclasses__())
}
