"""An additive model of three smooth terms. The data choose how smooth each is."""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.interpolate import BSpline

from sketchprecond import choose_penalties, posterior_variance

rng, size = np.random.default_rng(0), 25
truths = [lambda t: np.sin(14 * t), lambda t: 6 * (t - 0.5) ** 2, lambda t: t]
inputs = rng.random((3, 600))
b = sum(f(t) for f, t in zip(truths, inputs, strict=True)) + rng.normal(0, 0.5, 600)


def basis(t):
    """Return cubic B-splines. Without the first, no term can hold a constant."""
    return BSpline.design_matrix(t, np.arange(-3, size + 2) / (size - 2), 3)[:, 1:]


A = sp.hstack([np.ones((600, 1)), *map(basis, inputs)], format="csr")
groups = np.r_[-1, np.arange(3).repeat(size)]
bends = sp.csr_array(np.diff(np.eye(size + 1), 2, axis=0)[:, 1:])
choice = choose_penalties(A, b, groups, L=sp.block_diag([[[0]], *3 * [bends]]))
assert abs(choice.noise - 0.5) < 0.05

L = sp.block_diag([[[0]], *(nu * bends for nu in np.minimum(choice.nus, 1e4))])
figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
t = np.linspace(0, 1, 200)
for k, ax in enumerate(axes):
    X = np.zeros((len(t), A.shape[1]))
    X[:, groups == k] = basis(t).toarray() - basis(t).mean(axis=0)
    term = X @ choice.result.x
    band = 2 * choice.noise * np.sqrt(posterior_variance(A, 1, X, L=L))
    ax.fill_between(t, term - band, term + band, alpha=0.3)
    ax.plot(t, term, t, truths[k](t) - truths[k](t).mean(), "k:")
    ax.set_title(f"{choice.effective_dimension[k]:.1f} degrees of freedom")
plt.show()
