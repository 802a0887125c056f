"""Judging a preconditioner with no solve to go by, from steps on a random problem."""

from itertools import islice

import numpy as np

from .. import _tuning as tuning
from .._preconditioners import probe
from .._preconditioners.factorizations import Factorization
from .base import probe_gain
from .ladder import Ladder


def trial_steps(ladder: Ladder, stand_in: Factorization | None = None) -> float:
    """Predict the steps of CG with a stand-in for H: by default, the diagonal."""
    scaled, penalty, seen = ladder.scaled, ladder.penalty, [0.0]
    stand_in = stand_in or ladder.diagonal().factorization
    t = ladder.settings.rng.standard_normal((1, scaled.matrix.shape[1]))
    descent = probe.by_descent(scaled, penalty, stand_in, t, scaled.rank_rule.tolerance)
    with np.errstate(all="ignore"):
        seen += islice(descent, tuning.STANDALONE_TRIAL_STEPS)
    if len(seen) <= tuning.STANDALONE_TRIAL_STEPS:
        return 2.0 * len(seen)
    return tuning.PROBE_GAP / probe_gain(seen)
