"""Deblur an image by total variation: minimise ½‖Ax - b‖² + λ‖Lx‖₁ with ADMM."""

import matplotlib.pyplot as plt
import numpy as np
from pylops import Gradient
from pylops.signalprocessing import Convolve2D

from sketchprecond import RidgeSolver

rows, columns = np.mgrid[-1:1:48j, -1:1:48j]
sharp = 0.5 * (np.hypot(rows, columns) < 0.8)
sharp += 0.5 * ((abs(rows + 0.2) < 0.2) & (abs(columns) < 0.45))
sharp -= 0.4 * (np.hypot(rows - 0.4, columns - 0.2) < 0.17)

bell = np.exp(-0.5 * (np.arange(-5, 6) / 2) ** 2)
A = Convolve2D(sharp.shape, np.outer(bell, bell) / bell.sum() ** 2, offset=(5, 5))
b = A @ sharp.ravel() + 0.01 * np.random.default_rng(0).standard_normal(sharp.size)
L, strength, nu = Gradient(sharp.shape, kind="forward"), 1e-3, 0.2

solver = RidgeSolver(A, nu, L=L, rng=0)
x = smooth = solver.solve(b).x
moment, z, u = A.rmatvec(b), np.zeros(L.shape[0]), np.zeros(L.shape[0])
for _ in range(40):
    x = solver.solve_normal(moment + nu**2 * L.rmatvec(z - u), x0=x, rtol=1e-5).x
    slopes = L.matvec(x) + u
    u = slopes.clip(-strength / nu**2, strength / nu**2)
    z = slopes - u  # soft thresholding
assert np.linalg.norm(x - sharp.ravel()) < 0.7 * np.linalg.norm(smooth - sharp.ravel())

figure, axes = plt.subplots(1, 4, figsize=(11, 3.1), layout="constrained")
titles = "original", "blurred and noisy", "ridge", "total variation"
for ax, title, image in zip(axes, titles, (sharp, b, smooth, x), strict=True):
    ax.imshow(image.reshape(sharp.shape), cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.show()
