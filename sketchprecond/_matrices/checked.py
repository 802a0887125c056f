"""A matrix whose entries have been read once, and what that pass left behind."""

from dataclasses import dataclass, field
from functools import cached_property

from .normalised import Normalised
from .working_copy import WorkingCopy


@dataclass(frozen=True)
class Checked:
    """A finite matrix near unit size, with its working copy if one was written."""

    scaled: Normalised
    copy: WorkingCopy | None = None
    #: The least steps that CG would take on the diagonal, and the ν at which a sample
    #: of rows has shown that.
    forecast: tuple[float, float] = 0.0, 0.0

    #: The eigenvalues that the sample has shown to stand far above a flat rest.
    spikes: int = 0
    #: That of the matrix, as it was checked.
    fingerprint: bytes = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "fingerprint", self.scaled.matrix.fingerprint())

    @cached_property
    def T(self) -> "Checked":
        """The same for the transpose."""
        return Checked(
            self.scaled.T, self.copy and self.copy.T, self.forecast, self.spikes
        )

    def plain_steps(self, nu: float) -> float:
        """Return the forecast steps at another ν. They fall no faster than 1/ν."""
        steps, known = self.forecast
        return steps * known / nu if nu > known else steps
