"""What the API reference shows. `tests/test_docstrings.py` holds the same names to a standard."""

import importlib
import inspect
from typing import Any

# Each page of the reference, and its modules.
PAGES = {
    "Environments": (
        "v2g_gym.env",
        "v2g_gym.vector_env",
        "v2g_gym.learn",
        "v2g_gym.cars",
        "v2g_gym.multi_agent",
        "v2g_gym.engine.guard",
    ),
    "Scenarios and sites": ("v2g_gym", "v2g_gym.engine.simulate", "v2g_gym.sites"),
    "Grids": ("v2g_gym.grids",),
    "Readers": ("v2g_gym.data",),
    "Optimum, baselines and evaluation": ("baselines",),
    "Agents": ("agents",),
    "Plots and the report": ("agents.plots", "agents.report"),
}


def exported(module_name: str) -> dict[str, Any]:
    """The functions and classes in a module's `__all__`, or else the public ones it defines."""
    module = importlib.import_module(module_name)
    names = getattr(module, "__all__", None) or [
        name
        for name, value in vars(module).items()
        if name[0] != "_" and getattr(value, "__module__", None) == module_name
    ]
    values = {name: getattr(module, name) for name in names}
    return {k: v for k, v in values.items() if inspect.isclass(v) or inspect.isfunction(v)}
