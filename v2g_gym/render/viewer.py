"""Records what an environment needs in order to render an episode."""

from typing import Any

import numpy as np

from v2g_gym.engine.batch import Batch, Step
from v2g_gym.errors import check_choice
from v2g_gym.render.snapshot import Snapshot
from v2g_gym.render.text import as_text

RENDER_MODES = ("rgb_array", "human", "ansi")
RENDER_FPS = 8


class Viewer:
    """Remembers the powers that a batch applied, and renders any of its environments.

    Args:
        batch: the environments to show.
        mode: the `render_mode`.
        modes: the modes that the owning environment offers.

    Raises:
        InputError: if `mode` is not among `modes`.
    """

    def __init__(self, batch: Batch, mode: str, modes: tuple[str, ...] = RENDER_MODES) -> None:
        self.batch, self.mode = batch, check_choice(mode, modes, "render_mode")
        self._total_kw = np.zeros((batch.envs, 0))
        self._power_kw = np.zeros((batch.envs, batch.layout.chargers))
        self._canvas: Any = None

    def record(self, step: Step) -> None:
        """Call after each step, before any environment is reset."""
        batch = self.batch
        if self._total_kw.shape[1] != batch.slots:
            self._total_kw = np.zeros((batch.envs, batch.slots))
        last_slot = batch.state.episodes["slot"] - 1
        self._total_kw[np.arange(batch.envs), last_slot] = step.power_kw.sum(axis=1)
        self._power_kw = step.power_kw.copy()

    def snapshot(self, env: int) -> Snapshot:
        batch, scenario = self.batch, self.batch.scenario(env)
        slot, cars = batch.state.episodes["slot"][env], batch.cars()[env]
        capacity_kwh = np.where(cars["capacity_kwh"] > 0, cars["capacity_kwh"], np.nan)
        return Snapshot(
            scenario,
            total_kw=self._total_kw[env, :slot],
            power_kw=self._power_kw[env] * (slot > 0),
            soc=batch.state.energy_kwh[env] / capacity_kwh,
            target_soc=cars["target_kwh"] / capacity_kwh,
        )

    def render(self, env: int = 0) -> Any:
        if self.mode == "ansi":
            return as_text(self.snapshot(env))
        if self._canvas is None:
            from v2g_gym.render.canvas import Canvas  # Matplotlib is slow to import

            self._canvas = Canvas(window=self.mode == "human", fps=RENDER_FPS)
        return self._canvas.draw(self.snapshot(env))

    def close(self) -> None:
        if self._canvas is not None:
            self._canvas.close()
        self._canvas = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_canvas": None}
