"""Checks of arguments. Each error names the argument and the fault."""

from .arguments import (
    check_count,
    check_flag,
    check_non_negative,
    check_number,
    check_option,
    check_rng,
    check_vectors,
    check_weights,
)
from .arrays import (
    check_shape,
    float_type,
    is_pandas,
    real_array,
    require_finite,
    require_real,
)

__all__ = [
    "check_count",
    "check_flag",
    "check_non_negative",
    "check_number",
    "check_option",
    "check_rng",
    "check_shape",
    "check_vectors",
    "check_weights",
    "float_type",
    "is_pandas",
    "real_array",
    "require_finite",
    "require_real",
]
