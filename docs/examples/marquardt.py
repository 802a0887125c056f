"""Fit a photograph by Gaussian blobs, with Levenberg and Marquardt's method."""

from time import perf_counter

import numpy as np
from scipy.optimize import least_squares
from sklearn.datasets import load_sample_image

from sketchprecond import RidgeSolver

image = load_sample_image("flower.jpg")[80:380:5, 170:470:5, 0] / 255
pixels = np.indices(image.shape).reshape(2, -1, 1) / len(image)
centres = (np.indices((7, 7)).reshape(2, -1) + 0.5) / 7
start = np.concatenate([np.full(49, 0.2), np.full(49, 10.0), *centres])


def blobs(parameters):
    """Return the parts of each blob, and its value at each pixel."""
    heights, sharpness, *centre = parameters.reshape(4, 1, -1)
    offsets = pixels - centre
    squares = np.sum(offsets**2, axis=0)
    return heights, sharpness, offsets, squares, np.exp(-(sharpness**2) * squares)


def residuals(parameters):
    """Return the model less the image."""
    heights, *_, bells = blobs(parameters)
    return bells @ heights[0] - image.ravel()


def jacobian(parameters):
    """Return the derivatives by heights, sharpness and centres."""
    heights, sharpness, offsets, squares, bells = blobs(parameters)
    slopes = 2 * heights * sharpness * bells
    return np.hstack([bells, -slopes * squares, *(slopes * sharpness * offsets)])


began, x, r = perf_counter(), start, residuals(start)
solver = RidgeSolver(jacobian(x), nu=10, rng=0)
for _ in range(30):
    trial = x + solver.solve(-r, rtol=1e-4).x
    if np.linalg.norm(new := residuals(trial)) < np.linalg.norm(r):
        x, r = trial, new
        solver = solver.with_matrix(jacobian(x)).with_nu(solver.nu / 2)
    else:  # the same Jacobian, so only its Gram matrix is factored again
        solver = solver.with_nu(3 * solver.nu)
print(f"RidgeSolver:   cost {r @ r / 2:.2f} in {perf_counter() - began:.2f} s")

began = perf_counter()
theirs = least_squares(residuals, start, jacobian, max_nfev=31)
print(f"least_squares: cost {theirs.cost:.2f} in {perf_counter() - began:.2f} s")
assert r @ r / 2 < 1.2 * theirs.cost
