"""What the estimators share: the intercept, the call to the solver, and prediction."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    MultiOutputMixin,
    RegressorMixin,
)
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import LabelBinarizer
from sklearn.utils import (
    assert_all_finite,
    check_consistent_length,
)
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from .._matrices import Matrix, as_matrix
from .._matrices.convert import times, with_known_shape
from .._persistence import reduction, stamp, unstamp
from .._solvers.options import Options, check_options, may_copy
from .._solvers.results import Terms
from .._solvers.solve import Solved, solve_columns
from .._systems import Problem, Roughness
from .._types import Array
from .._validation import (
    check_count,
    check_flag,
    check_number,
    check_weights,
    in_memory,
    is_dask_array,
    real_array,
    require_numeric_columns,
)
from ._design import Design
from ._inputs import check_sample_weight, generator, screened

_ARRAY_RULES = {"accept_sparse": ("csr", "csc"), "dtype": "numeric"}
_TERMS = Terms("tol", "alpha", "max_iter", "")


class LinearModel(BaseEstimator):
    """A ridge model; subclasses say what the targets are and how alpha is chosen."""

    fit_intercept: bool
    max_iter: int | None
    tol: float | None
    sketch: str
    penalty_factor: Any
    low_memory: bool
    progress: bool
    random_state: Any

    def _check_data(self, X: Any, y: Any, **rules: Any) -> tuple[Any, Any]:
        """Check all but the entries of X, which the solver's first pass does."""
        rules["multi_output"] = True
        X, y = screened(X), in_memory(y, "y")
        if not is_dask_array(X):
            rules.update(_ARRAY_RULES, ensure_all_finite=False)
            return validate_data(self, X, y, **rules)
        y = validate_data(self, y=y if y is None else np.asarray(y), **rules)
        X = validate_data(self, with_known_shape(X), skip_check_array=True)
        check_consistent_length(X, y)
        return X, y

    @contextmanager
    def _adapted(self, X: Any) -> Iterator[Matrix]:
        """Yield the adapter for X, and report NaN in it in scikit-learn's words."""
        try:
            yield as_matrix(X, "X")
        except ValueError:
            if not is_dask_array(X):
                assert_all_finite(X, estimator_name=type(self).__name__, input_name="X")
            raise

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, Array, Array, Array | None]:
        """Return the checked X and y, the targets to regress on, and the weights."""
        raise NotImplementedError

    def _options(self, problem: Problem) -> Options:
        """Check the parameters under their own names, and pass them to the solver."""
        if self.tol is not None and check_number(self.tol, "tol") == 0:
            raise ValueError("tol must be positive, not 0.")
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter")
        return check_options(
            problem,
            sketch=self.sketch,
            rtol=self.tol,
            maxiter=self.max_iter,
            low_memory=self.low_memory,
            progress=self.progress,
            rng=generator(self.random_state),
        )

    def _roughness(self, matrix: Matrix) -> Roughness:
        if self.penalty_factor is None:
            return Roughness()
        factors = check_weights(self.penalty_factor, matrix.shape[1], "penalty_factor")
        return Roughness.checked(np.sqrt(factors), matrix)

    def _design(
        self, matrix: Matrix, Y: Array, weights: Array | None, alphas: Array
    ) -> Design:
        has_intercept = check_flag(self.fit_intercept, "fit_intercept")
        return Design.of(
            matrix,
            Y.reshape(len(Y), -1),
            weights,
            alphas,
            has_intercept,
            may_copy(self.low_memory),
            self._roughness(matrix),
        )

    def _solve(
        self,
        design: Design,
        options: Options,
        targets: Array,
        alphas: Array,
        deliver: Callable[[Solved, Array], object],
    ) -> None:
        """Fit ``Y[:, targets[i]]`` at ``alphas[i]``; deliver it with intercepts."""
        problem, estimates = design.problem, []

        def add_intercepts(solved: Solved) -> None:
            exact = design.intercepts(solved.x, targets[solved.indices])
            intercept = exact.astype(problem.dtype)
            # Rounding the intercept moves every prediction alike.
            spread = solved.size / np.linalg.norm(design.root_weights)
            size = np.hypot(spread, design.y_means[targets[solved.indices]])
            slip = np.abs(intercept - exact) / np.where(size > 0, size, 1)
            estimates.append(np.hypot(solved.estimate, slip).max())
            deliver(solved, intercept)

        outcome = solve_columns(
            problem, options, targets, np.sqrt(alphas), add_intercepts
        )
        outcome.allowing_for(max(estimates)).warn(ConvergenceWarning, _TERMS, depth=3)

    def _fit_at(self, design: Design, alphas: Array, *, is_vector: bool) -> None:
        """Set the fitted attributes, given one alpha or one for each target."""
        problem, k = design.problem, len(design.y_means)
        if alphas.shape not in ((), (1,), (k,)):
            raise ValueError(
                "Number of targets and number of penalties do not correspond: "
                f"alpha has shape {alphas.shape} for {k} target(s)."
            )
        coef = np.empty((k, problem.shape[1]), problem.dtype)
        intercept = np.empty(k, problem.dtype)
        self.n_iter_ = np.empty(k, int)

        def store(solved: Solved, intercepts: Array) -> None:
            coef[solved.indices], intercept[solved.indices] = solved.x, intercepts
            self.n_iter_[solved.indices] = max(solved.steps, 1)

        self._solve(
            design,
            self._options(problem),
            np.arange(k),
            np.broadcast_to(alphas, k),
            store,
        )
        self._set_model(coef, intercept, is_vector=is_vector)

    def _set_model(self, coef: Array, intercept: Array, *, is_vector: bool) -> None:
        """Store a model in the shapes that scikit-learn's `Ridge` has."""
        self.coef_ = coef[0] if len(coef) == 1 else coef
        self.intercept_ = (
            (intercept[0] if is_vector else intercept) if self.fit_intercept else 0.0
        )

    def _decision_function(self, X: Any) -> Any:
        check_is_fitted(self)
        is_lazy = is_dask_array(X)
        X = validate_data(
            self, screened(X), reset=False, skip_check_array=is_lazy, **_ARRAY_RULES
        )
        return times(X, self.coef_.T, "X") + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(self, self.__getstate__())

    def __getstate__(self) -> dict[str, Any]:
        return stamp(super().__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Parameters that are newer than the pickle get their defaults.
        parameters = inspect.signature(type(self).__init__).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__({**defaults, **unstamp(state)})


class Regressor(MultiOutputMixin, RegressorMixin, LinearModel):
    """Regresses on y itself."""

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, Array, Array, Array | None]:
        require_numeric_columns(y, "y")
        X, y = self._check_data(X, y, y_numeric=True)
        y = real_array(y, "y")
        return X, y, y, check_sample_weight(sample_weight, len(y))

    def predict(self, X: Any) -> Any:
        """Predict with the linear model.

        Parameters
        ----------
        X : {array-like, sparse matrix, Dask array} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions; a lazy Dask array if `X` is one.
        """
        return self._decision_function(X)


