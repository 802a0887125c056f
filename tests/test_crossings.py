"""Every estimator and solver, on every awkward kind of table.

Each run gives the explicit answer, a warning that is true, or an error that names its
cause. ``CROSSINGS=2000 make test TESTS=tests/test_crossings.py`` runs it long.
"""

import os
import warnings

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.model_selection import KFold

import sketchprecond as skp
from sketchprecond import estimators
from sketchprecond._preconditioners.nodal.kind import NodalFactor
from tests.sparse_problems import grid
from tests.tables import CONTAINERS, Table

ALPHAS = np.array([1e-3, 1, 100])


def linear(model, table, **parameters):
    return model(
        fit_intercept=table.has_intercept, penalty_factor=table.factors, **parameters
    )


def solver_options(table):
    table.has_intercept = False
    L = None if table.factors is None else np.sqrt(table.factors)
    return {"weights": table.weights, "L": L}


def noisy(table):
    return 5 + table.signal + table.rng.standard_normal(len(table.signal))


def classes(table, k):
    labels = np.argmax(
        np.outer(table.signal, range(k)) + table.rng.gumbel(size=(len(table.w), k)), 1
    )
    labels[:9] = np.arange(9) % k
    return labels


def counts(table):
    return table.rng.poisson(np.exp(table.signal.clip(-2, 2))) + (
        np.arange(len(table.w)) == 0
    )


def fitted(table, values):
    """Weigh them. A row of weight zero need not be determined."""
    return np.sqrt(table.w) * np.asarray(values).T


def fold_errors(table, Y, tests):
    """Return the residuals of each alpha, from fits without each set of rows."""
    errors = np.empty((len(ALPHAS), *Y.shape))
    for test in tests:
        w = table.w * ~np.isin(np.arange(len(Y)), test)
        errors[:, test] = [(Y - table.hat(alpha, w) @ Y)[test] for alpha in ALPHAS]
    return errors


# Each returns what the package found, and what it should have: None for no minimum.


def adaptive_ihs(table):
    b = noisy(table)
    x = skp.adaptive_ihs(table.X, b, table.alpha**0.5, **solver_options(table)).x
    return fitted(table, table.values @ x.astype(float)), fitted(
        table, table.hat(table.alpha) @ b
    )


def ridge_path(table):
    b, alphas = noisy(table), np.r_[table.alpha, ALPHAS]
    X = skp.ridge_path(table.X, b, alphas**0.5, **solver_options(table)).x
    expected = np.transpose([table.hat(alpha) @ b for alpha in alphas])
    return fitted(table, table.values @ X.T.astype(float)), fitted(table, expected)


def ridge_solver(table):
    b, options = noisy(table), solver_options(table)
    solver = skp.RidgeSolver(table.X, 3, L=options["L"])
    solver.solve(b)
    solver = solver.with_weights(options["weights"]).with_nu(table.alpha**0.5)
    x = solver.solve(b).x.astype(float)
    return fitted(table, table.values @ x), fitted(table, table.hat(table.alpha) @ b)


def choose_nu(table):
    b, rows = noisy(table), np.arange(len(table.w))
    choice = skp.choose_nu(
        table.X, b, ALPHAS**0.5, criterion="loo", **solver_options(table)
    )
    squares = fold_errors(table, b, rows[:, None]) ** 2 @ table.w
    return choice.scores / squares * np.count_nonzero(table.w), np.ones(3)


def posterior_variance(table):
    alpha, is_kept = table.alpha or 0.1, table.w > 0
    found = skp.posterior_variance(
        table.X, alpha**0.5, table.X, **solver_options(table)
    )
    return (found * table.w)[is_kept], table.hat(alpha).diagonal()[is_kept]


def newton_sketch(table):
    y, options = counts(table), solver_options(table)
    x = skp.newton_sketch(table.X, y, table.alpha**0.5, loss="poisson", **options).x
    expected = table.glm(y[:, None], table.alpha)
    found = np.exp(table.values @ x.astype(float) * (table.w > 0))
    return fitted(table, found), None if expected is None else fitted(
        table, expected[:, 0]
    )


def explicit_kernel(table):
    X, b = table.values.astype(float), noisy(table)
    K, alpha = np.exp(-1e-3 * cdist(X, X, "sqeuclidean")), table.alpha or 0.1
    return (
        K,
        b,
        alpha,
        np.linalg.solve(K * table.w[:, None] + alpha * np.eye(len(b)), table.w * b),
    )


def kernel_ridge(table):
    K, b, alpha, x = explicit_kernel(table)
    held = CONTAINERS[table.container](K)
    return K @ skp.kernel_ridge(held, b, alpha**0.5, weights=table.weights).x, K @ x


def kernel_estimator(table):
    K, b, alpha, x = explicit_kernel(table)
    model = estimators.SketchedKernelRidge(alpha, kernel="rbf", gamma=1e-3)
    return model.fit(table.X, b, table.weights).predict(table.X), K @ x


