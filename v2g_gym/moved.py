"""Released modules and names that now stand elsewhere. Imports and pickles find them here."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old: new. A name in a module follows a colon, and its module is spelled as it is today.
MOVED = {
    "agents.car_vec_env": "agents.vec_env",
    "baselines.evaluation.entrant": "baselines.evaluation.player",
    "baselines.evaluation.models:Training": "baselines.evaluation.training:Training",
    "baselines.evaluation.player:Entrant": "baselines.evaluation.player:Player",
    "v2g_gym.allocate": "v2g_gym.engine.allocate",
    "v2g_gym.batch": "v2g_gym.engine.batch",
    "v2g_gym.feeder": "v2g_gym.model.feeder",
    "v2g_gym.guard": "v2g_gym.engine.guard",
    "v2g_gym.keywords": "v2g_gym.engine.keywords",
    "v2g_gym.layout": "v2g_gym.model.layout",
    "v2g_gym.learn.posing": "v2g_gym.learn.spaces",
    "v2g_gym.learn.seats": "v2g_gym.learn.stays",
    "v2g_gym.learn.spaces:Posing": "v2g_gym.learn.spaces:ViewSpec",
    "v2g_gym.learn.stays:Seats": "v2g_gym.learn.stays:StayScheduler",
    "v2g_gym.learn.step:Lesson": "v2g_gym.learn.state:ViewState",
    "v2g_gym.learn:Posing": "v2g_gym.learn.spaces:ViewSpec",
    "v2g_gym.overrides": "v2g_gym.sites.overrides",
    "v2g_gym.problem": "v2g_gym.model.problem",
    "v2g_gym.scenario": "v2g_gym.model.scenario",
    "v2g_gym.scenario_sources": "v2g_gym.sites.scenario_sources",
    "v2g_gym.series": "v2g_gym.model.series",
    "v2g_gym.session": "v2g_gym.model.session",
    "v2g_gym.simulate": "v2g_gym.engine.simulate",
    "v2g_gym.sites.chargers": "v2g_gym.sites.windows",
    "v2g_gym.sites.sources": "v2g_gym.sites.site_days",
    "v2g_gym.source": "v2g_gym.sites.source",
    "v2g_gym.threads": "v2g_gym.engine.threads",
}


def keep_old_names(module_name: str) -> None:
    """Let a module answer to those of its old attributes and submodules that `MOVED` lists."""

    def find(name: str) -> Any:
        if f"{module_name}.{name}" in MOVED:
            return importlib.import_module(f"{module_name}.{name}")
        if new := MOVED.get(f"{module_name}:{name}"):
            home, _, new_name = new.partition(":")
            return getattr(importlib.import_module(home), new_name)
        raise AttributeError(f"module {module_name!r} has no attribute {name!r}")

    vars(sys.modules[module_name])["__getattr__"] = find


class _OldPaths(MetaPathFinder, Loader):
    """Imports an old path as the very module at the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


sys.meta_path.append(_OldPaths())
