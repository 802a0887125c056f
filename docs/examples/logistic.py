"""Logistic regression with a ridge penalty, by Newton-CG."""

import numpy as np
from scipy.sparse.linalg import cg
from scipy.special import expit

from sketchprecond import RidgeHessian, SketchedHessianInverse

rng = np.random.default_rng(0)
n, d, nu = 10_000, 300, 0.1
A = rng.standard_normal((n, d)) * 0.95 ** np.arange(d)
y = rng.random(n) < expit(A @ rng.standard_normal(d))


def loss(x):
    """Return the penalised negative log-likelihood."""
    scores = A @ x
    return np.sum(np.logaddexp(0, scores) - y * scores) + 0.5 * nu**2 * x @ x


x = np.zeros(d)
for step in range(30):
    p = expit(A @ x)
    gradient, weights = A.T @ (p - y) + nu**2 * x, p * (1 - p)
    M = SketchedHessianInverse(A, nu, weights=weights, rng=rng)
    decrement = M.newton_decrement(gradient)
    print(f"step {step}: decrement {decrement:.1e}, sketch size {M.sketch_size}")
    if decrement < 1e-9:
        break
    direction, _ = cg(RidgeHessian(A, nu, weights=weights), -gradient, M=M, rtol=1e-4)
    length, current = 1.0, loss(x)
    while loss(x + length * direction) > current + 0.1 * length * gradient @ direction:
        length /= 2
    x += length * direction

assert np.linalg.norm(gradient) < 1e-3
