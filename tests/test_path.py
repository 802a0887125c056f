import numpy as np
import pytest

from sketchprecond import SRHT, ConvergenceWarning, adaptive_ihs, ridge_path
from tests.helpers import (
    SKETCH_KINDS,
    STORAGES,
    TINY_A,
    TINY_B,
    decaying_problem,
    differences,
    true_error,
)

NUS = [1e-2, 10, 1e-3, 0.3, 1e-2, 1, 0, 0.1]


def assert_solves_every_nu(path, A, b, weights):
    assert path.nus.tolist() == NUS
    assert path.x.shape == (8, A.shape[1], *b.shape[1:])
    assert path.converged.tolist() == [True] * 8
    for nu, x, estimate, norm in zip(
        NUS, path.x, path.error_estimate, path.residual_norm, strict=True
    ):
        assert true_error(A, b, nu, x, weights) <= estimate + 1e-13
        np.testing.assert_allclose(
            norm, np.sqrt(weights @ (A @ x - b) ** 2), atol=1e-12
        )
    assert path.preconditioner.nu == 0


@pytest.mark.parametrize("storage", ["C", "csc", "operator"])
@pytest.mark.parametrize("sketch", ["auto", "sparse_sign", "srht"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("targets", [(), (1,), (3,), (45,)])
def test_every_nu_is_solved_in_the_callers_order(storage, sketch, wide, targets, rng):
    A, b = decaying_problem(200, 20, wide=wide, targets=targets)
    weights = 0.5 + rng.random(len(A))
    path = ridge_path(
        STORAGES[storage](A), b, NUS, weights=weights, sketch=sketch, rng=0
    )
    assert_solves_every_nu(path, A, b, weights)


def test_a_path_takes_the_steps_of_its_hardest_nu():
    A, b = decaying_problem(2000, 300, 0.95)
    options = {"sketch_size": 300, "max_sketch_size": 300, "rng": 0}
    path = ridge_path(A, b, np.geomspace(1, 1e-2, 20), **options)
    assert path.converged.all()
    assert path.sketch_size == 300
    assert path.iterations <= adaptive_ihs(A, b, 1e-2, **options).iterations + 1


def test_a_miss_is_reported_for_its_own_nu():
    A, b = decaying_problem()
    with pytest.warns(ConvergenceWarning) as caught:
        path = ridge_path(
            A, b, [1e-4, 1e4], maxiter=2, sketch_size=4, max_sketch_size=4
        )
    assert len(caught) == 1
    assert path.converged.tolist() == [False, True]
    assert "converged=1/2" in repr(path)


@pytest.mark.parametrize("nus", [[], 1.0, [[1.0]], [1, -1], [np.inf]])
def test_bad_nus(nus):
    with pytest.raises(ValueError, match="nus"):
        ridge_path(TINY_A, TINY_B, nus)


papers_methods = pytest.mark.parametrize("method", ["polyak", "gradient"])


@papers_methods
@pytest.mark.parametrize("storage", ["C", "csc", "operator"])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("targets", [(), (3,)])
def test_the_papers_methods_solve_every_nu(method, storage, wide, targets, rng):
    A, b = decaying_problem(200, 20, wide=wide, targets=targets)
    weights = 0.5 + rng.random(len(A))
    path = ridge_path(
        STORAGES[storage](A), b, NUS, weights=weights, method=method, rng=0
    )
    assert_solves_every_nu(path, A, b, weights)
    assert path.dual.tolist() == [wide] * 8


@pytest.mark.parametrize("sketch", SKETCH_KINDS)
@pytest.mark.parametrize("unit", [1, 1j])
def test_the_papers_path_takes_a_penalty_and_a_prior(sketch, unit):
    A, b = decaying_problem(400, 20)
    b, L, prior = b + unit * b[::-1], differences(20, 1).toarray(), np.arange(20.0)
    path = ridge_path(
        A, b, NUS, L=L, prior=prior, method="polyak", sketch=sketch, rng=0
    )
    for nu, x in zip(NUS, path.x, strict=True):
        stacked = np.vstack([A, nu * L])
        exact = np.linalg.lstsq(stacked, np.r_[b, nu * L @ prior], rcond=None)[0]
        error, size = (np.linalg.norm(stacked @ v) for v in (x - exact, exact))
        assert error <= 1e-8 * size


def test_the_papers_path_ends_at_the_shortest_solution():
    A, b = decaying_problem(400, 10)
    A = np.c_[A, A[:, :2], 0 * b]
    path = ridge_path(A, b, [0, 1], method="polyak", rng=0)
    np.testing.assert_allclose(path.x[0], np.linalg.pinv(A, 1e-10) @ b, atol=1e-6)
    assert path.rank[0] == 10


@papers_methods
def test_the_papers_path_starts_from_the_last_solution(method):
    A, b = decaying_problem(2000, 40)
    first = adaptive_ihs(A, b, 0.1, method=method, rng=0)
    path = ridge_path(A, b, [0.1 - 1e-7, 0.1, 0.1], method=method, rng=0)
    np.testing.assert_array_equal(path.x[1:], [first.x, first.x])
    assert path.converged.all()
    assert first.iterations < path.iterations < 1.5 * first.iterations


@papers_methods
@pytest.mark.parametrize("sketch", ["srht", SRHT(2, 4000, rng=0)])
def test_the_sketch_never_shrinks_along_the_papers_path(method, sketch):
    A, b = decaying_problem(4000, 30)
    nus = [1e-2, 1, 0, 1e-9, 1e-4, 0.1]
    path = ridge_path(A, b, nus, method=method, sketch=sketch, rng=0)
    # Once the user's sketch has failed, the solver's own start from one row.
    sizes = path.history.sketch_size
    sizes = sizes[sizes.argmin() :]
    assert path.converged.all()
    assert (
        0
        < sizes[0]
        == path.history.sketch_size[:5].min()
        < sizes[-1]
        == path.sketch_size
    )
    assert np.all(np.diff(sizes) >= 0)


@papers_methods
def test_the_papers_path_warns_once_and_limits_the_steps_of_each_nu(method):
    A, b = decaying_problem()
    with pytest.warns(ConvergenceWarning, match="maxiter") as caught:
        path = ridge_path(
            A, b, [1e-3, 1e4, 1e-2], method=method, maxiter=8, rtol=1e-4, rng=0
        )
    assert len(caught) == 1
    assert path.converged.tolist() == [False, True, False]
    assert 16 < path.iterations <= 24


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "polyak", "bounds": (0, 1)}, "bounds need method='cg'"),
        ({"method": "polyak", "rho": 2}, "rho must be in"),
        ({"method": "polyak", "eta": 2}, "eta must be in"),
        ({"rho": 0.1}, "rho and eta belong"),
        ({"method": "newton"}, "method"),
    ],
)
def test_a_path_refuses_what_its_method_cannot_do(options, message):
    with pytest.raises(ValueError, match=message):
        ridge_path(TINY_A, TINY_B, [1, 2], **options)
