"""scikit-learn estimators. They need the ``sklearn`` extra."""

from .._extras import require

require("sklearn", "scikit-learn", "sklearn")

from ._bayesian import SketchedBayesianRidge  # noqa: E402
from ._cross_validated import SketchedRidgeClassifierCV, SketchedRidgeCV  # noqa: E402
from ._glm import SketchedLogisticRegression, SketchedPoissonRegressor  # noqa: E402
from ._kernel_ridge import SketchedKernelRidge  # noqa: E402
from ._ridge import SketchedRidge, SketchedRidgeClassifier  # noqa: E402

__all__ = [
    "SketchedBayesianRidge",
    "SketchedKernelRidge",
    "SketchedLogisticRegression",
    "SketchedPoissonRegressor",
    "SketchedRidge",
    "SketchedRidgeCV",
    "SketchedRidgeClassifier",
    "SketchedRidgeClassifierCV",
]
