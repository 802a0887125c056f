"""The claims of Lacotte and Pilanci (2020), by their numbers in the paper."""

import numpy as np
import pytest
import scipy.linalg as la

from sketchprecond import SRHT, GaussianSketch, SketchedHessianInverse, adaptive_ihs
from sketchprecond._algorithm1 import PaperConstants
from tests.helpers import effective_dimension, hessian, svd_solution, with_spectrum

N, NU = 8192, 0.05
VALUES = 0.8 ** np.arange(60)
A = with_spectrum(N, VALUES)
B = A @ np.ones(60) + 0.01 * np.random.default_rng(0).standard_normal(N)
H, SOLUTION = hessian(A, NU), svd_solution(A, B, NU)
D_SQUARED = 1 / (1 + NU**2)
DIMENSION = effective_dimension(VALUES, NU) / D_SQUARED
OVERSAMPLING = 16 / 3 * (1 + np.sqrt(8 * np.log(DIMENSION * N) / DIMENSION)) ** 2
SRHT_ROWS = OVERSAMPLING * DIMENSION * np.log(DIMENSION)
seeds = pytest.mark.parametrize("seed", range(5))


def errors(iterates):
    return np.array([0.5 * (x - SOLUTION) @ H @ (x - SOLUTION) for x in iterates])


def edges(SA):
    return la.eigvalsh(hessian(SA, NU), H)[[0, -1]]


def heavy_ball(M, step, momentum, count):
    iterates = [np.zeros(60)] * 2
    for _ in range(count):
        previous, x = iterates[-2:]
        iterates.append(
            x - step * M.solve(H @ (x - SOLUTION)) + momentum * (x - previous)
        )
    return iterates[1:]


@seeds
def test_theorems_1_and_2(seed):
    SA = GaussianSketch(30, N, rng=seed) @ A
    low, high = edges(SA)
    M, constants = (
        SketchedHessianInverse.from_sketch(SA, NU),
        PaperConstants.for_eigenvalues(low, high),
    )
    delta = errors(heavy_ball(M, constants.gradient_step, 0, 30))
    assert np.max(delta[1:] / delta[:-1]) <= ((high - low) / (high + low)) ** 2 * (
        1 + 1e-6
    )
    delta = errors(heavy_ball(M, constants.polyak_step, constants.polyak_rate, 40))
    rate = ((high**0.5 - low**0.5) / (high**0.5 + low**0.5)) ** 2
    # The claim is about the limit; at step t the extreme modes carry a factor t².
    assert delta[40] / delta[0] <= (2 * 40 + 1) ** 2 * rate**40


@pytest.mark.parametrize("method", ["gradient", "polyak"])
@pytest.mark.parametrize(
    ("sketch", "rho", "low", "high"),
    [
        ("srht", 0.25, 0.5, 1.5),
        ("gaussian", 0.1, (1 - 1.3 * 0.1**0.5) ** 2, (1 + 1.3 * 0.1**0.5) ** 2),
    ],
)
def test_the_solver_takes_the_papers_steps(method, sketch, rho, low, high):
    iterates = []
    result = adaptive_ihs(
        A,
        B,
        NU,
        method=method,
        sketch=sketch,
        rho=rho,
        sketch_size=1000,
        callback=iterates.append,
        rng=0,
    )
    step, momentum = 2 / (1 / low + 1 / high), 0
    if method == "polyak":
        step = 4 / (low**-0.5 + high**-0.5) ** 2
        momentum = ((high**0.5 - low**0.5) / (high**0.5 + low**0.5)) ** 2
    assert result.rejections == 0
    expected = heavy_ball(result.preconditioner, step, momentum, 2)[1:]
    np.testing.assert_allclose(iterates[:2], expected, atol=1e-3)
    delta = errors([np.zeros(60), *iterates])
    assert delta[-1] / delta[0] <= ((high - low) / (high + low)) ** (2 * len(iterates))


@seeds
def test_theorem_3(seed):
    rho = 0.05
    low, high = edges(GaussianSketch(int(DIMENSION / rho) + 1, N, rng=seed) @ A)
    assert low >= 1 - D_SQUARED + D_SQUARED * (1 - 1.3 * rho**0.5) ** 2
    assert high <= 1 - D_SQUARED + D_SQUARED * (1 + 1.3 * rho**0.5) ** 2


