"""Choosing ν, and error bars. Scores need only be accurate enough to choose by."""

from .choose import NuChoice, choose_nu
from .variance import posterior_variance

__all__ = ["NuChoice", "choose_nu", "posterior_variance"]