def ridge(table):
    y, model = noisy(table), linear(estimators.SketchedRidge, table, alpha=table.alpha)
    found = model.fit(table.X, y, table.weights).predict(table.X)
    return fitted(table, found), fitted(table, table.hat(table.alpha) @ y)


def positive_ridge(table):
    # The free coefficients must be those of the plain fit on their own columns.
    alpha, y = table.alpha or 0.1, noisy(table)
    model = linear(estimators.SketchedRidge, table, alpha=alpha, positive=True)
    found = model.fit(table.X, y, table.weights).predict(table.X)
    assert model.coef_.min() >= 0
    table.values = table.values * (model.coef_ > 0)
    return fitted(table, 1 + found), fitted(table, 1 + table.hat(alpha) @ y)


def bayesian_ridge(table):
    y, model = noisy(table), linear(estimators.SketchedBayesianRidge, table)
    found = model.fit(table.X, y, table.weights).predict(table.X)
    alpha = model.lambda_ / model.alpha_
    if alpha == np.inf:
        factors = np.ones(len(model.coef_)) if table.factors is None else table.factors
        table.values, alpha = table.values * (factors == 0), 1
    return fitted(table, 1 + found), fitted(table, 1 + table.hat(alpha) @ y)


def ridge_classifier(table):
    y = classes(table, 3)
    model = linear(estimators.SketchedRidgeClassifier, table, alpha=table.alpha)
    found = model.fit(table.X, y, table.weights).decision_function(table.X)
    return fitted(table, found), fitted(
        table, table.hat(table.alpha) @ (2 * np.eye(3)[y] - 1)
    )


def ridge_cv(table):
    y, cv = noisy(table), KFold(3, shuffle=True, random_state=0)
    tests, w = [test for _, test in cv.split(y)], table.w
    model = linear(
        estimators.SketchedRidgeCV,
        table,
        alphas=ALPHAS,
        cv=cv,
        scoring="neg_mean_squared_error",
    )
    score = model.fit(table.X, y, table.weights).best_score_
    squares = fold_errors(table, y, tests) ** 2
    scores = np.mean([np.average(squares[:, t], 1, w[t]) for t in tests], axis=0)
    return -score, scores.min()


def ridge_classifier_cv(table):
    y, rows = classes(table, 2), np.arange(len(table.w))
    model = linear(
        estimators.SketchedRidgeClassifierCV,
        table,
        alphas=ALPHAS,
        cv=None,
        store_cv_results=True,
    )
    found = model.fit(table.X, y, table.weights).cv_results_[:, 0].T ** 0.5
    return found, np.sqrt(table.w) * np.abs(
        fold_errors(table, 2.0 * y - 1, rows[:, None])
    )


def logistic(table):
    k = table.rng.integers(2, 4)
    y, C = classes(table, k), 1 / table.alpha if table.alpha else np.inf
    model = linear(estimators.SketchedLogisticRegression, table, C=C)
    scores = np.asarray(model.fit(table.X, y, table.weights).decision_function(table.X))
    found = softmax(np.c_[0 * scores, scores] if k == 2 else scores, axis=1)
    expected = table.glm(np.eye(k)[y], table.alpha)
    return fitted(table, found), None if expected is None else fitted(table, expected)


def poisson(table):
    y, alpha = counts(table), table.alpha / table.w.sum()
    model = linear(estimators.SketchedPoissonRegressor, table, alpha=alpha)
    with np.errstate(over="ignore"):  # a row of weight zero may be far out
        found = np.asarray(model.fit(table.X, y, table.weights).predict(table.X))
    expected, found = (
        table.glm(y[:, None], table.alpha),
        np.where(table.w > 0, found, 0),
    )
    return fitted(table, found), None if expected is None else fitted(
        table, expected[:, 0]
    )


def by_stationarity(table, model, y, power, alpha):
    """Return the means, and what one more Newton step would make of them."""
    is_kept = table.w > 0
    with np.errstate(over="ignore"):
        means = np.where(is_kept, np.asarray(model.predict(table.X), float), 1)
    slopes = (means - y) * means ** (1 - power)
    curvatures = (2 - power) * means ** (2 - power) + (power - 1) * y * means ** (
        1 - power
    )
    hat = table.hat(alpha * table.w.sum(), table.w * curvatures)
    stepped = np.exp(is_kept * (hat @ (np.log(means) - slopes / curvatures)))
    return fitted(table, means), fitted(table, stepped)


def sizes(table):
    return table.rng.gamma(3, np.exp(table.signal.clip(-2, 2)))


def gamma(table):
    y, alpha = sizes(table), table.alpha / table.w.sum()
    model = linear(estimators.SketchedGammaRegressor, table, alpha=alpha)
    return by_stationarity(table, model.fit(table.X, y, table.weights), y, 2, alpha)


