import tracemalloc
import unittest

import joblib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.base import clone
from sklearn.datasets import load_diabetes, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import make_scorer, r2_score
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    ShuffleSplit,
    TimeSeriesSplit,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from sketchprecond.estimators import (
    SketchedBayesianRidge,
    SketchedRidge,
    SketchedRidgeClassifier,
    SketchedRidgeClassifierCV,
    SketchedRidgeCV,
)
from tests.helpers import STORAGES, decaying_problem

ESTIMATORS = [
    SketchedBayesianRidge(),
    SketchedRidge(),
    SketchedRidgeClassifier(),
    SketchedRidgeCV(),
    SketchedRidgeClassifierCV(),
]
DIABETES, DIGITS = load_diabetes(return_X_y=True), load_digits(return_X_y=True)
ALPHAS = np.geomspace(1e-3, 1e4, 8)
arrays = pytest.mark.parametrize("storage", ["C", "F", "csr", "csc"])


def assert_same_model(ours, theirs, tolerance=1e-7):
    for name in "coef_", "intercept_":
        actual, expected = getattr(ours, name), getattr(theirs, name)
        assert np.shape(actual) == np.shape(expected)
        np.testing.assert_allclose(
            actual, expected, atol=tolerance * np.abs(expected).max(), rtol=0
        )


@parametrize_with_checks([*ESTIMATORS, SketchedRidge(positive=True)])
def test_conformance(estimator, check):
    try:
        check(estimator)
    except unittest.SkipTest as skip:
        if "does not have a predict_proba method" not in str(skip):  # nor has Ridge's
            pytest.fail(f"No check may be skipped: {skip}")


@arrays
def test_weights_intercept_and_storage_together(storage):
    model = SketchedRidge().fit(
        STORAGES[storage](np.array([[0], [1], [3]])), [1, 2, 6], [2, 1, 1]
    )
    np.testing.assert_allclose([*model.coef_, model.intercept_], [10 / 7, 15 / 14])


@arrays
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("sketch", ["auto", "sparse_sign", "srht"])
@pytest.mark.parametrize("rows", [slice(None), slice(40)], ids=["tall", "wide"])
def test_matches_ridge(storage, fit_intercept, sketch, rows, rng):
    X, y = DIGITS[0][rows], DIGITS[1][rows]
    weights, Y = rng.integers(0, 3, len(y)), np.column_stack([y, y**2, y % 2])
    for target, alpha in (y, 3), (Y[:, :1], 3), (Y, np.array([1, 10, 100.0])):
        ours = SketchedRidge(
            alpha, fit_intercept=fit_intercept, sketch=sketch, tol=1e-10, random_state=0
        )
        theirs = linear_model.Ridge(alpha, fit_intercept=fit_intercept, solver="svd")
        assert_same_model(
            ours.fit(STORAGES[storage](X), target, weights),
            theirs.fit(X, target, weights),
        )
        assert ours.predict(X).shape == theirs.predict(X).shape


def test_matches_ridge_on_diabetes_in_both_precisions():
    X, y = DIABETES
    theirs = linear_model.Ridge(0.01, solver="svd").fit(X, y)
    assert_same_model(SketchedRidge(0.01).fit(X, y), theirs)
    single = SketchedRidge(0.01).fit(X.astype("f4"), y)
    assert_same_model(single, theirs, 1e-4)
    assert single.coef_.dtype == single.predict(X.astype("f4")).dtype == np.float32


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 5, 1: 0.5}])
@pytest.mark.parametrize("classes", [2, 7])
def test_matches_the_classifier(class_weight, classes, rng):
    X, y, weights = DIGITS[0], DIGITS[1] % classes, rng.random(1797)
    ours = SketchedRidgeClassifier(class_weight=class_weight).fit(X, y, weights)
    theirs = linear_model.RidgeClassifier(class_weight=class_weight, solver="svd").fit(
        X, y, weights
    )
    assert_same_model(ours, theirs)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


def test_matches_the_classifier_on_several_labels():
    X, Y = DIGITS[0], (DIGITS[1][:, None] % [2, 3, 5] == 0).astype(int)
    ours, theirs = SketchedRidgeClassifier(), linear_model.RidgeClassifier()
    np.testing.assert_array_equal(
        ours.fit(X, Y).predict(X), theirs.fit(X, Y).predict(X)
    )


@arrays
@pytest.mark.parametrize("sketch", ["auto", "sparse_sign"])
@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
def test_column_means_of_1e8(storage, sketch, shape, rng):
    X, y, weights = (
        rng.integers(-9, 9, shape) / 8,
        rng.standard_normal(shape[0]),
        rng.random(shape[0]),
    )
    expected = linear_model.Ridge(solver="svd").fit(X, y, weights).coef_
    X[:, ::2] += 1e8
    model = SketchedRidge(sketch=sketch, tol=1e-11).fit(
        STORAGES[storage](X), y, weights
    )
    np.testing.assert_allclose(model.coef_, expected, atol=1e-10)


@arrays
@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
def test_alpha_zero_with_a_constant_column(storage, scale, rng):
    X, y = DIABETES[0].copy(), DIABETES[1]
    weights = rng.random(len(y))
    expected = linear_model.LinearRegression().fit(X[:, 1:], y, weights).coef_
    X[:, 0] = 0.1
    model = SketchedRidge(0).fit(STORAGES[storage](scale * X), y, weights)
    np.testing.assert_allclose(scale * model.coef_, [0, *expected], atol=1e-7)


