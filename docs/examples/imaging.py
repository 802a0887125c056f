"""Sharpen a photograph, given nothing but a function that blurs."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.sparse.linalg import LinearOperator, cg
from sklearn.datasets import load_sample_image

from sketchprecond import GridHessianInverse, RidgeHessian, adaptive_ihs

image = load_sample_image("china.jpg")[60:220, 80:280].mean(axis=2) / 255


def blur(x):
    """Blur a flattened image. The filter is its own adjoint."""
    return gaussian_filter(x.reshape(image.shape), 2).ravel()


A, nu = LinearOperator((image.size, image.size), blur, blur), 0.01
b = A @ image.ravel() + np.random.default_rng(0).normal(0, 0.001, image.size)

result = adaptive_ihs(A, b, nu, rng=0)
assert result.preconditioner_kind == "grid"
assert result.preconditioner.grid == image.shape  # it was never told

figure, axes = plt.subplots(1, 3, figsize=(11, 3), layout="constrained")
for ax, x, title in zip(axes, (b, result.x), ("Blurred", "Restored"), strict=False):
    ax.imshow(x.reshape(image.shape), "gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])

H, g = RidgeHessian(A, nu), A.T @ b
for label, M in ("cg", None), ("cg with M", GridHessianInverse(A, nu, rng=0)):
    errors = []

    def note(x, errors=errors):
        """Keep the relative error of an iterate."""
        errors.append(np.sqrt((x - result.x) @ (H @ (x - result.x)) / (g @ result.x)))

    cg(H, g, M=M, rtol=1e-8, maxiter=200, callback=note)
    axes[2].semilogy(np.arange(len(errors)) + 1, errors, label=label)
axes[2].set(xlabel="step", ylabel="relative error")
axes[2].legend()
plt.show()
