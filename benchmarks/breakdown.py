"""Where the time of a solve goes, in passes over A."""

import cProfile
import pstats
from collections.abc import Callable

# The function whose cumulative time makes up each phase, by file and name.
PHASES = {
    "checks": [("problem.py", "__init__"), ("problem.py", "dual")],
    "sketch": [("supply.py", "take")],
    "pilot": [("approximations.py", "eigenvalues")],
    "calibrate": [("calibration.py", "calibrate")],
    "Gram": [("approximations.py", "exact")],
    "factor": [("preconditioners.py", "factor_for")],
    "products": [("forms.py", "moves")],
    "solves": [("preconditioners.py", "solve")],
    "confirm": [("primal.py", "confirm"), ("dual.py", "confirm")],
}


def seconds_by_phase(solve: Callable[[], object]) -> dict[str, float]:
    """Profile one call."""
    profile = cProfile.Profile()
    profile.runcall(solve)
    stats = pstats.Stats(profile)
    seconds = {
        phase: sum(
            entry[3]
            for (path, _, name), entry in stats.stats.items()
            if "sketchprecond" in path
            and any(path.endswith(file) and name == wanted for file, wanted in places)
        )
        for phase, places in PHASES.items()
    }
    return {**seconds, "total": stats.total_tt}
