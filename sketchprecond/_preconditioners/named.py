"""Building a kind that is given by name, for `preconditioner` and `with_matrix`."""

from typing import Any

from .._hessian import GivenHessian, Hessian, RidgeHessian
from .._plan import tuning
from .._plan.trial import Trial
from .._plan.workspace import Workspace
from .base import Preconditioner
from .diagonal import Diagonal
from .registry import KINDS

#: The `method` whose M is the inverse of H itself.
EXACT_METHOD = "cholesky"


def kinds_named(method: str) -> list[type[Preconditioner]]:
    """Return the kinds that share a `method` name. There are none for ``"auto"``."""
    return [kind for kind in KINDS if kind.method() == method]


def checked_hessian(H: Any, method: str) -> Hessian:
    """Check the user's H, and return it in the form that a `method` builds from."""
    needs_given = any(kind.needs_given_hessian for kind in kinds_named(method))
    if isinstance(H, RidgeHessian) and not needs_given:
        return H._hessian
    return GivenHessian.checked(H)


def suited_kinds(work: Workspace, method: str) -> list[type[Preconditioner]]:
    """Return the kinds of a `method` that suit H.

    Raise a `ValueError` if there are none, or if H is plainly indefinite.
    """
    hessian, kinds = work.hessian, kinds_named(method)
    if not (suited := [kind for kind in kinds if not kind.objection(hessian)]):
        raise ValueError(f"method={method!r} needs {kinds[0].objection(hessian)}.")
    # A few steps expose an indefinite H. The pivots of an exact factor do so anyway.
    if not hessian.root and method != EXACT_METHOD:
        trial = Trial(work, Diagonal.for_steps(hessian).factorization)
        trial.steps_after(tuning.STANDALONE_TRIAL_STEPS)
    return suited
