"""Choosing ν, and error bars. Scores need only be accurate enough to choose by."""

from .choose import NuChoice, choose_nu
from .penalties import PenaltyChoice, choose_penalties
from .variance import posterior_variance
