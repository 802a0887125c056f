"""The checkout beside an earlier commit: ``make bench ONLY=commit COMMIT=HEAD~5``."""

import importlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

import sketchprecond

from .measure import Reference, race, time_call
from .report import Row, speedup
from .workloads import WORKLOADS

#: Times faster than this release.
RELEASE = "78c50b4"
_LEVEL = (
    "features",
    "fashion",
    "features10",
    "exp",
    "path",
    "exp, Fortran order",
    "sparse",
)
TARGETS = {"easy": 1.3, "poly": 1.1, "wide": 1.1, **dict.fromkeys(_LEVEL, 0.95)}


def load(commit: str, folder: Path) -> ModuleType:
    """Import the package as it was, under another name."""
    root = Path(__file__).parent.parent
    archive = subprocess.check_output(
        ["git", "archive", f"{commit}:sketchprecond"], cwd=root
    )
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "earlier", filter="data")
    sys.path.insert(0, str(folder))
    return importlib.import_module("earlier")


def against_commit(folder: Path) -> list[Row]:
    """Time the default call of both, in turns."""
    commit, rows = os.environ.get("COMMIT") or RELEASE, []
    with tempfile.TemporaryDirectory() as scratch:
        packages = {"sketchprecond": sketchprecond, commit: load(commit, Path(scratch))}
        for name, target in TARGETS.items():
            workload = WORKLOADS[name.split(",")[0]](folder)
            if "Fortran" in name:
                workload = replace(workload, A=np.asfortranarray(workload.A))
            reference, timers = Reference(workload), {}
            for label, package in packages.items():
                solve = (
                    package.ridge_path if np.ndim(workload.nu) else package.adaptive_ihs
                )
                call = partial(solve, workload.A, workload.b, workload.nu)
                call()  # compiles
                timers[label] = partial(
                    time_call,
                    call,
                    lambda r, w=workload, f=reference: f.error(r.x, w.nu),
                )
            rows.append(
                speedup(name, race(timers), target if commit == RELEASE else None)
            )
            print(rows[-1].line(), file=sys.stderr, flush=True)
    return rows
