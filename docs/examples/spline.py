"""A smoothing spline with error bands."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import BSpline

from sketchprecond import choose_nu, posterior_variance

rng = np.random.default_rng(0)
t = np.r_[rng.uniform(0, 0.45, 100), rng.uniform(0.65, 1, 60)]
y = np.sin(9 * t) * (1 + t) + 0.3 * rng.standard_normal(len(t))

knots, grid = np.linspace(-0.1, 1.1, 49), np.linspace(0, 1, 300)
A, X = (BSpline.design_matrix(points, knots, 3) for points in (t, grid))
L = np.diff(np.eye(A.shape[1]), 2, axis=0)

choice = choose_nu(A, y, np.geomspace(0.1, 100, 30), criterion="loo", L=L)
x = choice.result.x
dimension = choice.effective_dimension[np.argmin(choice.scores)]
noise_variance = np.sum((y - A @ x) ** 2) / (len(y) - dimension)
deviation = np.sqrt(noise_variance * posterior_variance(A, choice.nu, X, L=L))
truth = np.sin(9 * grid) * (1 + grid)
assert np.mean(np.abs(X @ x - truth) < 2 * deviation) > 0.8

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(t, y, ".", color="0.6")
ax.plot(grid, truth, "k--", label="true")
ax.plot(grid, X @ x, label="fit")
ax.fill_between(grid, X @ x - 2 * deviation, X @ x + 2 * deviation, alpha=0.25)
ax.legend()
plt.show()
