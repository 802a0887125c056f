"""Each recipe under "Extending it" in docs/development.md, as it is written."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import block_diag, cholesky, solve_triangular

from sketchprecond import (
    RidgeHessian,
    RidgeSolver,
    adaptive_ihs,
    preconditioner,
    ridge_path,
)
from sketchprecond._backend.matrices.operators import ProductsOnly
from sketchprecond._plan.costs import Plan
from sketchprecond._preconditioners import registry
from sketchprecond._preconditioners.base import Preconditioner
from sketchprecond._preconditioners.factorizations import Factorization
from sketchprecond._problem.penalty import GeneralPenalty, Regulariser
from sketchprecond._solve import targets as data
from sketchprecond._solve.forms.primal import Primal
from sketchprecond._solve.solver import Solver
from tests.helpers import as_array, decaying_problem, hessian, true_error


class Kronecker(ProductsOnly):
    def __init__(self, left, right):
        self.left, self.right, self.dtype = left, right, left.dtype
        self.shape = tuple(np.multiply(left.shape, right.shape).tolist())

    @property
    def T(self):
        return Kronecker(self.left.T, self.right.T)

    def apply(self, X):
        X = X.reshape(len(X), self.left.shape[1], self.right.shape[1])
        return (self.left @ X @ self.right.T).reshape(len(X), -1)

    def squared_norms(self, left):
        weights = (left**2).reshape(len(self.left), len(self.right))
        return (self.left.T**2 @ weights @ self.right**2).ravel()


@pytest.mark.parametrize("nu", [0.3, 1e-3, 0])
@pytest.mark.parametrize("wide", [False, True])
def test_a_matrix(nu, wide):
    A = Kronecker(*(decaying_problem(n, 8, wide=wide)[0] for n in (20, 30)))
    rng = np.random.default_rng(0)
    b, weights = rng.standard_normal(A.shape[0]), rng.random(A.shape[0])
    result = adaptive_ihs(A, b, nu, weights=weights, rng=0)  # `as_matrix` passes it on
    assert result.converged
    assert true_error(A.toarray(), b, nu, result.x, weights) < 1e-8


@dataclass(frozen=True, eq=False)
class Coercive(GeneralPenalty):
    """The penalty of an L whose singular values are at least 1."""

    @property
    def floors(self):
        return self.nus


def test_a_penalty(monkeypatch):
    monkeypatch.setattr(
        Regulariser, "penalty", lambda self, nus, _: Coercive(nus, self.R)
    )
    rng = np.random.default_rng(0)
    A = sp.random_array((3000, 1500), density=0.002, format="csr", rng=rng)
    L = sp.vstack([sp.eye_array(1500), sp.eye_array(1499, 1500, k=1)], format="csr")
    b = rng.standard_normal(3000)
    result = adaptive_ihs(A, b, 2.0, L=L, rng=0)
    assert result.converged
    stacked = sp.vstack([A, 2 * L]).toarray()
    assert true_error(stacked, np.pad(b, (0, L.shape[0])), 0, result.x) < 1e-8


BLOCK = 20


class BlockDiagonal(Factorization):
    def __init__(self, blocks):
        self.R = block_diag(*map(cholesky, blocks))

    def root(self, X):
        return solve_triangular(self.R, X.T).T

    def root_adjoint(self, G):
        return solve_triangular(self.R, G.T, "T").T


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockJacobi(Preconditioner):
    """The diagonal blocks of H."""

    name = "block"

    blocks: np.ndarray  # of G, with no penalty

    @classmethod
    def objection(cls, hessian):
        is_plain = hessian.penalty.L is None and len(hessian.penalty) == 1
        return None if is_plain and hessian.size % BLOCK == 0 else "whole blocks"

    @classmethod
    def plans(cls, need):
        step = need.costs.step
        return [] if isinstance(need.current, cls) else [Plan(3 * step, setup=step)]

    @classmethod
    def build(cls, need, plan=None):
        hessian = need.work.hessian
        G, starts = hessian.dense_gram(), range(0, hessian.size, BLOCK)
        blocks = np.array([G[j : j + BLOCK, j : j + BLOCK] for j in starts])
        return cls.restored({"blocks": blocks}, hessian.penalty)

    def state(self, hessian):
        return {"blocks": self.blocks}

    @classmethod
    def restored(cls, state, penalty):
        factorization = BlockDiagonal(state["blocks"] + penalty.alpha * np.eye(BLOCK))
        return cls(blocks=state["blocks"], penalty=penalty, factorization=factorization)


@pytest.fixture
def blocks():
    """Register the new kind, and return a problem that it suits."""
    registry.KINDS.append(BlockJacobi)
    blocks = [decaying_problem(30, BLOCK, seed=seed)[0] for seed in range(80)]
    A = sp.block_diag([sp.coo_array(block) for block in blocks], "csr")
    yield A, np.random.default_rng(0).standard_normal(A.shape[0])
    registry.KINDS.remove(BlockJacobi)


def assert_inverts(M, H):
    np.testing.assert_allclose(as_array(M) @ H, np.eye(len(H)), atol=1e-8)


def test_a_new_kind_takes_part_in_solves(blocks):
    A, b = blocks
    for result in adaptive_ihs(A, b, 0.01), RidgeSolver(A, 0.01).solve(b):
        assert (result.converged, result.preconditioner_kind) == (True, "block")
        assert result.iterations < 8
    assert true_error(A.toarray(), b, 0.01, result.x) < 1e-8
    assert_inverts(result.preconditioner, hessian(A, 0.01))
    assert ridge_path(A, b, [1, 0.01]).converged.all()


@pytest.mark.parametrize("method", ["block", "auto"])
@pytest.mark.parametrize("source", ["ridge", "sparse"])
def test_a_new_kind_is_built_by_name_and_by_itself(blocks, method, source):
    A, H = blocks[0], hessian(blocks[0], 0.01)
    given = RidgeHessian(A, 0.01) if source == "ridge" else sp.csr_array(H)
    M = preconditioner(given, method=method, rng=0)
    assert M.kind == "block"
    assert_inverts(M, H)


def test_a_new_kind_is_a_whole_operator(blocks):
    A = blocks[0]
    M = preconditioner(RidgeHessian(A, 0.01), method="block")
    assert repr(M).startswith(
        "HessianInverse(kind='block', shape=(1600, 1600), nu=0.01"
    )
    assert_inverts(M.sqrt() @ M.sqrt().T, hessian(A, 0.01))
    assert_inverts(pickle.loads(pickle.dumps(M)), hessian(A, 0.01))
    assert_inverts(M.with_nu(3), hessian(A, 3))
    assert_inverts(M.with_matrix(RidgeHessian(2 * A, 3)), hessian(2 * A, 3))
    with pytest.raises(NotImplementedError, match="'block', has no log determinant"):
        M.logdet()
    with pytest.raises(ValueError, match="method='block' needs whole blocks"):
        preconditioner(np.eye(BLOCK + 1), method="block")


class ThroughGram(Primal):
    """Takes its steps on a stored Gram matrix, and certifies on A."""

    steps = 0

    def product(self, V, arithmetic):
        type(self).steps += 1
        move, _ = super().product(0 * V, arithmetic)
        A = self.matrix.toarray()
        change = V @ (A.T @ A)
        return move._replace(v=V, change=change), np.vecdot(V, change)


class GramSolver(Solver):
    def _system(self, form, batch):
        return ThroughGram(batch)


def test_a_system(monkeypatch):
    monkeypatch.setattr(data, "Solver", GramSolver)
    A, b = decaying_problem()
    result = adaptive_ihs(A, b, 0.1, sketch="sparse_sign", sketch_size=100, rng=0)
    assert result.converged
    assert ThroughGram.steps >= result.iterations > 1
    assert true_error(A, b, 0.1, result.x) < 1e-8