@pytest.mark.parametrize("model", [SketchedRidge, SketchedRidgeClassifierCV])
@pytest.mark.parametrize("storage", ["C", "csr"])
@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize(("entry", "word"), [(np.nan, "NaN"), (np.inf, "infinity")])
def test_bad_entries_get_the_usual_error(model, storage, fit_intercept, entry, word):
    X, y = np.ones((20, 2)), np.arange(20) % 2
    X[3, 1] = entry
    weights = np.arange(20) != 3  # no weight hides the entry
    with pytest.raises(ValueError, match=f"Input X contains {word}"):
        model(fit_intercept=fit_intercept).fit(STORAGES[storage](X), y, weights)


def peak_memory(fit):
    fit()  # compiles
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def test_centring_neither_copies_nor_densifies(rng):
    X, y = rng.random((12000, 1000)), rng.random(12000)
    X[:, 0] += 1e8
    assert peak_memory(lambda: SketchedRidge(1e4).fit(X, y)) < X.nbytes / 4
    sparse = sp.random_array(X.shape, density=0.002, format="csr", rng=rng)
    assert peak_memory(lambda: SketchedRidge().fit(sparse, y)) < X.nbytes / 4


def test_cross_validation_does_not_hold_all_paths():
    X, Y = decaying_problem(40, 30, targets=(4000,))
    alphas = np.geomspace(1e-3, 1, 30)
    model = SketchedRidgeCV(
        alphas, cv=ShuffleSplit(1, random_state=0), alpha_per_target=True
    )
    assert peak_memory(lambda: model.fit(X, Y)) < 0.5 * len(alphas) * model.coef_.nbytes


def test_a_missed_tolerance_warns_in_scikit_learns_terms():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter") as caught:
        SketchedRidge(max_iter=1, sketch="srht").fit(*DIGITS)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "cv", [5, KFold(3, shuffle=True, random_state=0), TimeSeriesSplit(3)]
)
@pytest.mark.parametrize(
    "scoring",
    [
        None,
        "neg_mean_absolute_error",
        make_scorer(r2_score, multioutput="variance_weighted"),
    ],
)
@pytest.mark.parametrize("data", [DIABETES, DIGITS], ids=["diabetes", "digits"])
def test_matches_ridge_cv(cv, scoring, data, rng):
    X, y = data
    Y, weights = np.column_stack([y, y**2]), rng.random(len(y))
    ours = SketchedRidgeCV(ALPHAS, cv=cv, scoring=scoring).fit(X, Y, weights)
    theirs = linear_model.RidgeCV(ALPHAS, cv=cv, scoring=scoring).fit(X, Y, weights)
    assert ours.alpha_ == theirs.alpha_
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    assert_same_model(ours, theirs)


@pytest.mark.parametrize("scoring", [None, "f1_macro"])
@pytest.mark.parametrize("class_weight", [None, {0: 3}])
def test_matches_ridge_classifier_cv(scoring, class_weight):
    options = {"cv": 3, "scoring": scoring, "class_weight": class_weight}
    ours = SketchedRidgeClassifierCV(ALPHAS, **options).fit(*DIGITS)
    theirs = linear_model.RidgeClassifierCV(ALPHAS, **options).fit(*DIGITS)
    assert ours.alpha_ == theirs.alpha_
    assert ours.best_score_ == pytest.approx(theirs.best_score_)
    assert_same_model(ours, theirs)


@pytest.mark.parametrize(
    "scoring", [None, "neg_mean_squared_error", "neg_median_absolute_error"]
)
def test_alpha_per_target_with_groups(scoring, rng):
    X, y = DIABETES
    Y, groups = np.column_stack([y, rng.standard_normal(len(y))]), np.arange(len(y)) % 7
    ours = SketchedRidgeCV(
        ALPHAS, cv=GroupKFold(3), scoring=scoring, alpha_per_target=True
    )
    ours.fit(sp.csr_array(X), Y, groups=groups)
    for j in range(2):
        search = GridSearchCV(
            linear_model.Ridge(), {"alpha": ALPHAS}, cv=GroupKFold(3), scoring=scoring
        )
        search.fit(X, Y[:, j], groups=groups)
        assert ours.alpha_[j] == search.best_params_["alpha"]
        assert ours.best_score_[j] == pytest.approx(search.best_score_)
        np.testing.assert_allclose(ours.coef_[j], search.best_estimator_.coef_)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=str)
def test_pipelines_searches_and_dumps(estimator, tmp_path):
    X, y = pd.DataFrame(DIGITS[0][:300]).add_prefix("pixel"), DIGITS[1][:300]
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), clone(estimator)
    )
    grid = {f"{pipeline.steps[-1][0]}__fit_intercept": [False, True]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    assert search.score(X, y) > 0.6
    assert search.best_estimator_[-1].feature_names_in_[0] == "pixel0"
    joblib.dump(search, tmp_path / "model")
    np.testing.assert_array_equal(
        joblib.load(tmp_path / "model").predict(X), search.predict(X)
    )


@pytest.mark.parametrize(
    "seed",
    [lambda: 0, lambda: np.random.RandomState(0), lambda: np.random.default_rng(0)],
)
def test_random_states(seed):
    first, second = (
        SketchedRidge(sketch="srht", random_state=seed()).fit(*DIGITS) for _ in range(2)
    )
    np.testing.assert_array_equal(first.coef_, second.coef_)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (SketchedRidge(-1), "alpha must not be negative"),
        (SketchedRidge([1, 2]), "Number of targets"),
        (SketchedRidge(tol=-1), "tol must not be negative"),
        (SketchedRidge(max_iter=0), "max_iter must be at least"),
        (SketchedRidgeCV([]), "alphas must be 1-D"),
        (SketchedRidgeCV([0, 1], cv=None), "positive for leave-one-out"),
        (SketchedRidgeCV(store_cv_results=True), "pass cv=None"),
        (SketchedRidgeCV(scoring=["r2"]), "single score"),
    ],
)
def test_bad_parameters(estimator, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit(*DIABETES)
