"""Pictures of schedules, results and training. Each function returns a Matplotlib figure."""

from agents.plots.curves import plot_learning_curves
from agents.plots.figure import save_figure
from agents.plots.results import plot_gaps, plot_terms
from agents.plots.schedules import plot_day, plot_schedule, plot_solution

__all__ = [
    "plot_day",
    "plot_gaps",
    "plot_learning_curves",
    "plot_schedule",
    "plot_solution",
    "plot_terms",
    "save_figure",
]
