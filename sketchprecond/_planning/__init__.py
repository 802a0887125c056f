"""Every choice that is made for speed. Its constants are in `_tuning`."""

from .base import Demand, Pace, Planner, Steps
from .doubling import DoublingPlanner
from .ladder import Ladder, SketchSettings
from .planner import CostPlanner

__all__ = [
    "CostPlanner",
    "Demand",
    "DoublingPlanner",
    "Ladder",
    "Pace",
    "Planner",
    "SketchSettings",
    "Steps",
]
