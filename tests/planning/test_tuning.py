"""A wrong tuned constant may cost time or a warning, but never a false certificate."""

import sys
import warnings

import numpy as np
import pytest

from sketchprecond import ConvergenceWarning, _tuning, adaptive_ihs
from tests.helpers import STORAGES, decaying_problem, true_error


def detune(monkeypatch, rng):
    """Multiply each constant by up to 30 or 1/30, wherever it was imported."""
    modules = [m for name, m in sys.modules.items() if name.startswith("sketchprecond")]
    for name, value in list(vars(_tuning).items()):
        if name.isupper() and np.isscalar(value):
            wrong = value * 30 ** rng.uniform(-1, 1)
            wrong = max(round(wrong), 2) if isinstance(value, int) else wrong
            wrong = min(wrong, 0.99) if value < 1 else wrong
            for module in modules:
                if getattr(module, name, None) is value:
                    monkeypatch.setattr(module, name, wrong)


@pytest.mark.parametrize("seed", range(60))
def test_certificates_hold_under_wrong_constants(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    A, b = decaying_problem(900, 90, rng.choice([0.7, 0.9]), wide=seed % 4 == 0)
    nu, storage = rng.choice([1, 1e-2, 1e-5]), rng.choice(list(STORAGES))
    detune(monkeypatch, rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        options = {"sketch": rng.choice(["auto", "sparse_sign"]).item(), "rng": seed}
        result = adaptive_ihs(STORAGES[storage](A), b, nu, maxiter=300, **options)
    assert true_error(A, b, nu, result.x) <= max(result.error_estimate, 1e-11)
