"""Reconstruct an image from 20 projections, with and without x ≥ 0."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

from sketchprecond import RidgeSolver

side, angles, bins = 64, 20, 94
u, v = (axis.ravel() for axis in np.mgrid[-1:1:64j, -1:1:64j])
image = 1.0 * (abs(np.hypot(u / 0.85, v / 0.65) - 1) < 0.07)
image += (np.hypot(u - 0.3, v - 0.15) < 0.15) + 0.6 * (np.hypot(u + 0.3, v) < 0.1)

# At each angle, a pixel is shared between the two nearest bins of the detector.
turns = np.pi * np.arange(angles)[:, None] / angles
first, share = np.divmod((u * np.cos(turns) + v * np.sin(turns) + 1.42) * side / 2, 1)
rows = (first.astype(int) + bins * np.arange(angles)[:, None]).ravel()
places = np.r_[rows, rows + 1], np.tile(np.arange(side**2), 2 * angles)
A = sp.csr_array((np.r_[1 - share.ravel(), share.ravel()] / side, places))
b = A @ image + 0.002 * np.random.default_rng(0).standard_normal(A.shape[0])

solver = RidgeSolver(A, nu=0.01, rng=0)
plain, positive = solver.solve(b).x, solver.solve(b, bounds=(0, None)).x
assert np.linalg.norm(positive - image) < 0.5 * np.linalg.norm(plain - image)

figure, axes = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
images = {"original": image, "ridge": plain, "ridge with x ≥ 0": positive}
for ax, (title, x) in zip(axes, images.items(), strict=True):
    ax.imshow(x.reshape(side, side), cmap="gray", vmin=-0.2, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.show()