def tweedie(table):
    y, alpha = sizes(table), table.alpha / table.w.sum()
    model = linear(estimators.SketchedTweedieRegressor, table, alpha=alpha, power=1.3)
    return by_stationarity(table, model.fit(table.X, y, table.weights), y, 1.3, alpha)


def tweedie_cv(table):
    y, model = sizes(table), linear(estimators.SketchedTweedieRegressorCV, table)
    model.set_params(alphas=[0.01, 1], cv=[None, 2][table.rng.integers(2)])
    model.fit(table.X, y, table.weights)
    return by_stationarity(table, model, y, 1.5, model.alpha_)


def logistic_cv(table):
    table.factors = None  # or else a fold may be separable
    y, model = classes(table, 2), linear(estimators.SketchedLogisticRegressionCV, table)
    model.set_params(Cs=[0.01, 1], cv=None).fit(table.X, y, table.weights)
    expected = table.glm(np.eye(2)[y], 1 / model.C_)
    return fitted(table, model.predict_proba(table.X)), fitted(table, expected)


def kernel_cv(table):
    table.alpha = 1.0
    K, b, alpha, x = explicit_kernel(table)
    model = estimators.SketchedKernelRidgeCV([alpha], [1e-3], cv=2)
    return model.fit(table.X, b, table.weights).predict(table.X), K @ x


USES = {
    skp.adaptive_ihs: adaptive_ihs,
    skp.ridge_path: ridge_path,
    skp.choose_nu: choose_nu,
    skp.posterior_variance: posterior_variance,
    skp.newton_sketch: newton_sketch,
    skp.kernel_ridge: kernel_ridge,
    estimators.SketchedKernelRidge: kernel_estimator,
    estimators.SketchedRidge: ridge,
    estimators.SketchedRidgeClassifier: ridge_classifier,
    estimators.SketchedRidgeCV: ridge_cv,
    estimators.SketchedRidgeClassifierCV: ridge_classifier_cv,
    estimators.SketchedLogisticRegression: logistic,
    estimators.SketchedPoissonRegressor: poisson,
    skp.RidgeSolver: ridge_solver,
    "positive": positive_ridge,
    estimators.SketchedBayesianRidge: bayesian_ridge,
    estimators.SketchedGammaRegressor: gamma,
    estimators.SketchedTweedieRegressor: tweedie,
    estimators.SketchedTweedieRegressorCV: tweedie_cv,
    estimators.SketchedLogisticRegressionCV: logistic_cv,
    estimators.SketchedKernelRidgeCV: kernel_cv,
}


def test_no_estimator_is_left_out():
    assert {getattr(estimators, name) for name in estimators.__all__} <= USES.keys()


# The last seeds are wide tables with timestamps, on which digits once were lost.
@pytest.mark.parametrize(
    "seed", [*range(int(os.environ.get("CROSSINGS", 24))), 235, 632]
)
@pytest.mark.parametrize("use", USES.values(), ids=lambda use: use.__name__)
def test_a_crossing(use, seed):
    table = Table.drawn([seed, list(USES.values()).index(use)])
    if (
        table.container == "dask"
        and use.__name__.endswith("_cv")
        and use is not kernel_cv
    ):
        with pytest.raises(TypeError, match="X is a Dask array"):
            use(table)
        return
    check(use, table)


@pytest.mark.parametrize("kind", ["incomplete_cholesky", "multigrid"])
@pytest.mark.parametrize(
    "use", [adaptive_ihs, ridge_path, ridge_solver, ridge, ridge_classifier, poisson]
)
def test_a_crossing_on_a_mesh(use, kind, force, monkeypatch):
    force(kind)
    built, build = [], NodalFactor.of.__func__

    def spy(cls, *arguments, **keywords):
        built.append(found := build(cls, *arguments, **keywords))
        return found

    monkeypatch.setattr(NodalFactor, "of", classmethod(spy))
    X = grid(13, 13, spread=0.5).toarray()[:, 1:]
    for seed in range(3):
        rng = np.random.default_rng(seed)
        signal = X @ rng.standard_normal(X.shape[1]) / 3
        weights = None if seed == 0 else rng.uniform(0.3, 2, len(X))
        alpha, has_intercept = [1e-3, 1e-6, 1e-2][seed], seed > 0
        check(use, Table(X, "csr", signal, weights, None, alpha, has_intercept, rng))
    assert kind in {each.name for each in built if each}


def check(use, table):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "The best nu is at an end")
        found, expected = use(table)
    messages = [str(warning.message) for warning in caught]
    if expected is None:
        assert any("separable" in message for message in messages)
        return
    # Only coefficients that are rounded to float32 cannot hold these fits.
    assert all(table.is_single and "rounding" in message for message in messages)
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    assert error < (0.05 if messages else 1e-3 if table.is_single else 1e-6)
