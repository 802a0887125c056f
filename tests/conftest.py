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
