"""What a planner is told, and what the loop asks of it."""

import enum
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._preconditioners import Preconditioner
from .._systems import Arithmetic, Iterate


class Steps(enum.Enum):
    """The step rules that a planner can ask for."""

    CONJUGATE_GRADIENT = enum.auto()
    SCOUT = enum.auto()
    SHARED_SPACE = enum.auto()
    MULTI_SHIFT = enum.auto()
    DIRECT = enum.auto()
    PAPER = enum.auto()


@dataclass(frozen=True)
class SketchSettings:
    """What the user said about sketches."""

    kind: str
    first_size: int | None
    cap: int | None
    rng: np.random.Generator
    #: False if the diagonal and the exact Hessian may stand in for a sketch.
    is_required: bool = True
    #: False if the user gets the sketch itself, which is then in float64 throughout.
    may_round: bool = True
    may_copy: bool = False
    #: Whether a rung need only bring this solve to its tolerance, and so may be rough.
    is_for_one_solve: bool = False


class Demand(NamedTuple):
    """What a planner has to solve."""

    columns: int = 1
    targets: int = 1  # distinct ones
    width: int = 1  # the columns of a batch
    gap: float = 20.0  # how far the logarithm of the error must fall
    maxiter: float = math.inf
    #: Whether the right-hand side of a target is the same for every ν.
    may_shift: bool = True
    #: How many solves like this one will follow with the same preconditioner.
    repeats: float = 1.0


class StepRate(NamedTuple):
    """How one step went, for the worst column."""

    gain: float  # the fall in the logarithm of the error
    length: float  # α: about 1 with a good preconditioner


class Planner(ABC):
    """Holds the present choices. A method that returns True has changed them."""

    preconditioner: Preconditioner
    #: How often the preconditioner was replaced by a stronger one.
    climbs = 0

    @property
    @abstractmethod
    def arithmetic(self) -> Arithmetic:
        """What the steps multiply by."""

    def steps(self, iterate: Iterate) -> Steps:
        """Return the step rule to go on with from here."""
        return Steps.CONJUGATE_GRADIENT

    @abstractmethod
    def climb(self) -> bool:
        """React to steps that make no progress."""

    def reject(self) -> bool:
        """React to a step that the rule refused."""
        return False

    def review(self, rates: list[StepRate], gap: float) -> bool:
        """React to the steps of this rule; a gain of `gap` remains to be made."""
        return False

    def _move_to(self, stronger: Preconditioner | None) -> bool:
        if stronger is not None:
            self.preconditioner = stronger
            self.climbs += 1
        return stronger is not None


def expected_gain(rates: list[StepRate]) -> float:
    """Predict the gain of the coming steps from the later half of those so far."""
    gains, lengths = np.transpose(rates)
    first = min(len(rates) // 2, len(rates) - 2)
    # Records are steadier: an outlying eigenvalue throws CG back for a step at a time.
    records = np.maximum.accumulate(np.cumsum([0, *gains]))
    observed = (records[-1] - records[first]) / (len(rates) - first)
    # The first steps flatter a poor preconditioner. If all are as short as α, the
    # condition number is at least 1/α, at which CG gains 2√α in a step.
    return max(min(float(observed), 2 * math.sqrt(lengths[first:].max())), 1e-3)
