"""The restricted likelihood of the penalties, and its maximum."""

from .base import Likelihood, State
from .groups import Groups
from .search import maximise, with_likelihood

__all__ = ["Groups", "Likelihood", "State", "maximise", "with_likelihood"]
