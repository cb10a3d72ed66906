"""Vehicle-to-grid charging for Gymnasium. Importing it registers `V2G-v0` and `V2GLearn`."""

import gymnasium

from v2g_gym import moved
from v2g_gym.errors import InputError
from v2g_gym.model.costs import CarCost, SiteCost
from v2g_gym.model.feeder import Feeder
from v2g_gym.model.grid import GridLimit, save_grid
from v2g_gym.model.layout import Layout
from v2g_gym.model.problem import ALL_PROBLEMS, PROBLEMS, Problem
from v2g_gym.model.scenario import Scenario
from v2g_gym.model.session import Session
from v2g_gym.model.shipped_costs import shipped_cost
from v2g_gym.model.view import View

__all__ = [
    "ALL_PROBLEMS",
    "PROBLEMS",
    "CarCost",
    "Feeder",
    "GridLimit",
    "InputError",
    "Layout",
    "Problem",
    "Scenario",
    "Session",
    "SiteCost",
    "View",
    "save_grid",
    "shipped_cost",
]
__version__ = "0.3.0"

moved.keep_old_names(__name__)

gymnasium.register(
    "V2G-v0",
    entry_point="v2g_gym.env:V2GEnv",
    vector_entry_point="v2g_gym.vector_env:V2GVectorEnv",
)
for _version in (0, 1):
    gymnasium.register(
        f"V2GLearn-v{_version}",
        entry_point="v2g_gym.learn:V2GLearnEnv",
        vector_entry_point="v2g_gym.learn:V2GLearnVectorEnv",
        kwargs={"version": 1} if _version else {},
    )
