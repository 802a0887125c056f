"""Sparse Hessians of meshes and graphs. ``H, motions = mesh("bricks")`` builds one.

Each builder takes `n`, the number of cells along a side. At the sizes in `MESHES`,
the best peer should need between 0.2 and 2 seconds.
"""

from collections.abc import Callable
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.spatial import KDTree
from skfem.helpers import curl, dd, ddot, dot, grad
from skfem.models import elasticity, laplace, mass

from .sparse_peers import canonical

_STEEL = elasticity.lame_parameters(210e9, 0.3)


class Problem(NamedTuple):
    """A positive definite H, and for a solid its rigid motions, translations first."""

    H: Any
    motions: np.ndarray | None = None


def _kron(factors: list[Any]) -> Any:
    return reduce(lambda left, right: sp.kron(left, right, "csr"), factors)


def _ticks(cells: int, length: float = 1.0) -> np.ndarray:
    return np.linspace(0, length, cells + 1)


def _fixed_at_boundary(H: Any, basis: Any) -> Problem:
    return Problem(skfem.condense(H, D=basis.get_dofs(), expand=False))


def _clamped(K: Any, points: np.ndarray, *, is_interleaved: bool = True) -> Problem:
    """Fix a solid at x = 0. K has a node's unknowns together, and H may have not."""
    axes, count = points.shape
    motions = [np.tile(axis, (count, 1)) for axis in np.eye(axes)]
    for a, b in combinations(range(axes), 2):
        rotation = np.zeros((count, axes))
        rotation[:, a], rotation[:, b] = -points[b], points[a]
        motions.append(rotation)
    free = np.arange(count * axes).reshape(count, axes)[points[0] > 0]
    free = free.ravel("C" if is_interleaved else "F")
    motions = np.column_stack([motion.ravel()[free] for motion in motions])
    return Problem(sp.csr_array(K)[free][:, free], motions)


def _bricks(n: int) -> Problem:
    """Return the elasticity of a cube of equal hexahedra, which share one matrix."""
    element = skfem.ElementVector(skfem.ElementHex1())
    one, cube = (
        skfem.MeshHex.init_tensor(*[ticks] * 3)
        for ticks in (_ticks(1, 1 / n), _ticks(n))
    )
    basis = skfem.Basis(one, element)
    corners = basis.element_dofs[:, 0]
    local = elasticity.linear_elasticity(*_STEEL).assemble(basis).toarray()
    unknowns = skfem.assembly.Dofs(cube, element).element_dofs.T.ravel()
    gather = sp.eye_array(3 * cube.nvertices, format="csr")[unknowns]
    cells = _kron([sp.eye_array(n**3), local[np.ix_(corners, corners)]])
    return _clamped(gather.T @ cells @ gather, cube.p)


def _bracket(n: int) -> Problem:
    """Return an L-shaped sheet in plane stress, with all x unknowns before all y."""
    square = skfem.MeshQuad.init_tensor(_ticks(n), _ticks(n))
    sheet = square.remove_elements(square.elements_satisfying(lambda x: x.min(0) > 0.4))
    basis = skfem.Basis(sheet, skfem.ElementVector(skfem.ElementQuad1()), intorder=2)
    lam, mu = _STEEL
    form = elasticity.linear_elasticity(2 * lam * mu / (lam + 2 * mu), mu)
    return _clamped(form.assemble(basis), sheet.p, is_interleaved=False)


def _blade(n: int) -> Problem:
    """Return the elasticity of a tapered and twisted blade of tetrahedra."""
    bar = skfem.MeshTet.init_tensor(_ticks(4 * n, 4), _ticks(n), _ticks(n))
    x, y, z = bar.p
    section = (y - 0.5 + 1j * (z - 0.5)) * (1 - 0.1 * x) * np.exp(0.3j * x)
    blade = skfem.MeshTet(np.array([x, section.real, section.imag]), bar.t)
    basis = skfem.Basis(blade, skfem.ElementVector(skfem.ElementTetP1()), intorder=1)
    return _clamped(elasticity.linear_elasticity(*_STEEL).assemble(basis), blade.p)


def _poisson(n: int) -> Problem:
    """Return the 7-point Laplacian on n³ points."""
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return Problem(reduce(sp.kronsum, [line] * 3))


