"""Every kind of preconditioner survives a new ν, new weights, a path and a pickle."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from benchmarks.grids import gaussian
from sketchprecond import RidgeSolver, ridge_path
from tests.helpers import as_array, decaying_problem, true_error
from tests.routes import ROUTES
from tests.sparse_problems import grid, words

pytestmark = pytest.mark.filterwarnings("error")

SPARSE = {"DIRECT_STEPS": 0, "SPARSE_OVERHEAD": 0, "CHOLESKY": 1e9}
NO_GRID = SPARSE | {"MIN_GRID_CELLS": 1e9}
# For each kind: a matrix, a ν, and constants under which the planner takes that kind.
CASES = {
    "diagonal": (lambda: decaying_problem(900, 90, 1.0)[0], 1.0, SPARSE),
    "exact": (lambda: decaying_problem(900, 90)[0], 0.01, {}),
    "sparse_sign": (lambda: decaying_problem(3000, 900)[0], 1e-3, {"DIRECT_STEPS": 0}),
    "cholesky": (lambda: grid(30, 30), 1e-3, NO_GRID | {"ELIMINATED_ENTRY": 1e9}),
    "approximate_cholesky": (
        lambda: grid(9, 9, 9),
        1e-3,
        NO_GRID | {"ORDERED_UNKNOWN": 1e9},
    ),
    **{
        kind: (lambda: grid(30, 30, spread=0.5), 1e-3, ROUTES[kind])
        for kind in ("incomplete_cholesky", "multigrid")
    },
    "grid": (lambda: sp.csr_array(as_array(gaussian((30, 36))).round(9)), 0.01, SPARSE),
    "low_rank": (
        lambda: words(700, 2500),
        0.03,
        SPARSE
        | {
            "SURVEY_ENTRY": 1e9,
            "HEAVY_ENTRY": 0,
            "CHOLESKY": 0.45,
            "SPARSE_GRAM_ENTRY": 1e9,
        },
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_kind_survives_every_change(kind, force, rng):
    make, nu, constants = CASES[kind]
    force(**constants)
    A = make()
    dense = A if isinstance(A, np.ndarray) else A @ np.eye(A.shape[1])
    b, solver = rng.standard_normal(A.shape[0]), RidgeSolver(A, nu, rng=0)
    M, weights = solver.solve(b).preconditioner, rng.uniform(0.5, 2, len(b))
    for changed, new_nu, new_weights in (
        (solver, nu, None),
        (solver.with_nu(2 * nu), 2 * nu, None),
        (solver.with_weights(weights), nu, weights),
        (pickle.loads(pickle.dumps(solver)), nu, None),
    ):
        result = changed.solve(b)
        assert result.preconditioner_kind == kind
        assert true_error(dense, b, new_nu, result.x, new_weights) < 1e-8
    path = ridge_path(A, b, [nu, 2 * nu], rng=0)
    assert list(path.preconditioner_kind) == [kind, kind]
    assert true_error(dense, b, 2 * nu, path.x[1]) < 1e-8
    g = rng.standard_normal(M.shape[0])
    assert_allclose(
        pickle.loads(pickle.dumps(M)) @ g, M @ g, atol=1e-4 * abs(M @ g).max()
    )
