"""The memory that one call may use."""

from dataclasses import dataclass
from functools import cached_property

from .._matrices.memory import free_memory


@dataclass(frozen=True)
class Budget:
    """It is read once, so the same seed, threads and budget give the same plan."""

    is_low: bool = False
    may_copy: bool = True

    def less(self, taken: float) -> "Budget":
        """Return what is left once so many bytes are taken."""
        left = Budget(self.is_low, self.may_copy)
        vars(left)["free"] = self.free - taken
        return left

    @cached_property
    def free(self) -> float:
        """The bytes that were free. Small problems never ask."""
        return free_memory()
