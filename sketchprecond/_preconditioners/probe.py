"""Probes, which measure the distortion of an H_S where no ν bounds H from below.

A probe runs CG from a standard normal vector t. With high probability, the component of
t along each eigenvector is at least `PROBE_SHARE`. CG is slow to remove the components
with small eigenvalues, so the steps that it needs to remove all of t give a lower bound
on the least eigenvalue of H_S⁻¹H.

`by_descent` allows a singular H, and needs a factor of H_S. `Solving` takes any
preconditioner, and needs an invertible H. Each is a generator that yields before each
step, so that `race` can let several probes take turns.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from .._backend.matrices.normalised import Normalised
from .._backend.matrices.products import gradient_at
from .._backend.vectors import add_multiples, row_dots, row_norms
from .._guarantees import EPS, NORM_MARGIN, PROBE_SHARE, RESCALINGS, Distortion
from .._plan.tuning import MAX_PROBE_REUSE
from .._plan.workspace import Workspace
from .._problem.penalty import Penalty
from .._types import Array, Product
from .base import Preconditioner
from .factorizations import Factorization
from .lanczos import ConjugateGradients

#: A probe yields the digits by which its residual has fallen so far. It returns the
#: distortion, or None if it has failed.
Probe = Generator[float, None, Distortion | None]
_Found = TypeVar("_Found")
_Kind = TypeVar("_Kind", bound=Preconditioner)

# CG restarts from a fresh gradient once its gradient has fallen by this factor.
_ROUND_DEPTH = 1e-9
# Each digit that a probe has gained earns it this many more steps in a race.
_STEPS_PER_DIGIT = 4
# A preconditioner makes headway while its probe needs at most this many steps a digit.
_HEADWAY_STEPS = 150
# M counts as symmetric while the relative difference of uᵀMv and vᵀMu is below this.
_ASYMMETRY = 1e-3


def race(
    probes: Sequence[Probe], steps: float
) -> Generator[float, None, tuple[int, Distortion] | None]:
    """Run probes in turns. Return the index and the result of the first to succeed.

    A probe drops out after `steps` steps, plus a few for each digit that it has gained.
    While the first probe makes headway, the others wait. After each turn, yield the
    most digits that a probe has gained.
    """
    running, turns, most = dict(enumerate(probes)), 0, 0.0
    while running:
        turns, most = turns + 1, 0.0
        for index, probe in list(running.items()):
            try:
                gained = next(probe)
            except StopIteration as end:
                if end.value is not None:
                    return index, end.value
                gained = -np.inf
            most = max(most, gained)
            if turns > steps + _STEPS_PER_DIGIT * gained:
                del running[index]
            elif index == 0 and has_headway(turns, gained):
                break
        yield most
    return None


def finish(
    turns: Generator[float, None, _Found | None],
    gives_up: Callable[[list[float]], bool] = lambda _: False,
) -> _Found | None:
    """Run a probe or a race to its end, and return its result.

    `gives_up` can end it early. It is passed the digits gained, for each step so far.
    """
    digits = list[float]()
    try:
        while not gives_up(digits):
            digits.append(next(turns))
    except StopIteration as end:
        found: _Found | None = end.value
        return found
    return None


def _product(
    scaled: Normalised, penalty: Penalty, V: Array, gram: Product | None = None
) -> tuple[Array, Array]:
    """Return Hv and vᵀHv for each row v. `gram`, if given, multiplies by AᵀA."""
    if gram is None:
        found = gradient_at(scaled.matrix, V)
        HV, squares = np.ascontiguousarray(found.gradient), found.fitted_squares
    else:
        squares = row_dots(V, HV := gram(V))
    return HV, squares + penalty.add_curvature(V, HV)


def by_descent(
    scaled: Normalised,
    penalty: Penalty,
    stand_in: Factorization,
    t: Array,
    null_level: float,
    gram: Product | None = None,
) -> Probe:
    """Probe by minimising ½tᵀHt, in variables in which `stand_in` is the identity.

    CG overwrites t with p(H)t, for a polynomial p with p(0) = 1 and real positive
    roots θ. Below its roots p is convex, so p(λ) ≥ 1 - λS with S = Σ1/θ. An eigenvector
    with λ < 1/(2S) therefore keeps half of its component in t. So once ‖t‖ is below
    `PROBE_SHARE` / 2, there is no such eigenvector.

    If t stays large while ‖Āt‖ falls to `null_level`, those eigenvectors count as null
    vectors. `gram`, if given, multiplies by AᵀA in the steps between restarts.
    """

    def whitened_product(V: Array) -> tuple[Array, Array]:
        image, curvature = _product(scaled, penalty, stand_in.root(V), gram)
        return stand_in.root_adjoint(image), curvature

    inverse_roots, last_energy_norm = 0.0, np.inf  # S, and ‖Āt‖ at the last restart
    first = digits = 0.0
    while (norm := float(row_norms(t)[0])) > PROBE_SHARE / 2:
        yield digits
        g, squares = _product(scaled, penalty, e := stand_in.root(t))
        energy_norm = float(np.sqrt(squares[0]))
        is_stuck = not energy_norm < 0.5 * last_energy_norm
        # Resolve the rank as finely as a factorization would, if round-off allows.
        level = null_level * min(norm, 1)
        if not penalty.floor:  # but no more finely than the data are known
            level = max(level, float(row_norms(e * scaled.data_errors[1])[0]))
        if energy_norm <= level or (
            is_stuck and energy_norm <= _rounding(scaled, penalty, e)
        ):
            # A huge penalty makes H_S huge, so ‖Āt‖ can be tiny though Ae is not zero.
            seen, terms = row_norms(scaled.matrix.apply(e)), row_norms(e * scaled.norms)
            is_null = not penalty.nu or seen[0] <= 1e-9 * terms[0]
            found = Distortion(2 * inverse_roots, hides_null_space=True)
            return found if is_null else None
        if is_stuck:
            return None
        last_energy_norm = energy_norm
        cg = ConjugateGradients(whitened_product, stand_in.root_adjoint(g))
        cg.update_search()
        enough = cg.squares * max(_ROUND_DEPTH, 0.1 * level / energy_norm) ** 2
        first = first or float(cg.squares[0])
        while cg.squares > enough and row_norms(t)[0] > PROBE_SHARE / 2:
            yield (digits := max(digits, 0.5 * float(np.log10(first / cg.squares[0]))))
            if not (step_size := cg.descend())[0] > 0:
                break
            add_multiples(t, cg.search, step_size)
            cg.update_search()
        inverse_roots += _sum_of_inverse_roots(cg)
    return Distortion(2 * inverse_roots)


def _sum_of_inverse_roots(cg: ConjugateGradients) -> float:
    """Return Σ1/θ = -p'(0), over the roots θ of CG's residual polynomial p."""
    total = search_at_zero = 0.0  # the polynomial of the search direction, at λ = 0
    for step_size, momentum in zip(*cg.coefficients(), strict=True):
        search_at_zero = 1 + float(momentum) * search_at_zero
        total += float(step_size) * search_at_zero
    return total


def _rounding(scaled: Normalised, penalty: Penalty, e: Array) -> float:
    """Estimate the round-off in Āe, from A's precision and from rounding e anew."""
    A, scale = scaled.matrix, RESCALINGS[0]
    by_data = row_norms(A.apply(scale * e) / scale - A.apply(e))
    by_entries = A.epsilon * np.sqrt(
        row_dots(e * e, scaled.squared_norms + penalty.diagonal())
    )
    return NORM_MARGIN * float((by_data + by_entries)[0])


