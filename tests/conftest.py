import os

# scikit-learn skips one of its checks unless this is set before SciPy is imported.
os.environ["SCIPY_ARRAY_API"] = "1"

import matplotlib
import numpy as np
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _no_fresh_entropy(monkeypatch):
    """Make calls that pass no seed repeatable, yet different from one another."""
    seeds, default_rng = np.random.SeedSequence(0), np.random.default_rng

    def seeded(seed=None):
        return default_rng(seeds.spawn(1)[0] if seed is None else seed)

    monkeypatch.setattr(np.random, "default_rng", seeded)
    np.random.seed(0)  # noqa: NPY002  (scikit-learn's random_state=None)
