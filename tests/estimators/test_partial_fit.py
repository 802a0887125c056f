"""`partial_fit`, against an SVD of all the rows."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from sketchprecond import ConvergenceWarning
from sketchprecond.estimators import SketchedRidge

pytestmark = pytest.mark.filterwarnings("error")

CUTS = 1, 2, 5, 60, 61, 300


def table(n=500):
    """Mixed units, a timestamp, a constant, and a one-hot code with a late level."""
    rng = np.random.default_rng(0)
    levels = np.where(
        np.arange(n) < 350, rng.integers(3, size=n), rng.integers(4, size=n)
    )
    seconds = 1.7e9 + np.cumsum(rng.integers(1, 4, n))
    Z = rng.standard_normal((n, 3)) * [1, 1e-3, 1e4] + [0, 2, 5e4]
    X = np.column_stack([Z, seconds, np.full(n, 0.1), np.eye(4)[levels]])
    centred = X - X[0]
    Y = centred / (centred.std(axis=0) + 1e-9) @ rng.standard_normal((9, 2))
    return (
        X,
        1e6 + Y + rng.standard_normal((n, 2)),
        rng.exponential(size=n) * (np.arange(n) % 7 != 1),
    )


def by_svd(X, Y, weights, penalties, has_intercept=True):
    if has_intercept:
        X, Y = (V - V[0] - np.average(V - V[0], 0, weights) for V in (X, Y))
    roots = np.sqrt(weights)[:, None]
    A = np.vstack([roots * X, np.diag(np.sqrt(penalties))])
    B = np.vstack([roots * Y, np.zeros((len(penalties), Y.shape[1]))])
    norms = np.linalg.norm(A, axis=0).clip(1e-300)
    return (np.linalg.lstsq(A / norms, B, 1e-12)[0] / norms[:, None]).T


def streamed(model, X, Y, weights, form=np.asarray):
    for rows in np.split(np.arange(len(X)), CUTS):
        model = pickle.loads(pickle.dumps(model))
        model.partial_fit(form(X[rows]), Y[rows], weights[rows])
    return model


@pytest.mark.parametrize(
    "form", [np.asarray, sp.csr_array, pd.DataFrame, da.from_array]
)
@pytest.mark.parametrize("alpha", [1e3, 1, 1e-9])
@pytest.mark.parametrize("factors", [None, [0, 1, 5, 0, 1, 1, 1, 1, 1e-3]])
def test_batches_give_the_model_of_all_rows(form, alpha, factors):
    X, Y, weights = table()
    model = streamed(SketchedRidge(alpha, penalty_factor=factors), X, Y, weights, form)
    best = by_svd(X, Y, weights, alpha * np.array(factors or np.ones(9)))
    assert_allclose(model.coef_[:, :4], best[:, :4], rtol=1e-6)
    expected = (X - X[0]) @ best.T
    expected += np.average(Y - expected, 0, weights)
    assert_allclose(model.predict(X), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "settings",
    [{"alpha": 0}, {"alpha": [0.1, 30]}, {"fit_intercept": False}, {"positive": True}],
)
def test_batches_give_what_fit_does(settings):
    X, Y, weights = table()
    whole = SketchedRidge(tol=1e-10, **settings).fit(X, Y - 1e6, weights)
    model = streamed(SketchedRidge(**settings), X, Y - 1e6, weights)
    assert_allclose(model.coef_, whole.coef_, rtol=1e-5, atol=1e-7)
    assert_allclose(model.predict(X), whole.predict(X), atol=1e-5)


def test_bounds_hold_for_the_rows_of_all_batches(rng):
    X, y = rng.standard_normal((400, 6)), rng.standard_normal(400)
    model = SketchedRidge(0, positive=True, fit_intercept=False)
    assert_allclose(streamed(model, X, y, np.ones(400)).coef_, nnls(X, y)[0], atol=1e-9)


def test_nearly_dependent_columns_keep_their_digits(rng):
    X = rng.standard_normal((400, 1)) + 1e-7 * rng.standard_normal((400, 3))
    Y, ones = X @ [[1], [2], [3]], np.ones(400)
    assert_allclose(streamed(SketchedRidge(0), X, Y, ones).coef_, [1, 2, 3], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_entries_may_be_too_large_or_small_to_square(scale, rng):
    X = rng.standard_normal((400, 2))
    model = streamed(SketchedRidge(0), scale * X, X @ [1, 2], np.ones(400))
    assert_allclose(scale * model.coef_, [1, 2], rtol=1e-9)


def test_shapes_and_types_are_those_of_fit(rng):
    X, y = rng.standard_normal((30, 3), np.float32), rng.standard_normal(30)
    for target in y, y[:, None]:
        ours, whole = (
            SketchedRidge().partial_fit(X, target),
            SketchedRidge().fit(X, target),
        )
        for name in "coef_", "intercept_", "n_iter_":
            assert np.shape(getattr(ours, name)) == np.shape(getattr(whole, name))
            assert getattr(ours, name).dtype == getattr(whole, name).dtype


@pytest.mark.parametrize(
    ("X", "y", "cause"),
    [
        ([[np.nan, 1]], [1], "NaN"),
        ([[1, 1]], [np.inf], "infinity"),
        ([[1, 1, 1]], [1], "3 features"),
        ([[1, 1]], [[1, 2]], "2 targets"),
    ],
)
def test_a_bad_batch_leaves_the_model_as_it_was(X, y, cause):
    model = SketchedRidge().partial_fit([[0, 1], [2, 5]], [1, 3])
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=cause):
        model.partial_fit(X, y)
    assert pickle.dumps(model) == before


def test_a_bad_first_batch_leaves_the_model_unfitted():
    model = SketchedRidge()
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit([[np.nan, 1]], [1])
    assert vars(model) == vars(SketchedRidge())


def test_fit_starts_afresh_and_cannot_be_continued():
    model = SketchedRidge().partial_fit([[5], [9]], [3, 0]).fit([[0], [1]], [0, 1])
    assert_array_equal(model.coef_, SketchedRidge().fit([[0], [1]], [0, 1]).coef_)
    with pytest.raises(ValueError, match="cannot go on from fit"):
        model.partial_fit([[2]], [2])


def test_too_many_features_are_refused_before_the_work():
    with pytest.raises(MemoryError, match="1000000 features"):
        SketchedRidge().partial_fit(sp.eye_array(3, 10**6, format="csr"), [1, 2, 3])


def test_no_rows_are_kept(rng):
    model = SketchedRidge().partial_fit(rng.standard_normal((9000, 4)), np.arange(9000))
    assert len(pickle.dumps(model)) < 3000


def test_alpha_may_change_but_digits_that_were_lost_are_not_claimed():
    X, Y, weights = table()
    model = streamed(SketchedRidge(1), X[:-1], Y[:-1], weights[:-1])
    model.set_params(alpha=50).partial_fit(X[-1:], Y[-1:], weights[-1:])
    assert_allclose(model.coef_, by_svd(X, Y, weights, np.full(9, 50)), 1e-7, 1e-12)
    with pytest.warns(ConvergenceWarning, match="alpha is far below"):
        model.set_params(alpha=1e-13).partial_fit(X[:1], Y[:1])
