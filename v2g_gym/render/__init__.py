"""Showing a running episode as text, as pixels or in a window."""

from v2g_gym.render.viewer import RENDER_FPS, RENDER_MODES, Viewer

__all__ = ["RENDER_FPS", "RENDER_MODES", "Viewer"]
