"""Price policies by a Tweedie model of their claims, with exposure as an offset."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.preprocessing import OneHotEncoder

from sketchprecond.estimators import SketchedTweedieRegressorCV

rng, n = np.random.default_rng(0), 20_000
age, region = rng.integers(8, size=n), rng.integers(150, size=n)
by_age = np.array([0.6, 0.3, 0, -0.1, -0.2, -0.3, -0.3, 0])
years = rng.uniform(0.2, 1, n)
counts = rng.poisson(
    0.4 * years * np.exp(by_age[age] + rng.normal(0, 0.2, 150)[region])
)
claims = rng.gamma(2 * counts, 0.5)  # in thousands

X = OneHotEncoder().fit_transform(np.column_stack([age, region]))
alphas = np.geomspace(1e-5, 0.1, 9)
model = SketchedTweedieRegressorCV(alphas, power=1.4, cv=3)
model.fit(X, claims, offset=np.log(years))
errors = model.std_errors(X, claims, offset=np.log(years))[1:]
assert alphas[0] < model.alpha_ < alphas[-1]
assert np.isclose(model.predict(X, np.log(years)).sum(), claims.sum(), rtol=0.02)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
left.semilogx(alphas, -model.scores_, marker=".")
left.axvline(model.alpha_, linestyle=":")
left.set(xlabel="alpha", ylabel="cross-validated deviance")
right.errorbar(range(8), model.coef_[:8], errors[:8], fmt="o", label="fitted")
right.plot(by_age, "k_", markersize=14, label="true")
right.set(xlabel="age band", ylabel="log relativity")
right.legend()
plt.show()