class Solving:
    """A probe that solves Hy = t with any preconditioner M. H must be invertible.

    Scale H by its `diagonal`, and let the residual fall below `PROBE_SHARE` / 2. Then
    Hy has a component of at least `PROBE_SHARE` / 2 along each eigenvector, so no
    eigenvalue is below `PROBE_SHARE` / (2‖y‖), whatever M is. If M is symmetric, the
    argument of `by_descent` also bounds the least eigenvalue of MH.
    """

    def __init__(
        self,
        scaled: Normalised,
        M: Preconditioner,
        diagonal: Array,
        rng: np.random.Generator,
        penalty: Penalty,
    ) -> None:
        self._penalty = penalty
        self._scaled, self._M, self._diagonal, self._rng = scaled, M, diagonal, rng
        #: The distortion of M itself, once the probe has succeeded with a symmetric M.
        self.own: Distortion | None = None

    def probe(self) -> Probe:
        """Solve, and return the distortion of the diagonal as an approximation of H."""
        penalty, scales = self._penalty, self._diagonal**-0.5
        if not self._diagonal.all():
            return None
        t = self._rng.standard_normal((1, len(scales))) / scales
        product = partial(_product, self._scaled, penalty)
        cg = ConjugateGradients(product, g := -t)
        y, Mg, last_g = np.zeros((3, *t.shape))
        first, digits, is_symmetric = row_norms(g * scales)[0], 0.0, True
        while (norm := row_norms(g * scales)[0]) > 0.48 * PROBE_SHARE:
            yield (digits := max(digits, float(np.log10(first / norm))))
            crossed, before = row_dots(g, Mg), cg.squares
            cg.update_search(Mg := self._M.solve(g, penalty))
            if not 0 < cg.squares[0] < np.inf:
                return None
            if cg.step_sizes:  # compare uᵀMv with vᵀMu, for the last two gradients
                difference = abs(crossed - row_dots(last_g, Mg))
                asymmetry = difference / np.sqrt(cg.squares * before)
                is_symmetric &= bool(asymmetry[0] < _ASYMMETRY)
            last_g[:] = g
            add_multiples(y, cg.search, cg.descend())
        residual = row_norms((product(y)[0] - t) * scales)[0]
        if not residual <= PROBE_SHARE / 2:
            return None
        self.own = Distortion(_inverse_eigenvalue_bound(cg)) if is_symmetric else None
        return Distortion(2 * float(row_norms(y / scales)[0]) / PROBE_SHARE)


