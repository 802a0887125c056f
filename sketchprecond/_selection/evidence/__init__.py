"""The restricted likelihood of the penalties, and its maximum."""

from .best import Best, evidence_scores
from .groups import Groups
