"""The baselines by name."""

from typing import Any

from baselines.arrivals import Expectations
from baselines.mpc import MPC
from baselines.policy import Policy, RandomPolicy, RulePolicy
from baselines.rules import RULES
from v2g_gym import InputError
from v2g_gym.errors import check_choice

POLICIES = (*RULES, "random", "mpc", "mpc_expected")


def make_policy(name: str, env: Any) -> Policy:
    """The baseline called `name`, for a single or vector environment."""
    if name == "agent":
        raise InputError('the shipped agent is in the agents package: give load_policy("agent")')
    batch = env.unwrapped.batch
    check_choice(name, POLICIES, "policy")
    if name == "random":
        return RandomPolicy(batch.layout)
    if name == "mpc":
        return MPC(batch.layout)
    if name == "mpc_expected":
        return MPC(batch.layout, Expectations.learn(batch.source.training()))
    return RulePolicy(batch.layout, RULES[name])
