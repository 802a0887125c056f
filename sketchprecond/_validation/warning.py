"""Warnings that point at the user's own line."""

import inspect
import warnings

# Frames of ours, and of the wrappers that scikit-learn and SciPy put around us.
_LIBRARIES = "sketchprecond", "sklearn", "joblib", "scipy", "functools", "contextlib"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the first caller outside the libraries."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