class Classifier(ClassifierMixin, LinearModel):
    """Regresses on ±1 for each class against the rest."""

    class_weight: Any

    def _prepare(
        self, X: Any, y: Any, sample_weight: Any
    ) -> tuple[Any, Array, Array, Array | None]:
        X, y = self._check_data(X, y)
        kind = type_of_target(y, input_name="y", raise_unknown=True)
        self._is_multilabel = kind.startswith("multilabel")
        binarizer = LabelBinarizer(neg_label=-1)
        # It would write -1 in the type of an indicator matrix, which may be unsigned.
        Y = binarizer.fit_transform(y.astype(int) if self._is_multilabel else y)
        self.classes_ = binarizer.classes_
        if self._is_multilabel:
            y = (Y > 0).astype(y.dtype)
        else:
            y = column_or_1d(y, warn=True)
        weights = check_sample_weight(sample_weight, len(y))
        if self.class_weight is not None:
            by_class = compute_sample_weight(self.class_weight, y)
            weights = by_class if weights is None else by_class * weights
        return X, y, Y, weights

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def decision_function(self, X: Any) -> Any:
        """Return the score of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The scores. With two classes, those of ``classes_[1]``.
        """
        return self._decision_function(X)

    def predict(self, X: Any) -> Array:
        """Predict the class with the highest score.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_labels)
            The classes, or an indicator matrix after a multilabel fit.
        """
        scores = np.asarray(self._decision_function(X))
        if self._is_multilabel:
            return (scores > 0).astype(int)
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_.take(best, mode="clip")
