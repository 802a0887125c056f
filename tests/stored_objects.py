"""One object of each kind that users may pickle, and what each must go on doing.

``python -m tests.stored_objects FILE`` writes them. Never rewrite a file in
``tests/data``: a new format, or class, gets a new file beside the old ones. A second
argument says how many of the first objects to leave out.
"""

import copy
import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import sketchprecond as skp
from sketchprecond import estimators
from tests.helpers import as_array, decaying_problem
from tests.sparse_problems import grid

A, B = decaying_problem(40, 6)
COVARIANCE = np.exp(-abs(A[:, :1] - A[:, 0]) / A.std())
MESH = grid(13, 13, spread=0.5)
# A complex H, whose nodes have two real unknowns.
NODES = (MESH.T @ MESH + 0.1 * sp.eye_array(169)).astype(complex)


def make_objects():
    labels = B > 0
    return [
        skp.GaussianSketch(3, 40, rng=0),
        skp.SRHT(3, 40, rng=0),
        skp.SparseSignSketch(5, 40, nnz_per_column=2, rng=0),
        skp.RidgeHessian(A, 0.5, weights=B**2),
        skp.AugmentedMatrix(A.T, 0.5, dual=True),
        skp.SketchedHessianInverse(A, 0.5, sketch_size=4, rng=0),
        skp.SketchedHessianInverse(1e9 * A.T, 1e8, sketch_size=20, dual=True, rng=0),
        skp.SketchedHessianInverse(A, 0.5, sketch_size=4, rng=0).sqrt(),
        skp.adaptive_ihs(A, B, 0.5),
        skp.adaptive_ihs(A, B, 50, max_sketch_size=9),
        skp.adaptive_ihs(A[:, [0, 0, 1]], B, 0),
        skp.ridge_path(A, B, [1, 2], sketch="srht", rng=0),
        estimators.SketchedRidge().fit(A, B),
        estimators.SketchedRidgeCV().fit(A, B),
        estimators.SketchedRidgeClassifier().fit(A, labels),
        estimators.SketchedRidgeClassifierCV().fit(A, labels),
        skp.RidgeHessian(1j * A, 0.5, L=np.arange(6)),
        skp.SketchedHessianInverse(1j * A, 0.5, L=np.eye(5, 6), sketch_size=9, rng=0),
        skp.adaptive_ihs(A, B, 0.5, L=np.arange(1, 7)),
        skp.choose_nu(A, B, [1e-4, 0.05, 10]),
        skp.newton_sketch(A, labels, 0.5),
        skp.NystromInverse(A @ A.T, 0.5, rank=3, rng=0),
        skp.kernel_ridge(A @ A.T, B, 0.5),
        estimators.SketchedLogisticRegression().fit(A, labels),
        estimators.SketchedPoissonRegressor().fit(A, labels),
        estimators.SketchedKernelRidge().fit(A, B),
        skp.RidgeSolver(A, 0.5, weights=B**2, L=np.eye(5, 6), rng=0),
        skp.SparseHessianInverse(grid(4, 4), 0.5, method="approximate_cholesky", rng=0),
        skp.SparseHessianInverse(grid(4, 4), 0.5, L=grid(16), method="low_rank"),
        skp.choose_penalties(A, B, [0, 0, 0, 1, 1, -1]),
        estimators.SketchedBayesianRidge().fit(A, B),
        estimators.SketchedGammaRegressor().fit(A, B**2),
        estimators.SketchedTweedieRegressor().fit(A, B**2),
        estimators.SketchedTweedieRegressorCV([1]).fit(A, B**2),
        estimators.SketchedLogisticRegressionCV([1]).fit(A, labels),
        estimators.SketchedKernelRidgeCV().fit(A, B),
        skp.SparseHessianInverse(grid(4, 4), 0.5, method="cholesky"),
        skp.GridHessianInverse(grid(4, 6), 0.5, (4, 6), rng=0),
        skp.preconditioner(
            A @ A.T + np.diag(np.arange(40) + 1), method="nystrom", rng=0
        ),
        skp.adaptive_ihs(A, B, 0.5, L=np.arange(1, 7)),
        skp.RidgeSolver(A, 0.5, solves=9).with_L(np.arange(1, 7)),
        estimators.SketchedRidge().partial_fit(A, B),
        estimators.SketchedRidge(0).partial_fit(A[:3], B[:3]),
        *(
            item
            for method in ("incomplete_cholesky", "multigrid")
            for item in (
                skp.SparseHessianInverse(MESH, 0.5, method=method, rng=0),
                skp.preconditioner(NODES, method=method, rng=0),
            )
        ),
        skp.preconditioner(COVARIANCE, method="vecchia", rng=0),
    ]


def behaviour(item):
    """Return what a user can see of an object, as a list of arrays."""
    if isinstance(item, skp.SketchedHessianInverse):
        return [
            as_array(item),
            item.nu,
            item.dual,
            item.sketch_size,
            item.effective_dimension,
        ]
    if getattr(item, "kind", None) in ("incomplete_cholesky", "multigrid"):
        g = np.cos(np.arange(item.shape[0]))
        return [item @ g, item.sqrt().H @ g]
    if isinstance(item, LinearOperator):
        return [as_array(item)]
    if isinstance(item, skp.RidgeResult):
        is_converged = item.status is skp.Status.CONVERGED
        return [
            item.x,
            is_converged,
            item.history.decrement,
            *behaviour(item.preconditioner),
        ]
    if isinstance(item, skp.RidgeSolver):
        return [item.nu, item.solve(B).x]
    if isinstance(item, skp.PenaltyChoice):
        return [1 / item.nus, item.log_evidence, *behaviour(item.result)]
    if isinstance(item, skp.NuChoice):
        return [item.nu, item.scores, *behaviour(item.result)]
    if isinstance(item, skp.PathResult):
        return [item.nus, item.x, item.residual_norm, *behaviour(item.preconditioner)]
    if hasattr(item, "partial_fit"):
        return [item.coef_, copy.deepcopy(item).partial_fit(A[9:], B[9:]).coef_]
    return [item.predict(np.eye(6)), getattr(item, "coef_", 0)]


if __name__ == "__main__":
    pairs = [(item, behaviour(item)) for item in make_objects()]
    del pairs[: int(sys.argv[2]) if sys.argv[2:] else 0]
    Path(sys.argv[1]).write_bytes(pickle.dumps(pairs, protocol=4))
