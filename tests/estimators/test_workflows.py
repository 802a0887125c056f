"""Gamma and Tweedie models, offsets, standard errors, paths and cross-validation."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from sklearn import config_context, linear_model
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import log_loss, mean_tweedie_deviance
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut
from sklearn.utils.estimator_checks import parametrize_with_checks

from sketchprecond import kernel_path, newton_path, newton_sketch
from sketchprecond.estimators import (
    SketchedGammaRegressor,
    SketchedKernelRidgeCV,
    SketchedLogisticRegression,
    SketchedLogisticRegressionCV,
    SketchedPoissonRegressor,
    SketchedTweedieRegressor,
    SketchedTweedieRegressorCV,
)
from tests.helpers import STORAGES

RNG = np.random.default_rng(0)
X = RNG.standard_normal((150, 6)) + np.arange(6)
SIGNAL = (X - X.mean(axis=0)) @ np.linspace(0.6, -0.3, 6)
OFFSET, WEIGHTS = RNG.normal(0, 0.5, 150), RNG.integers(4, size=150).astype(float)
SIZES = RNG.gamma(2, np.exp(SIGNAL + OFFSET))
CLAIMS, LABELS = SIZES * RNG.poisson(1, 150), SIGNAL + RNG.logistic(size=150) > 0
ALPHAS = [1e-3, 10, 0.1]


@parametrize_with_checks(
    [
        SketchedGammaRegressor(),
        SketchedTweedieRegressor(),
        SketchedTweedieRegressorCV([0.01, 1], cv=2),
        SketchedLogisticRegressionCV([0.1, 10], cv=2),
        SketchedKernelRidgeCV(cv=2),
    ]
)
def test_conformance(estimator, check):
    check(estimator)


@pytest.mark.parametrize("storage", ["C", "csr"])
@pytest.mark.parametrize("power", [1, 1 + 1e-9, 1.5, 2 - 1e-9, 2])
def test_the_models_and_scores_of_scikit_learn(storage, power):
    y, near = SIZES if power > 1.9 else CLAIMS, round(power, 1)
    peer = linear_model.TweedieRegressor(
        power=near, alpha=0.1, link="log", solver="newton-cholesky", tol=1e-12
    ).fit(X, y, WEIGHTS)
    model = (
        SketchedGammaRegressor(0.1)
        if power == 2
        else SketchedTweedieRegressor(0.1, power=power)
    )
    model.fit(STORAGES[storage](X), y, WEIGHTS)
    np.testing.assert_allclose(model.predict(X), peer.predict(X), rtol=1e-6)
    assert model.score(X, y, WEIGHTS) == pytest.approx(peer.score(X, y, WEIGHTS))


@pytest.mark.parametrize("scale", [1e-100, 1e100])
@pytest.mark.parametrize("loss", ["gamma", "tweedie"])
def test_the_scale_of_y_moves_the_intercept_alone(loss, scale):
    A = np.c_[np.ones(150), X]
    plain, scaled = (newton_sketch(A, c * SIZES, 0, loss=loss).x for c in (1, scale))
    np.testing.assert_allclose(scaled - plain, np.eye(7)[0] * np.log(scale), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"loss": "gamma"}, CLAIMS, "positive for the Gamma loss"),
        ({"loss": "tweedie"}, -SIZES, "not be negative for the Tweedie loss"),
        ({"loss": "tweedie", "power": 3}, SIZES, r"power must lie in \[1, 2\]"),
        ({"loss": "poisson", "power": 1.5}, SIZES, "power belongs to loss='tweedie'"),
    ],
)
def test_what_is_out_of_range(options, y, message):
    with pytest.raises(ValueError, match=message):
        newton_sketch(X, y, 1, **options)


@pytest.mark.parametrize(
    ("model", "family", "y"),
    [
        (SketchedPoissonRegressor(0), sm.families.Poisson(), CLAIMS.round()),
        (SketchedGammaRegressor(0), sm.families.Gamma(sm.families.links.Log()), SIZES),
        (SketchedTweedieRegressor(0), sm.families.Tweedie(var_power=1.5), CLAIMS),
        (SketchedLogisticRegression(np.inf), sm.families.Binomial(), LABELS),
    ],
    ids=["poisson", "gamma", "tweedie", "logistic"],
)
@pytest.mark.parametrize("storage", ["C", "csr"])
def test_offsets_and_standard_errors_are_those_of_statsmodels(
    model, family, y, storage
):
    more, held = {} if y is LABELS else {"offset": OFFSET}, STORAGES[storage](X)
    rows = np.flatnonzero(WEIGHTS)
    offset, weights = OFFSET[rows] if more else None, WEIGHTS[rows]
    peer = sm.GLM(
        1.0 * y[rows], sm.add_constant(X[rows]), family, offset, var_weights=weights
    )
    found = peer.fit(tol=1e-13)
    model.fit(held, y, WEIGHTS, **more)
    np.testing.assert_allclose(
        np.append(model.intercept_, model.coef_), found.params, 1e-5
    )
    variances = np.linalg.inv(-peer.hessian(found.params, found.scale, observed=True))
    errors = model.std_errors(held, y, WEIGHTS, **more)
    np.testing.assert_allclose(errors, np.sqrt(variances.diagonal()), rtol=1e-5)
    if more:
        np.testing.assert_allclose(
            model.predict(held, OFFSET)[rows], found.mu, rtol=1e-5
        )


@pytest.mark.parametrize("hold", [np.asarray, sp.csr_array])
def test_what_the_data_do_not_determine_has_an_infinite_error(hold):
    levels = np.eye(3)[np.arange(150) % 3]
    full, cut = hold(np.c_[X, levels, np.zeros(150)]), hold(np.c_[X, levels[:, 1:]])
    errors, expected = (
        SketchedGammaRegressor(0).fit(A, SIZES).std_errors(A, SIZES)
        for A in (full, cut)
    )
    assert np.isinf(errors[[0, 7, 8, 9, 10]]).all()
    np.testing.assert_allclose(errors[1:7], expected[1:7], rtol=1e-6)


def test_standard_errors_count_the_penalty():
    factors = np.arange(6.0) + 1
    model = SketchedPoissonRegressor(0.5, penalty_factor=factors).fit(X, CLAIMS)
    A = np.c_[np.ones(150), X]
    H = A.T * model.predict(X) @ A + np.diag(np.r_[0, 75 * factors])
    np.testing.assert_allclose(
        model.std_errors(X, CLAIMS) ** 2, np.diag(np.linalg.inv(H))
    )


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("loss", ["logistic", "tweedie", "multinomial"])
def test_a_newton_path_is_its_single_fits(storage, loss):
    y = {"logistic": LABELS, "tweedie": CLAIMS}.get(loss, np.eye(3)[np.arange(150) % 3])
    model = {"loss": loss, "weights": WEIGHTS, "L": np.diff(np.eye(6), axis=0)}
    model["L"], nus = model["L"] if storage == "csr" else None, [0.1, 30, 0, 3]
    path = newton_path(STORAGES[storage](X), y, nus, rng=0, **model)
    assert path.converged.all()
    for x, nu in zip(path.x, nus, strict=True):
        np.testing.assert_allclose(x, newton_sketch(X, y, nu, **model).x, atol=1e-6)


@pytest.mark.parametrize("n", [60, 1500])
def test_a_kernel_path(n, rng):
    t, B, weights = rng.random(n), rng.standard_normal((n, 2)), rng.random(n)
    K, nus = np.exp(-30 * (t[:, None] - t) ** 2), [1, 0.1, 3, 0.3, 1]
    path = kernel_path(K, B, nus, weights=weights, rng=0)
    assert path.converged.all()
    for x, nu in zip(path.x, nus, strict=True):
        best = np.linalg.solve(K + np.diag(nu**2 / weights), B)
        np.testing.assert_allclose(K @ x, K @ best, atol=1e-6)


def by_model(model, X, y):
    return -np.mean(np.abs(model.predict(X) - y))


@pytest.mark.parametrize("scoring", [None, by_model])
def test_tweedie_folds_with_weights_and_offsets(scoring):
    cv, weights = KFold(3, shuffle=True, random_state=0), None if scoring else WEIGHTS
    model = SketchedTweedieRegressorCV(ALPHAS, cv=cv, scoring=scoring, progress=True)
    model.fit(pd.DataFrame(X), pd.Series(CLAIMS), weights, offset=OFFSET)
    w, scores = np.ones(150) if scoring else WEIGHTS, np.zeros(3)
    for i, alpha in enumerate(ALPHAS):
        for train, test in cv.split(X):
            fold = SketchedTweedieRegressor(alpha).fit(
                X[train], CLAIMS[train], w[train], OFFSET[train]
            )
            y, found = CLAIMS[test], fold.predict(X[test], OFFSET[test])
            deviance = mean_tweedie_deviance(y, found, sample_weight=w[test], power=1.5)
            scores[i] -= (np.mean(abs(found - y)) if scoring else deviance) / 3
    np.testing.assert_allclose(model.scores_, scores, rtol=2e-3)
    best = SketchedTweedieRegressor(ALPHAS[scores.argmax()]).fit(
        X, CLAIMS, weights, OFFSET
    )
    np.testing.assert_allclose(model.coef_, best.coef_, atol=1e-7)


@pytest.mark.filterwarnings("ignore:'C' was deprecated")  # in scikit-learn 1.10
@pytest.mark.parametrize("scoring", [None, "accuracy", "roc_auc_ovr"])
@pytest.mark.parametrize("classes", [2, 3])
def test_logistic_folds_are_those_of_a_grid_search(classes, scoring):
    y = np.array(["a", "b", "c"])[LABELS * (1 + (classes > 2) * (OFFSET > 0))]
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10)
    search = GridSearchCV(peer, {"C": ALPHAS}, scoring=scoring or "neg_log_loss").fit(
        X, y
    )
    model = SketchedLogisticRegressionCV(ALPHAS, scoring=scoring).fit(X, y)
    np.testing.assert_allclose(
        model.scores_,
        search.cv_results_["mean_test_score"],
        atol=1e-2 if scoring else 1e-3,
    )
    np.testing.assert_allclose(
        model.predict_proba(X),
        peer.set_params(C=model.C_).fit(X, y).predict_proba(X),
        atol=1e-6,
    )


def test_leave_one_out_by_a_newton_step_is_near_real_refits():
    X_, rows = X[:60], np.arange(60)
    logistic = SketchedLogisticRegressionCV([0.1], cv=None).fit(X_, LABELS[:60])
    tweedie = SketchedTweedieRegressorCV([0.3], cv=None).fit(
        X_, SIZES[:60], offset=OFFSET[:60]
    )
    odds, means = np.zeros((2, 60))
    for i in rows:
        w = 1.0 * (rows != i)
        odds[i] = (
            SketchedLogisticRegression(0.1)
            .fit(X_, LABELS[:60], w)
            .predict_proba(X_)[i, 1]
        )
        fold = SketchedTweedieRegressor(0.3 * 60 / 59).fit(
            X_, SIZES[:60], w, OFFSET[:60]
        )
        means[i] = fold.predict(X_, OFFSET[:60])[i]
    deviance = mean_tweedie_deviance(SIZES[:60], means, power=1.5)
    assert -logistic.best_score_ == pytest.approx(
        log_loss(LABELS[:60], odds), rel=0.005
    )
    assert -tweedie.best_score_ == pytest.approx(deviance, rel=0.02)
    with pytest.raises(ValueError, match="needs two classes"):
        SketchedLogisticRegressionCV(cv=None).fit(X, np.arange(150) % 3)


@pytest.mark.parametrize(("cv", "scoring"), [(3, None), (3, by_model), (None, None)])
def test_kernel_folds_are_those_of_a_grid_search(cv, scoring):
    A, y, grid = (
        X[:40],
        np.c_[SIGNAL, OFFSET][:40],
        {"alpha": ALPHAS, "gamma": [0.02, 1]},
    )
    rules = {"cv": cv or LeaveOneOut(), "scoring": scoring or "neg_mean_squared_error"}
    search = GridSearchCV(KernelRidge(kernel="rbf"), grid, **rules).fit(A, y)
    model = SketchedKernelRidgeCV(*grid.values(), cv=cv, scoring=scoring).fit(A, y)
    np.testing.assert_allclose(
        model.scores_.T.ravel(), search.cv_results_["mean_test_score"], 1e-6
    )
    np.testing.assert_allclose(model.predict(X), search.predict(X), atol=1e-7)


@pytest.mark.parametrize(
    "kind",
    [SketchedTweedieRegressorCV, SketchedLogisticRegressionCV, SketchedKernelRidgeCV],
)
def test_metadata_is_routed(kind):
    y, model = 1 * LABELS, kind(ALPHAS, cv=GroupKFold(3))
    metadata = {"sample_weight": WEIGHTS, "groups": np.arange(150) % 5}
    plain = model.fit(X, y, **metadata).scores_
    with config_context(enable_metadata_routing=True):
        np.testing.assert_allclose(model.fit(X, y, **metadata).scores_, plain, 2e-3)
