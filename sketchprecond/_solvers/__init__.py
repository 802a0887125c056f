"""The loop, its step rules and stopping test, and the entry points that use it."""

from .adaptive import adaptive_ihs
from .kernel import kernel_path, kernel_ridge
from .path import ridge_path
from .results import ConvergenceWarning, PathResult, RidgeResult, Status
