"""Kriging: a map of a rough field, and of its uncertainty, from scattered samples."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import Matern

from sketchprecond.estimators import SketchedKernelRidge

rng = np.random.default_rng(0)
length, noise = 0.1, 0.1
# A sum of waves, whose frequencies follow the spectrum of the Matérn 3/2 kernel.
frequencies = rng.normal(size=(2, 1000)) / np.sqrt(rng.chisquare(3, 1000) / 3) / length
phases = rng.uniform(0, 2 * np.pi, 1000)


def field(points):
    """Return the true field at some points."""
    return np.sqrt(2 / 1000) * np.cos(points @ frequencies + phases).sum(axis=1)


# The samples thin out to the east, and there are none in a lake.
X = rng.random((4000, 2)) ** [3, 1]
X = X[np.hypot(*(X - [0.6, 0.6]).T) > 0.12]
y = field(X) + noise * rng.standard_normal(len(X))

model = SketchedKernelRidge(noise**2, kernel=Matern(length, nu=1.5)).fit(X, y)
ticks = (np.arange(60) + 0.5) / 60
grid = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
mean, std = model.predict(grid, return_std=True)
assert 0.9 < np.mean(abs(mean - field(grid)) < 2 * std) < 0.99

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
maps = [("mean", mean, "RdBu_r"), ("standard deviation", std, "viridis")]
for ax, (title, values, cmap) in zip(axes, maps, strict=True):
    figure.colorbar(ax.pcolormesh(ticks, ticks, values.reshape(60, 60), cmap=cmap))
    ax.set(title=title, aspect="equal")
axes[1].plot(*X.T, "w.", markersize=0.5)
plt.show()
