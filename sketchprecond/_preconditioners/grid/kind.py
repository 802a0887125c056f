"""H ≈ S Qᴴ diag(λ) Q S, for a fast transform Q and smooth gains S.

The *gains* are the column norms of F, smoothed over the grid and scaled to about 1.

The diagonal is that of H in the basis Q, as in T. Chan, "An Optimal Circulant
Preconditioner for Toeplitz Systems", 1988. S undoes uneven weights, as in Fessler and
Booth, "Conjugate-Gradient Preconditioning Methods for Shift-Variant PET Image
Reconstruction", 1999. A sketch of four rows estimates both.
"""

from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from typing import Any, Self, final

import numpy as np
from scipy.ndimage import uniform_filter

from ..._backend.vectors import row_norms
from ..._hessian import Hessian, KernelHessian
from ..._plan import tuning
from ..._plan.costs import Need, Plan
from ..._plan.workspace import Workspace
from ..._problem.penalty import Penalty
from ..._types import Array
from .. import probe
from ..base import Change, NewMatrix, NewNu, Preconditioner
from ..factorizations import Factorization, Separate
from .basis import BASES, Basis
from .estimate import RowSketch, eigenvalues, find_shape

# Tuned for speed. See `_plan.tuning`.
#: A given sparse H is searched for a grid if its diagonal is constant to this factor.
MAX_DIAGONAL_SPREAD = 1.1
#: The cost of a transform and its inverse, for each cell, and the fewest cells to try.
GRID_ENTRY, MIN_GRID_CELLS = 600.0, 500
#: The expected steps with this preconditioner to lower the error by a factor of e.
GRID_STEPS = 3.0
#: The cost of searching for the grid's shape and basis, in transforms.
GRID_SEARCH = 30.0
#: The `promise` of this kind's plans. See `Plan`.
GRID_PROMISE = 6.0
#: A grid is taken if it lowers the mean logarithm of H's diagonal by this much.
LEAST_GRID_GAIN = 0.15
#: For an operator it is also taken if it shows this condition number. The noise of the
#: estimate alone shows about 3.
LEAST_GRID_CONDITION = 6.0
#: No grid is tried if an entry of the plain diagonal of H exceeds the 99th percentile
#: by this factor. The diagonal preconditioner undoes such a spike, and smooth gains
#: cannot.
MAX_GRID_SPIKE = 100.0


# The rows of the `RowSketch`. More would gain almost nothing.
_ROWS = 4
# Gains are averaged twice over this many cells along each axis. They are used only if
# the variance of the logarithm of their squares exceeds the second number.
_GAIN_WINDOW, _UNEVEN = 9, 0.15
# Gains are raised to this power below 1, since the penalty, which has no gains,
# dominates the high frequencies.
_GAIN_POWER = 0.78
# Up to this condition number, transforms in float32 cost no steps.
_MAX_SINGLE_CONDITION = 1e8
# A basis and gains serve within this factor of the ν² that they were chosen for.
_NEAR = 30.0
# This many large eigenvalues, such as that of a table's mean, cost plain CG little.
_OUTLIERS = 16


