"""A Gaussian process whose length scale maximises the likelihood."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.gaussian_process.kernels import Matern

from sketchprecond.estimators import SketchedKernelRidge

rng = np.random.default_rng(0)
X = np.r_[rng.uniform(0, 4, 250), rng.uniform(6, 10, 250)][:, None]
y = np.sin(2 * X[:, 0]) + 0.3 * rng.standard_normal(len(X))

scales = np.geomspace(0.1, 10, 11)
models = [SketchedKernelRidge(0.09, kernel=Matern(s, nu=2.5)).fit(X, y) for s in scales]
likelihoods = [model.log_marginal_likelihood() for model in models]
t = np.linspace(-1, 11, 300)
mean, std = models[np.argmax(likelihoods)].predict(t[:, None], return_std=True)
assert np.mean(abs(mean - np.sin(2 * t)) < 2 * std) > 0.85

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
left.semilogx(scales, likelihoods, marker=".")
left.set(xlabel="length scale", ylabel="log marginal likelihood")
right.fill_between(t, mean - 2 * std, mean + 2 * std, alpha=0.3)
right.plot(X, y, "k.", markersize=1)
right.plot(t, mean)
plt.show()
