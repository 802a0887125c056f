"""Random streams that are independent of the user's data.

Our error bounds assume that random vectors are independent of A. But users make test
matrices with `numpy.random.default_rng(0)`, and pass ``rng=0`` as well. A vector drawn
from that same stream would be the first row of A.
"""

import numpy as np

#: An arbitrary key, which sets our streams apart from those of NumPy's plain seeds.
_KEY = 0x5CE7C4ED


def private_rng(seed: int = 0) -> np.random.Generator:
    """Return a repeatable generator whose stream differs from ``default_rng(seed)``."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_KEY,)))


_WORDS = private_rng().bit_generator.random_raw(1 << 14)


def fixed_words(count: int) -> np.ndarray:
    """Return `count` random unsigned 64-bit integers, the same every time."""
    if count <= len(_WORDS):  # a new generator would slow a small call
        return _WORDS[:count].copy()
    return np.asarray(private_rng().bit_generator.random_raw(count))
