"""Adapters for each kind of matrix. No other layer knows what kind it has."""

from .base import Matrix
from .centring import centre
from .checked import Checked
from .convert import as_matrix
from .dense import Dense
from .normalised import Normalised, RankRule
from .views import Scaled
