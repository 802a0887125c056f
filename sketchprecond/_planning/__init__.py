"""Every choice that is made for speed. Its constants are in `_tuning`."""

from .base import Demand, FixedPlanner, Planner, SketchSettings, StepRate, Steps
from .budget import Budget
from .chooser import Chooser
from .cost_model import CostModel
from .doubling import DoublingPlanner
from .experience import Experience
from .ladder import Ladder
from .planner import CostPlanner
from .standalone import standalone
