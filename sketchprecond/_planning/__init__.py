"""Every choice that is made for speed. Its constants are in `_tuning`."""

from .base import Demand, Planner, SketchSettings, StepRate, Steps
from .cost_model import CostModel
from .doubling import DoublingPlanner
from .ladder import Ladder
from .planner import CostPlanner
from .standalone import standalone

__all__ = [
    "CostModel",
    "CostPlanner",
    "Demand",
    "DoublingPlanner",
    "Ladder",
    "Planner",
    "SketchSettings",
    "StepRate",
    "Steps",
    "standalone",
]