def _inverse_eigenvalue_bound(cg: ConjugateGradients) -> float:
    """Return a small 1/λ such that CG's residual polynomial exceeds ½ up to λ.

    The polynomial decreases up to its first root, so a grid of λ is enough to check.
    """
    # The first point of the grid holds by convexity.
    inverses = 2 * _sum_of_inverse_roots(cg) * 0.9 ** np.arange(40)
    residual, search, is_kept = np.ones(40), np.zeros(40), np.ones(40, bool)
    for step_size, momentum in zip(*cg.coefficients(), strict=True):
        search = residual + momentum * search
        residual -= step_size * search / inverses
        is_kept &= residual > 0.5
    return float(inverses[is_kept].min(initial=inverses[0]))


def has_headway(steps: int, digits: float) -> bool:
    """Say whether a probe that gained `digits` in `steps` is worth continuing."""
    return steps <= _HEADWAY_STEPS * (1 + digits)


def certifying(
    work: Workspace, M: _Kind, *, must_measure: bool = False
) -> Generator[float, None, _Kind | None]:
    """Probe M, and return a copy of it with the measured distortion.

    Return None if M is not symmetric, or if its probe fails or makes no headway.
    Where ν bounds H from below, M gets no distortion unless it `must_measure` one.
    """
    scaled = work.hessian.root
    assert scaled is not None
    weakest = M.penalty[np.argmin(M.penalty.nus).repeat(1)]
    diagonal = (scaled.typical_squares + weakest.diagonal())[0]
    solving = Solving(scaled, M, diagonal, work.rng, weakest)
    for steps, digits in enumerate(solving.probe(), 1):
        if not has_headway(steps, digits):
            return None
        yield digits
    if solving.own is None:
        return None
    is_measured = must_measure or not M.penalty.floor
    return replace(M, distortion=solving.own) if is_measured else M


def carried_over(found: Distortion, old: Penalty, new: Penalty) -> Distortion | None:
    """Convert a distortion that was measured with the `old` penalty to the `new` one.

    Return None if the bound would be too weak, or if the new ν makes it unnecessary.
    """
    if not (np.isfinite(found.stretch) and old.nu and new.nu) or new.floor:
        return None
    # H and H_S each change by at most this factor, and both grow or both shrink.
    ratio = (new.alpha / old.alpha) ** np.sign(new.nu - old.nu)
    if ratio > MAX_PROBE_REUSE or ratio * found.stretch * EPS**0.5 > 1:
        return None
    return replace(found, stretch=ratio * found.stretch)
