"""The one way in which a test forces a route: by tuned constants.

They decide what is fast, and never what is right, so any values are fair.
"""

import re
import sys
from importlib import import_module
from pathlib import Path

import numpy as np

from sketchprecond._backend.matrices.convert import as_matrix
from sketchprecond._backend.matrices.normalised import Normalised
from sketchprecond._hessian import GramHessian
from sketchprecond._plan import tuning
from sketchprecond._plan.workspace import Settings, Workspace
from sketchprecond._problem.penalty import Penalty


def _tuned_constants():
    """Map the name of each tuned constant to the module that defines it."""
    homes = {name: tuning for name in vars(tuning) if name.isupper()}
    package = Path(tuning.__file__).parents[1]
    for path in sorted(package.rglob("*.py")):
        text = path.read_text(encoding="utf-8")
        for block in re.findall(r"^# Tuned for speed.*\n((?:.+\n)+)", text, re.M):
            parts = path.relative_to(package.parent).with_suffix("").parts
            for names in re.findall(r"^([A-Z_, ]+) = ", block, re.M):
                assert not homes.keys() & names.split(", "), f"{names} is defined twice"
                homes |= dict.fromkeys(
                    names.split(", "), import_module(".".join(parts))
                )
    return homes


TUNED = _tuned_constants()

# Under these, incomplete Cholesky and multigrid cost nothing, and their rivals much.
_NODAL = {
    **dict.fromkeys(["CHOLESKY", "ORDERED_UNKNOWN", "ELIMINATED_ENTRY"], 1e12),
    **dict.fromkeys(["DIRECT_STEPS", "FEW_STEPS", "FEWEST_STEPS"], 0),
    **dict.fromkeys(["SPARSE_OVERHEAD", "HIERARCHY_OVERHEAD", "LEAST_PLAIN_STEPS"], 0),
    **dict.fromkeys(["SURVEY_ENTRY", "SCALAR_ENTRY", "NODAL_ENTRY"], 0),
    **dict.fromkeys(["SCALAR_UNKNOWN", "INCOMPLETE_UNKNOWN", "SPARSE_SOLVE_ENTRY"], 0),
    **dict.fromkeys(["SCALAR_STEPS", "TRANSLATION_STEPS", "LUCKY_STEPS"], 1.0),
    **dict.fromkeys(["RELAXED_STEPS", "BLOCK_STEPS"], 0.01),
    "STEP_SAVING": 100.0,
    "MIN_GRID_CELLS": float("inf"),
}
ROUTES = {
    "compiled kernels": {"SMALL_ENTRIES": 0, "SMALL_VECTORS": 0, "MODEST_ENTRIES": 0},
    "working copy": {"MIN_COPY_ENTRIES": 0},
    "no grid": {"MIN_GRID_CELLS": float("inf")},
    "probe": {"PROBE_STEPS": 0, "PROBE_OUTLAY": 1e3},
    "no exact factor": {"CHOLESKY": 1e9},
    "sampled scores": {"SMALL_COST": 0, "EXACT_PREMIUM": 0, "SPARSE_FOLD_STEPS": 0},
    "sampled evidence": {"SMALL_COST": 0, "EVIDENCE_SOLVES": 0},
    "no memory to spare": {"MEMORY_FLOOR": 0, "FREE_SHARE": 1e-9},
    "split sweeps": {"SPLIT_ENTRIES": 0},
    "no nodal kinds": {"FEWEST_STEPS": float("inf")},
    "incomplete_cholesky": _NODAL | {"HIERARCHY_OVERHEAD": 1e18},
    "multigrid": _NODAL | {"INCOMPLETE_ENTRY": 1e18},
    "dense Hessian": {},
    "working set": {
        "BOX_DIRECT_STEPS": 0,
        "MIN_WORKING_SET": 3,
        "WORKING_SHARE": 0.9,
        "FULL_SET": 2,
    },
    "projected CG": {"WORKING_SHARE": 0, "BOX_FACTORS": float("inf")},
}


def set_constants(monkeypatch, constants):
    """Change tuned constants, wherever they were imported."""
    modules = [m for name, m in sys.modules.items() if name.startswith("sketchprecond")]
    for name, value in constants.items():
        old = getattr(TUNED[name], name)
        for module in modules:
            if getattr(module, name, None) is old:
                monkeypatch.setattr(module, name, value)


def workspace(A, nus, rng, **settings):
    """Return what a kind of preconditioner is built from, with no solver around it."""
    penalty = Penalty(np.atleast_1d(nus).astype(float))
    hessian = GramHessian.of(Normalised.of(as_matrix(A)), penalty)
    return Workspace(hessian, Settings(rng=rng, **settings))
