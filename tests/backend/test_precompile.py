"""After `precompile`, no real solve needs a kernel that it did not ask for."""

import sys
import warnings
from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from numba import typeof
from numba.core.dispatcher import Dispatcher
from numba.extending import is_jitted
from scipy.sparse.linalg import cg
from scipy.spatial.distance import cdist

import sketchprecond as s
from benchmarks.datasets import differences, one_hot
from sketchprecond import _precompile, estimators
from tests.helpers import decaying_problem, run_python
from tests.mesh_problems import solid
from tests.routes import ROUTES, set_constants

FLOATS = np.float64, np.float32


def fit_models(A, B):
    labels = B[:, 0] > 0
    s.ridge_path(A, B[:, 0], [3, 1, 0.3], rng=0)
    s.choose_nu(A, B[:, 0], [3, 1, 0.3], rng=0)
    s.posterior_variance(A, 0.1, A[:20], rng=0)
    s.newton_sketch(A, labels, 0.1, rng=0)
    estimators.SketchedRidge().fit(A, B, sample_weight=1.0 + labels)
    estimators.SketchedLogisticRegression().fit(A, B[:, :3].argmax(axis=1))
    estimators.SketchedPoissonRegressor().fit(A, 1.0 + labels)


def solve_dense_problems():
    A, B = decaying_problem(1500, 70, 0.9, targets=(7,))
    for dtype, order in product(FLOATS, "CF"):
        stored, targets = A.astype(dtype, order=order), B.astype(dtype)
        for sketch in "auto", "sparse_sign", "srht":
            s.adaptive_ihs(stored, targets[:, 0], 1e-2, sketch=sketch, rng=0)
            s.adaptive_ihs(stored, targets, 1e-2, sketch=sketch, rng=0)
        s.adaptive_ihs(stored.T, targets[:70, 0], 1e-2, rng=0)
        fit_models(stored, targets)


def solve_sparse_problems(rng):
    designs = differences(14, 14, 14), one_hot(rng.integers(900, size=(6000, 2)))
    for A, dtype, store in product(designs, FLOATS, (sp.csr_array, sp.csc_array)):
        stored = store(A, dtype=dtype)
        B = rng.standard_normal((A.shape[0], 7)).astype(dtype)
        s.adaptive_ihs(stored, B[:, 0], 1e-3, rng=0)
        for method in "cholesky", "approximate_cholesky", "low_rank":
            M = s.SparseHessianInverse(stored, 0.1, method=method, rng=0)
            s.adaptive_ihs(stored, B, 0.1, M=M, rng=0)
        fit_models(stored, B)


def precondition(rng):
    def run(H, **options):
        cg(H, np.ones(H.shape[0]), M=s.preconditioner(H, rng=0, **options), maxiter=2)

    D, (elastic, motions) = differences(15, 15, 15), solid(10, 10, 10)
    laplacian = D.T @ D + 1e-4 * sp.eye_array(D.shape[1])
    meshes = [sp.kron(laplacian, np.eye(order) + 0.5) for order in (1, 2, 6)]
    for H, dtype in product((*meshes, elastic), FLOATS):
        for method in "auto", "incomplete_cholesky", "multigrid":
            run(sp.csc_array(H, dtype=dtype), method=method)
    run(elastic, method="multigrid", near_null=motions)
    run(elastic, method="cholesky")
    run(laplacian, method="grid")
    points = rng.random((900, 2))
    K = np.exp(-5 * cdist(points, points))
    for dtype, order in product(FLOATS, "CF"):
        for method in "vecchia", "nystrom", "cholesky":
            run((K + 0.01 * np.eye(900)).astype(dtype, order=order), method=method)
        s.kernel_ridge(K.astype(dtype, order=order), points[:, 0], 0.1, rng=0)
        model = estimators.SketchedKernelRidge(
            alpha=1e-3, kernel="laplacian", random_state=0
        )
        many = rng.random((3000, 2)).astype(dtype, order=order)
        model.fit(many, many[:, 0]).predict(many[:9], return_std=True)


def unloaded_kernels():
    """Yield the name of each kernel that this process has no machine code for."""
    for name, module in sys.modules.copy().items():
        if name.startswith("sketchprecond"):
            for member in filter(is_jitted, vars(module).values()):
                if not (
                    member.signatures or member.targetoptions["no_cpython_wrapper"]
                ):
                    yield str(member.py_func)


def print_kernels_that_precompile_misses():
    """Print each signature that a solve asks for first, on disk already or not."""
    requests, patch = set(), pytest.MonkeyPatch()
    compile_for, run_products = Dispatcher._compile_for_args, _precompile._run_products
    is_dry = False

    def request(kernel, *args):
        requests.add(f"{kernel.py_func} {[typeof(arg) for arg in args]}")
        if is_dry and kernel.py_func.__annotations__["return"] is None:
            return lambda *_: None
        return compile_for(kernel, *args)

    def dry_run(matrix):
        # Nothing reads these products, and compiling them all would take minutes.
        nonlocal is_dry
        is_dry = True
        with np.errstate(all="ignore"):
            run_products(matrix)
        is_dry = False

    patch.setattr(Dispatcher, "_compile_for_args", request)
    patch.setattr(_precompile, "_run_products", dry_run)
    with warnings.catch_warnings(action="error"):
        s.precompile()
    known, rng = requests.copy(), np.random.default_rng(1)
    print(*{name for name in unloaded_kernels() if name not in str(known)}, end="")
    set_constants(patch, ROUTES["compiled kernels"])
    solve_sparse_problems(rng)
    precondition(rng)
    solve_dense_problems()
    set_constants(patch, ROUTES["working copy"] | ROUTES["no exact factor"])
    solve_dense_problems()
    print(*sorted(requests - known), sep="\n", end="")


@pytest.mark.slow
def test_no_solve_compiles_after_precompile():
    script = """
        from tests.backend.test_precompile import print_kernels_that_precompile_misses
        print_kernels_that_precompile_misses()
    """
    assert run_python(script, timeout=900) == ""
