"""The memory that one call may use."""

from dataclasses import dataclass
from functools import cached_property

from .. import _tuning as tuning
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

    def factor_entries(self, storage: float = 0.0) -> float:
        """Return the most entries of sparse factors, for an A of so many bytes."""
        room = tuning.SPARSE_MEMORY_SHARE * self.free
        if self.is_low:
            room = min(
                room, max(tuning.LOW_SPARSE_MEMORY * storage, tuning.MEMORY_FLOOR)
            )
        return min(room / tuning.FACTOR_BYTES, 2**30)

    @cached_property
    def free(self) -> float:
        """The bytes that were free. Small problems never ask."""
        return free_memory()