@final
@dataclass(frozen=True, eq=False)
class GridSpectra:
    """The spectra of FᴴF and LᴴL, kept apart so that they serve any ν."""

    basis: Basis
    data: Array
    #: A `penalty` of None stands for L = I, and `gains` of None for even ones.
    penalty: Array | None
    gains: Array | None
    #: The sketch behind the estimates, and the ν² for which the basis and the gains
    #: were chosen.
    sketch: RowSketch
    alpha: float

    @classmethod
    def of(
        cls, sketch: RowSketch, shape: tuple[int, ...], alpha: float, parts: int
    ) -> Self:
        """Estimate the gains, and choose the basis of one axis after another."""
        basis, drawn = Basis(shape, ("cosine",) * len(shape), parts > 1), sketch
        if (gains := _gains(sketch, basis, alpha)) is not None:
            sketch = sketch.over(gains.ravel().repeat(parts))
        score = cache(partial(sketch.first(2).score, alpha=alpha))
        # A periodic operator may gain little until all of its axes are Fourier ones.
        basis = min(basis, replace(basis, names=("fourier",) * len(shape)), key=score)
        for axis in range(len(shape)):
            before, after = basis.names[:axis], basis.names[axis + 1 :]
            basis = min(
                (replace(basis, names=(*before, b, *after)) for b in BASES), key=score
            )
        data, penalty = sketch.spectra(basis)
        if penalty is None and gains is not None:  # S⁻¹S⁻¹ is then the penalty
            penalty = np.full_like(data, np.mean(gains**-2.0))
        return cls(basis, data, penalty, gains, drawn, alpha)

    def suited_to(self, alpha: float) -> Self:
        """Return spectra for ν² = `alpha`, with a new basis and gains if it is distant.

        That takes no product with F.
        """
        if self.alpha / _NEAR <= alpha <= self.alpha * _NEAR:
            return self
        return self.of(self.sketch, self.basis.shape, alpha, 1 + self.basis.is_complex)

    def gain(self, alpha: float) -> float:
        """Return how much better than a constant these spectra fit H at ν² = `alpha`.

        The measure is the logarithm of the eigenvalues' arithmetic mean over their
        geometric mean, with a few outliers clipped.
        """
        values = eigenvalues(self.data, self.penalty, alpha)
        values = values.clip(max=np.sort(values, None)[-_OUTLIERS:][0])
        counts = np.broadcast_to(self.basis.multiplicities, values.shape)
        return float(
            np.log(np.average(values, None, counts))
            - np.average(np.log(values), None, counts)
        )

    def condition(self, alpha: float) -> float:
        """Return the condition number at ν² = `alpha`, without a few at either end."""
        values = np.sort(eigenvalues(self.data, self.penalty, alpha), None)
        return float(values[-_OUTLIERS:][0] / values[:_OUTLIERS][-1])

    def state(self) -> dict[str, Any]:
        """Return plain values, for a pickle."""
        return {
            **vars(self),
            "basis": astuple(self.basis),
            "sketch": tuple(self.sketch),
        }

    @classmethod
    def restored(cls, state: dict[str, Any]) -> Self:
        """Undo `state`."""
        parts = {"basis": Basis(*state["basis"]), "sketch": RowSketch(*state["sketch"])}
        return cls(**{**state, **parts})


def _gains(sketch: RowSketch, basis: Basis, alpha: float) -> Array | None:
    """Return the smoothed column norms over their typical size, if they are uneven."""

    def smoothed(rows: Array) -> Array:
        squares = np.mean(np.abs(basis.on_grid(rows)) ** 2, axis=0, dtype=float)
        for _ in range(2):
            squares = uniform_filter(squares, _GAIN_WINDOW).clip(0)
        return squares / (1 + basis.is_complex)

    floor = alpha * (1 if sketch.penalty is None else smoothed(sketch.penalty))
    halves = [
        smoothed(half) ** (1 / sketch.power) + floor
        for half in np.split(sketch.data, 2)
    ]
    logs = [np.log(half + 1e-12 * half.max() + 1e-300).ravel() for half in halves]
    # The noise of the two halves is independent, and drops out of their covariance.
    if np.mean((logs[0] - logs[0].mean()) * logs[1]) < _UNEVEN:
        return None
    squares = halves[0] + halves[1]
    return (squares / squares.mean() + 1e-12) ** (_GAIN_POWER / 2)


