"""The baselines by name."""

from baselines.agent_rl import AGENT_RL
from baselines.arrivals import Expectations
from baselines.drivers import SurvivalMPC
from baselines.envs import AnyEnv, batch_of, own_space
from baselines.mpc import MPC
from baselines.policy import Policy, RandomPolicy, RulePolicy
from baselines.rules import RULES
from v2g_gym import InputError
from v2g_gym.errors import check_choice

POLICIES = (*RULES, "random", "mpc", "mpc_expected", "mpc_survival")
LEARNING = ("mpc_expected", "mpc_survival")  # these need a training split


def make_policy(name: str, env: AnyEnv) -> Policy:
    """The baseline called `name`, ready to call on the observations of `env`.

    Args:
        name: one of `POLICIES`.
        env: V2G-v0, single or vectorised by Gymnasium or Stable-Baselines3.

    Raises:
        InputError: the name is unknown, or `env` is not V2G-v0.
    """
    if name == "agent":
        raise InputError('the shipped agent is in the agents package: give load_policy("agent")')
    if name == AGENT_RL:
        raise InputError(
            "agent_rl reads a learning view; give its name to evaluate or plan, or use "
            'agents.load_policy("agent_rl", gym.make("V2GLearn-v1", control="charger")). '
            "For the bill, leave control out"
        )
    batch = batch_of(env)
    if getattr(own_space(env), "posing", None) is not None:
        raise InputError('the baselines read the observations of "V2G-v0"; give that env')
    check_choice(name, POLICIES, "policy")
    if name == "random":
        return RandomPolicy(batch.layout)
    if name == "mpc":
        return MPC(batch.layout, source=batch.source)
    if name == "mpc_expected":
        training = batch.source.training()
        return MPC(batch.layout, Expectations.learn(training), source=training)
    if name == "mpc_survival":
        return SurvivalMPC(batch.layout, batch.source.training())
    return RulePolicy(batch.layout, RULES[name])
