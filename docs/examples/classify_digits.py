"""Classify images of digits with random Fourier features."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import RBFSampler
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline

from sketchprecond.estimators import SketchedRidgeClassifierCV

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X / 16, y, random_state=0)
model = make_pipeline(
    RBFSampler(gamma=0.1, n_components=800, random_state=0),
    SketchedRidgeClassifierCV(np.geomspace(1e-3, 1, 4), cv=3, random_state=0),
).fit(X_train, y_train)
predicted = model.predict(X_test)
accuracy = np.mean(predicted == y_test)
assert accuracy > 0.98

figure, axes = plt.subplots(2, 8, figsize=(8, 2.8), layout="constrained")
figure.suptitle(f"alpha = {model[-1].alpha_:g}, test accuracy {accuracy:.1%}")
mistakes_first = np.argsort(predicted == y_test, kind="stable")
for ax, index in zip(axes.flat, mistakes_first, strict=False):
    guess, truth = predicted[index], y_test[index]
    ax.imshow(X_test[index].reshape(8, 8), cmap="gray_r")
    ax.set_title(guess if guess == truth else f"{guess}, not {truth}")
    ax.axis("off")
plt.show()