class Convolution(Factorization):
    """The factorization of `GridSpectra` at one ν, applied by fast transforms.

    With `may_round`, the transforms are in float32 if the condition number allows.
    """

    def __init__(self, spectra: GridSpectra, nu: float, *, may_round: bool) -> None:
        self._basis = spectra.basis
        self._values = values = eigenvalues(spectra.data, spectra.penalty, nu**2)
        self._largest = float(values.max())
        is_single = may_round and self._largest < _MAX_SINGLE_CONDITION * values.min()
        self._dtype = np.dtype(np.float32 if is_single else np.float64)
        self._inverse = (self._largest / values).astype(self._dtype)
        gains = spectra.gains
        self._scales = (
            1.0
            if gains is None
            else 1 / gains.ravel().repeat(1 + self._basis.is_complex)
        )

    def _filtered(self, X: Array, factors: Array, left: Any, right: Any) -> Array:
        """Return diag(left) Qᴴ diag(factors) Q diag(right) x."""
        # Float32 would round a tiny gradient to zero.
        units = row_norms(X)[:, None] + 1e-300 if self._dtype == np.float32 else 1.0
        rounded = np.multiply(
            X, right / units, np.empty(X.shape, self._dtype), casting="same_kind"
        )
        C = self._basis.forward(self._basis.on_grid(rounded))
        C *= factors
        Y = np.ascontiguousarray(self._basis.backward(C)).view(self._dtype)
        return np.multiply(Y.reshape(X.shape), left * units, dtype=np.float64)

    def solve(self, G: Array) -> Array:
        return self._filtered(
            G, self._inverse, self._scales / self._largest, self._scales
        )

    def root(self, X: Array) -> Array:
        return self._filtered(
            X, self._inverse**0.5, self._scales / self._largest**0.5, 1.0
        )

    def root_adjoint(self, G: Array) -> Array:
        return self._filtered(G, self._inverse**0.5, self._largest**-0.5, self._scales)

    def log_determinant(self) -> float:
        return self._basis.log_determinant(self._values) - 2 * float(
            np.log(self._scales).sum()
        )


def _estimated(work: Workspace, shape: tuple[int, ...] | None) -> GridSpectra | None:
    """Estimate H on a grid. With no shape, find one; return None if there is none."""
    hessian, alpha = work.hessian, work.penalty.alpha
    sketch, parts = RowSketch.drawn(hessian, 1, work.rng), hessian.matrix.parts
    if not (shape := shape or find_shape(sketch, alpha, parts)):
        return None
    sketch = sketch.joined(RowSketch.drawn(hessian, _ROWS - 1, work.rng))
    return GridSpectra.of(sketch, shape, alpha, parts)