def _inclusions(n: int) -> Problem:
    """Return diffusion on graded tetrahedra, with balls that conduct 1e4 times more."""
    cube = skfem.MeshTet.init_tensor(*[_ticks(n) ** 1.5] * 3)
    basis = skfem.Basis(cube, skfem.ElementTetP1(), intorder=1)
    balls = KDTree(np.random.default_rng(0).random((30, 3)))
    distances = balls.query(cube.p[:, cube.t].mean(axis=1).T)[0]
    conductivity = np.where(distances < 0.1, 1e4, 1.0)[:, None]
    form = skfem.BilinearForm(lambda u, v, _: conductivity * dot(grad(u), grad(v)))
    return _fixed_at_boundary(form.assemble(basis), basis)


def _fibres(n: int) -> Problem:
    """Return diffusion in a square, 1000 times faster along waves than across them."""

    @skfem.BilinearForm
    def form(u: Any, v: Any, w: Any) -> np.ndarray:
        angle = np.sin(2 * np.pi * w.x[0])
        fibre = np.array([np.cos(angle), np.sin(angle)])
        return dot(grad(u), grad(v)) + 999 * dot(fibre, grad(u)) * dot(fibre, grad(v))

    square = skfem.MeshQuad.init_tensor(_ticks(n), _ticks(n))
    basis = skfem.Basis(square, skfem.ElementQuad1(), intorder=2)
    return _fixed_at_boundary(form.assemble(basis), basis)


def _heat(n: int) -> Problem:
    """Return an implicit step of the heat equation in an insulated square."""
    square = skfem.MeshTri.init_tensor(_ticks(n), _ticks(n))
    basis = skfem.Basis(square, skfem.ElementTriP1())
    return Problem(mass.assemble(basis) + 25 / n**2 * laplace.assemble(basis))


def _eddy(n: int) -> Problem:
    """Return eddy currents in a cube, by Nédélec's edge elements."""
    cube = skfem.MeshTet.init_tensor(*[_ticks(n)] * 3)
    basis = skfem.Basis(cube, skfem.ElementTetN0(), intorder=2)
    form = skfem.BilinearForm(lambda u, v, _: dot(curl(u), curl(v)) + 10 * dot(u, v))
    return _fixed_at_boundary(form.assemble(basis), basis)


def _plate(n: int) -> Problem:
    """Return the bending of a clamped plate, by Morley's elements."""
    square = skfem.MeshTri.init_tensor(_ticks(n), _ticks(n))
    basis = skfem.Basis(square, skfem.ElementTriMorley(), intorder=1)
    form = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v)))
    return _fixed_at_boundary(form.assemble(basis), basis)


def _shuffled(n: int) -> Problem:
    """Return the Laplacian of quadratic tetrahedra, numbered at random."""
    cube = skfem.MeshTet.init_tensor(*[_ticks(n)] * 3)
    basis = skfem.Basis(cube, skfem.ElementTetP2(), intorder=2)
    H = _fixed_at_boundary(laplace.assemble(basis), basis).H
    order = np.random.default_rng(0).permutation(H.shape[0])
    return Problem(H[order][:, order])


def _labels(n: int) -> Problem:
    """Return label spreading among the 8 nearest neighbours of n² points on a roll."""
    rng, count = np.random.default_rng(0), n**2
    angle, height = rng.uniform(5, 15, count), rng.uniform(0, 20, count)
    points = np.column_stack([angle * np.cos(angle), angle * np.sin(angle), height])
    points += rng.normal(0, 0.2, points.shape)
    distances, nearest = KDTree(points).query(points, range(2, 10))
    edges = np.arange(count).repeat(8), nearest.ravel()
    weights = sp.coo_array((1 / distances.ravel(), edges), shape=(count, count))
    weights = weights + weights.T
    is_labelled = np.arange(count) % 1000 == 0
    return Problem(sp.diags_array(weights.sum(axis=1) + is_labelled + 1e-6) - weights)


#: Each problem's builder, and its usual `n`.
MESHES: dict[str, tuple[Callable[[int], Problem], int]] = {
    "bricks": (_bricks, 24),
    "bracket": (_bracket, 280),
    "blade": (_blade, 15),
    "poisson": (_poisson, 64),
    "inclusions": (_inclusions, 50),
    "fibres": (_fibres, 400),
    "heat": (_heat, 600),
    "eddy": (_eddy, 22),
    "plate": (_plate, 160),
    "shuffled": (_shuffled, 24),
    "labels": (_labels, 300),
}


def mesh(name: str, n: int | None = None) -> Problem:
    """Build a problem of `MESHES`, by default at its usual size."""
    build, usual = MESHES[name]
    H, motions = build(n or usual)
    return Problem(canonical((H + H.T) / 2), motions)
