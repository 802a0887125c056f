"""When to climb the ladder: the interface, and the paper's policy."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from .ladder import Ladder
from .options import Options
from .preconditioners import Preconditioner


class Pace(NamedTuple):
    """How one step went."""

    gain: float  # the fall in the logarithm of the error
    length: float  # α: about 1 with a good preconditioner


class GrowthPolicy(ABC):
    """Chooses preconditioners. Each method returns None to stay on the current one."""

    def __init__(self, ladder: Ladder, options: Options) -> None:
        self._ladder, self._options = ladder, options
        self._supply = ladder.supply

    def first(self) -> Preconditioner:
        """Return the preconditioner to start from."""
        ladder, size = self._ladder, self._options.first_size
        rung = ladder.given()
        if rung is None and size is not None:
            rung = (
                ladder.exact()
                if size >= ladder.matrix.shape[0]
                else self._grow_from(size)
            )
        return rung or self._default_first() or ladder.diagonal()

    def _default_first(self) -> Preconditioner | None:
        return self.climb(self._ladder.diagonal())

    def _grow_from(self, m: int, reserve: int = 0) -> Preconditioner | None:
        """Return the first usable rung of m, 2m, 4m, ... rows."""
        supply = self._supply
        while (rung := self._ladder.sketched(m, reserve=reserve)) is None:
            if not supply.can_double(m) and supply.allows_exact:
                return self._ladder.exact()
            if m >= supply.max_size:
                return None
            m = min(2 * m, supply.max_size)
        return rung

    @abstractmethod
    def climb(self, current: Preconditioner) -> Preconditioner | None:
        """Return a stronger preconditioner, since this one makes no progress."""

    def after_rejection(self, current: Preconditioner) -> Preconditioner | None:
        """React to a step that the step rule refused."""
        return None

    def review(
        self, current: Preconditioner, paces: list[Pace], gap: float
    ) -> Preconditioner | None:
        """React to the steps on this rung; a gain of `gap` remains to be made."""
        return None

    def is_scouting(self, current: Preconditioner, steps: int) -> bool:
        """Say whether one column should try this rung before the others join in."""
        return False


class Doubling(GrowthPolicy):
    """Algorithm 1: start from one row, and double after each rejected step."""

    def climb(self, current: Preconditioner) -> Preconditioner | None:
        if current.kind == "exact":
            return None
        supply, d = self._supply, self._ladder.matrix.shape[1]
        size = 0 if current.kind == "user" else current.size
        m = max(2 * size, d if self._ladder.is_singular else 1)
        if m > supply.max_size:
            if supply.allows_exact:
                return self._ladder.exact()
            m = supply.max_size
        if m <= size:
            return None
        generous = supply.generous_size(100 * supply.costs.step(1))
        return self._grow_from(m, reserve=m << max(generous // m, 1).bit_length() - 1)

    after_rejection = climb