@seeds
def test_theorem_4(seed):
    rho = 0.5
    low, high = edges(SRHT(int(SRHT_ROWS / rho) + 1, N, rng=seed) @ A)
    assert 1 - D_SQUARED * rho**0.5 <= low <= high <= 1 + D_SQUARED * rho**0.5


def test_lemma_1(rng):
    S, x = SRHT(40, N, rng=0), rng.standard_normal(60)
    augmented = np.vstack([A, NU * np.eye(60)])
    U = la.svd(augmented, full_matrices=False)[0]
    SU = np.vstack([S @ U[:N], U[N:]])
    error = U.T @ augmented @ (x - SOLUTION)
    decrement = SketchedHessianInverse(A, NU, sketch=S).newton_decrement(
        H @ x - A.T @ B
    )
    assert decrement == pytest.approx(0.5 * error @ la.solve(SU.T @ SU, error))


@seeds
@pytest.mark.parametrize("method", ["gradient", "polyak"])
@pytest.mark.parametrize("sketch", ["gaussian", "srht"])
def test_theorems_5_and_6(seed, method, sketch):
    rho, iterates = 0.15, [np.zeros(60)]
    result = adaptive_ihs(
        A,
        B,
        NU,
        method=method,
        sketch=sketch,
        rho=rho,
        callback=iterates.append,
        rng=seed,
    )
    if sketch == "gaussian":
        enough, factor = 5 * DIMENSION / rho, 9 * DIMENSION
        rate = (2 * 1.3 * rho**0.5 / (1 + 1.69 * rho)) ** 2
    else:
        enough, factor, rate = (1 + rho**0.5) / (1 - rho**0.5) * SRHT_ROWS / rho, 2, rho
    assert result.sketch_size == 2**result.rejections  # doubling from one row
    assert result.sketch_size <= min(2 * enough, N / 8)
    assert result.rejections <= np.log2(enough) + 1
    delta = errors(iterates)
    assert np.all(
        delta / delta[0] <= factor * (1 + 1 / NU**2) * rate ** np.arange(len(delta))
    )


def printed_steps(M, count):
    """Return the iterates and kinds of step of lines 2 to 12, for the SRHT at ρ = ¼."""
    mu_gd, c_gd = 3 / 4, 1 / 4
    mu_p, c_p = 6 - 3 * 3**0.5, 7 - 4 * 3**0.5

    def r(x):
        return M.newton_decrement(H @ (x - SOLUTION))

    iterates, kinds = [np.zeros(60)] * 2, []
    for t in range(1, count + 1):
        previous, x = iterates[-2:]
        direction = M.solve(H @ (x - SOLUTION))
        trial = x - mu_p * direction + c_p * (x - previous)
        if (r(trial) / r(iterates[0])) ** (1 / t) <= c_p:
            kinds.append("polyak")
        else:
            trial = x - mu_gd * direction
            assert r(trial) / r(x) <= c_gd
            kinds.append("gradient")
        iterates.append(trial)
    return iterates[2:], kinds


def run_with_one_sketch(method, size, seed):
    iterates = []
    options = {"sketch_size": size, "callback": iterates.append, "rtol": 1e-3}
    result = adaptive_ihs(A, B, NU, method=method, rng=seed, **options)
    assert result.rejections == 0
    return result, iterates


@pytest.mark.parametrize(
    ("size", "seed", "expected"),
    [
        (128, 1, {"gradient"}),
        (256, 5, {"gradient"}),
        (256, 0, {"gradient", "polyak"}),
        (256, 4, {"gradient", "polyak"}),
        (512, 0, {"polyak"}),
    ],
)
def test_momentum_is_refused_only_where_the_paper_refuses_it(size, seed, expected):
    """A sketch that just sustains the gradient step is too small for Polyak's."""
    result, iterates = run_with_one_sketch("polyak", size, seed)
    printed, kinds = printed_steps(result.preconditioner, len(iterates))
    assert set(kinds) == expected
    assert np.all(
        errors(iterates - np.array(printed) + SOLUTION) < 1e-3 * errors(printed)
    )
    plain, _ = run_with_one_sketch("gradient", size, seed)
    assert np.array_equal(result.x, plain.x) == (expected == {"gradient"})
