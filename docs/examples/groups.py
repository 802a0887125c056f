"""A penalty for each group of features."""

import matplotlib.pyplot as plt
import numpy as np

from sketchprecond.estimators import SketchedRidgeCV

rng = np.random.default_rng(0)
X = rng.standard_normal((150, 200))
truth = np.r_[rng.standard_normal(20), 0.03 * rng.standard_normal(180)]
y = X @ truth + rng.standard_normal(150)

# The second group's factor is chosen, like alpha, by leave-one-out.
models = {
    factor: SketchedRidgeCV(
        np.geomspace(0.1, 1e3, 13),
        cv=None,
        penalty_factor=np.repeat([1, factor], [20, 180]),
    ).fit(X, y)
    for factor in (1, 10, 100, 1000)
}
best = max(models, key=lambda factor: models[factor].best_score_)
assert best >= 100

figure, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.plot(truth, "k_", label="true")
for factor in 1, best:
    ax.plot(models[factor].coef_, ".", label=f"factor {factor} on the second group")
ax.set(xlabel="feature", ylabel="coefficient")
ax.legend()
plt.show()
