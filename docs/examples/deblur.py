"""Deblur an image. The blur is a PyLops operator, never stored as a matrix."""

import matplotlib.pyplot as plt
import numpy as np
from pylops.signalprocessing import Convolve2D

from sketchprecond import adaptive_ihs

rows, columns = np.mgrid[-1:1:96j, -1:1:96j]
radius = np.hypot(rows, columns)
sharp = (radius < 0.85) * (0.5 + 0.5 * (np.sin(18 * radius**2) > 0))

bell = np.exp(-0.5 * (np.arange(-8, 9) / 2.2) ** 2)
blur = Convolve2D(sharp.shape, np.outer(bell, bell) / bell.sum() ** 2, offset=(8, 8))
noise = 0.002 * np.random.default_rng(0).standard_normal(sharp.shape)
blurred = blur @ sharp + noise

result = adaptive_ihs(blur, blurred.ravel(), nu=0.02, rtol=1e-4, rng=0)
restored = result.x.reshape(sharp.shape)
assert np.linalg.norm(restored - sharp) < 0.8 * np.linalg.norm(blurred - sharp)

figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
images = {"original": sharp, "blurred and noisy": blurred, "restored": restored}
for ax, (title, image) in zip(axes, images.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set_title(title)
    ax.axis("off")
plt.show()