def _is_promising(spectra: GridSpectra, work: Workspace) -> bool:
    """Say whether the spectra are far enough from constant to save steps."""
    alpha = work.penalty.alpha
    if spectra.gain(alpha) > LEAST_GRID_GAIN:
        return True
    # A narrow peak, such as tomography's, hardly moves the mean. Removing it halves the
    # steps, which pays where a product costs more than a transform.
    is_operator = not work.hessian.matrix.has_entries
    return is_operator and spectra.condition(alpha) > LEAST_GRID_CONDITION


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid(Preconditioner):
    """The diagonal of H in a cosine, sine or Fourier basis, for unknowns on a grid.

    Its survey looks for the grid, and ends after one product if there is none.
    """

    name = "grid"
    is_cheap_to_rebuild = must_race = True

    spectra: GridSpectra

    @classmethod
    def objection(cls, hessian: Hessian) -> str | None:
        return "H, and not a kernel" if isinstance(hessian, KernelHessian) else None

    @classmethod
    def of(
        cls, spectra: GridSpectra, penalty: Penalty, *, may_round: bool = True
    ) -> Self:
        """Return the preconditioner for some distinct ν, not yet probed."""
        each: dict[float, Factorization] = {
            nu: Convolution(spectra, nu, may_round=may_round) for nu in penalty.nus
        }
        factorization = Separate(each) if len(each) > 1 else each[penalty.nu]
        return cls(spectra=spectra, penalty=penalty, factorization=factorization)

    @classmethod
    def on_any_grid(cls, work: Workspace, shape: tuple[int, ...] | None = None) -> Self:
        """Estimate H on a grid, however poor the fit.

        The grid is the first that exists of: `shape`, the operator's own, one that the
        search finds, and a line.
        """
        matrix = work.hessian.matrix
        line = (matrix.shape[1] // matrix.parts,)
        spectra = _estimated(work, shape or matrix.grids[1]) or _estimated(work, line)
        assert spectra is not None
        return cls.of(spectra, work.penalty)

    @classmethod
    def plans(cls, need: Need) -> list[Plan]:
        work, costs, current = need.work, need.costs, need.current
        hessian, penalty, found = work.hessian, work.penalty, work.findings.get(cls)
        matrix, d = hessian.matrix, hessian.size
        is_plain = current is None or current.is_plain or current.is_foreign
        suits = not matrix.is_dense and matrix.is_local and d >= MIN_GRID_CELLS
        if not (is_plain and suits and (penalty.nu or not hessian.has_penalty)):
            return []
        if found is False or work.settings.cap is not None:
            return []
        if found is None and matrix.is_sparse and not hessian.root:
            low, high = np.quantile(hessian.diagonal[:: d // 200 + 1], [0.1, 0.9])
            if high > MAX_DIAGONAL_SPREAD * low:  # that of a convolution is constant
                return []
        applying = GRID_ENTRY * d
        steps = GRID_STEPS * need.gap
        if len(penalty) == 1:  # on a path, the diagonal's steps serve all ν
            steps = min(steps, need.steps / 2 or steps)
        else:  # on average a ν takes part in half of the steps
            steps /= 2
        total = steps * (costs.step + costs.columns * applying)
        if need.must_certify and not penalty.floor:
            probing = GRID_STEPS * tuning.PROBE_GAP / 2
            total += probing * (costs.single_step + applying)
        if found:
            return [Plan(total, 0.0, promise=GRID_PROMISE)]
        # One row shows whether there is a grid. Only then does the search follow.
        total += GRID_SEARCH * applying
        survey = 2 * costs.single_step + 4 * applying
        return [Plan(total, 0.0, survey, promise=GRID_PROMISE)]

    @classmethod
    def survey(cls, need: Need, plan: Plan) -> None:
        work, penalty = need.work, need.work.penalty
        diagonal = work.hessian.diagonal + penalty.diagonal().min(axis=0)
        work.findings[cls] = False
        if diagonal.max() <= MAX_GRID_SPIKE * np.quantile(diagonal, 0.99):
            spectra = _estimated(work, work.hessian.matrix.grids[1])
            if spectra and _is_promising(spectra, work):
                work.findings[cls] = spectra

    @classmethod
    def build(cls, need: Need, plan: Plan | None = None) -> Self | None:
        if plan is None:
            return cls.on_any_grid(need.work)
        grid = cls.of(need.work.findings[cls], need.work.penalty)
        return grid._probed(need.work) if need.must_certify else grid

    def _probed(self, work: Workspace) -> Self | None:
        """Return a copy that certifies, unless the probe's steps make no headway."""
        if self.penalty.floor or work.defers_probes:
            return self
        turns = probe.certifying(work, self)
        return probe.finish(turns, lambda digits: len(digits) > work.max_steps)

    def follow(self, change: Change) -> Preconditioner | None:
        match change:
            case NewMatrix(work, certifier) if work.penalty.nu:
                spectra = _estimated(work, self.spectra.basis.shape)
                assert spectra is not None
                new = self.of(spectra, work.penalty)
                return (
                    replace(new, certifier=certifier)
                    if certifier
                    else new._probed(work)
                )
            case NewNu(penalty, Workspace() as work) if penalty.nu and not self.serves(
                penalty
            ):
                spectra = self.spectra.suited_to(penalty.alpha)
                other = self.of(spectra, penalty)
                distortion = probe.carried_over(self.distortion, self.penalty, penalty)
                if distortion and spectra is self.spectra:
                    return replace(other, distortion=distortion)
                return other._probed(work)
        return super().follow(change)

    def rebuilt(self, work: Workspace) -> Preconditioner:
        return self.on_any_grid(work, self.spectra.basis.shape)

    def state(self, hessian: Hessian) -> dict[str, Any]:
        return self.spectra.state()

    @classmethod
    def restored(cls, state: dict[str, Any], penalty: Penalty) -> Self:
        return cls.of(GridSpectra.restored(state), penalty, may_round=False)

    @classmethod
    def state_at(cls, state: dict[str, Any], nu: float) -> dict[str, Any]:
        return GridSpectra.restored(state).suited_to(nu**2).state()

    def in_double(self) -> Preconditioner:
        return self.of(self.spectra, self.penalty, may_round=False)
