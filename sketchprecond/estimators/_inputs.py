"""Checks that must come before scikit-learn's, which drop masks and trust indices."""

from typing import Any

import numpy as np
from sklearn.utils import check_array, check_random_state
from sklearn.utils.class_weight import compute_class_weight

from .._types import Array
from .._validation import (
    check_non_negative,
    check_sparse,
    check_weights,
    in_memory,
    is_sparse,
    require_numeric_columns,
    require_unmasked,
)


def screened(X: Any) -> Any:
    """Return samples that scikit-learn can safely convert."""
    require_unmasked(X, "X")
    require_numeric_columns(X, "X")
    is_usable = (
        is_sparse(X) and X.ndim == 2 and 0 not in X.shape and X.dtype.kind != "c"
    )
    return check_sparse(X, "X") if is_usable else X


def check_sample_weight(sample_weight: Any, n: int) -> Array | None:
    """Return one weight for each sample, or None."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    require_numeric_columns(sample_weight, "sample_weight")
    array = check_array(
        in_memory(sample_weight, "sample_weight"),
        ensure_2d=False,
        dtype=np.float64,
        input_name="sample_weight",
    )
    weights = check_weights(array, n, "sample_weight")
    if not weights.any():
        raise ValueError("Sample weights must contain at least one non-zero number.")
    return weights


def class_weights(
    class_weight: Any, classes: Array, y: Array, weights: Array | None
) -> Array:
    """Return the weight of each class."""
    with np.errstate(divide="ignore"):
        found = compute_class_weight(
            class_weight, classes=classes, y=y, sample_weight=weights
        )
    if class_weight == "balanced" and np.isinf(found).any():
        raise ValueError(
            f"class_weight='balanced' is undefined: sample_weight gives the class "
            f"{classes[np.isinf(found)][0]} a total weight of zero. Drop its samples."
        )
    return check_non_negative(found, "class_weight")


def generator(random_state: Any) -> np.random.Generator:
    """Return a generator for any of scikit-learn's seeds, or for a generator."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
