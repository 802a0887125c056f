"""Plot the error of logistic regression against time, beside scikit-learn's."""

import argparse
import warnings
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression

from sketchprecond.estimators import SketchedLogisticRegression

from .idx import FASHION_MNIST, load_images
from .measure import time_call
from .models import logistic_error

# Each solver, and the limits on its steps that make up its curve.
_SOLVERS = {
    "sketchprecond": (SketchedLogisticRegression, (2, 4, 6, None)),
    "newton-cholesky": (
        partial(LogisticRegression, solver="newton-cholesky", tol=0),
        (3, 6, 9),
    ),
    "newton-cg": (partial(LogisticRegression, solver="newton-cg", tol=0), (7, 11)),
    "lbfgs": (partial(LogisticRegression, tol=0), (30, 150)),
}


def main() -> None:
    """Fit one class of the images against the rest, for more and more steps."""
    parser = argparse.ArgumentParser("python -m benchmarks.curves", description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=FASHION_MNIST, help="folder of IDX files"
    )
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    arguments = parser.parse_args()
    X, labels = load_images(arguments.data)
    error = logistic_error(X, labels == 0, 1)
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    ax = figure.subplots()
    for name, (model, limits) in _SOLVERS.items():
        with warnings.catch_warnings(action="ignore"):
            runs = [
                time_call(partial(model(max_iter=n).fit, X, labels == 0), error)
                for n in limits
            ]
        ax.semilogy(
            [run.seconds for run in runs], [run.error for run in runs], "o-", label=name
        )
    ax.set(xlabel="seconds", ylabel="relative error", xlim=(0, None))
    ax.legend()
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "logistic.png", dpi=100)


if __name__ == "__main__":
    main()
