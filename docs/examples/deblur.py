"""Deblur an image with a gradient penalty, and choose ν by cross-validation."""

import matplotlib.pyplot as plt
import numpy as np
from pylops import Gradient
from pylops.signalprocessing import Convolve2D

from sketchprecond import choose_nu
from sketchprecond.plot import plot_choice

rows, columns = np.mgrid[-1:1:32j, -1:1:32j]
radius = np.hypot(rows, columns)
sharp = (radius < 0.85) * (0.6 + 0.4 * np.cos(9 * radius**2))

bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
blur = Convolve2D(sharp.shape, np.outer(bell, bell) / bell.sum() ** 2, offset=(5, 5))
noise = 0.005 * np.random.default_rng(0).standard_normal(sharp.shape)
blurred = blur @ sharp + noise

L = Gradient(sharp.shape, kind="forward")
choice = choose_nu(blur, blurred.ravel(), np.geomspace(1e-3, 0.3, 16), L=L, rng=0)
restored = choice.result.x.reshape(sharp.shape)
assert np.linalg.norm(restored - sharp) < 0.7 * np.linalg.norm(blurred - sharp)

figure, axes = plt.subplots(1, 4, figsize=(11, 2.9), layout="constrained")
images = {"original": sharp, "blurred and noisy": blurred, "restored": restored}
for ax, (title, image) in zip(axes, images.items(), strict=False):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plot_choice(choice, axes[3])
plt.show()
