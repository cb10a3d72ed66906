"""The forms in which a user may give a site, a scenario or a series."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from v2g_gym.files import PathLike
from v2g_gym.model.scenario import Scenario
from v2g_gym.sites.site import Site

# A site, a built-in site's name, a site file, or the content of such a file.
SiteLike: TypeAlias = Site | PathLike | Mapping[str, Any]
# A scenario, its file, or the content of that file.
ScenarioLike: TypeAlias = Scenario | PathLike | Mapping[str, Any]
# A number, a number for each slot, a table like those of a site file, or a data file.
SeriesLike: TypeAlias = float | Sequence[float] | np.ndarray | Mapping[str, Any] | PathLike
