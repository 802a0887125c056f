"""The one way in which a test forces a route: by tuned constants.

They decide what is fast, and never what is right, so any values are fair.
"""

import sys

from sketchprecond import _tuning

ROUTES = {
    "sampled evidence": {"SMALL_COST": 0, "EVIDENCE_SOLVES": 0},
}


def set_constants(monkeypatch, constants):
    """Change tuned constants, wherever they were imported."""
    modules = [m for name, m in sys.modules.items() if name.startswith("sketchprecond")]
    for name, value in constants.items():
        old = getattr(_tuning, name)
        for module in modules:
            if getattr(module, name, None) is old:
                monkeypatch.setattr(module, name, value)
