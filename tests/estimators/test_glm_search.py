"""Cross-validated logistic and Tweedie models, on labels and claims as they come."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context, exceptions
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, log_loss, recall_score
from sklearn.model_selection import GroupKFold, KFold

from sketchprecond import ConvergenceWarning
from sketchprecond.estimators import (
    SketchedLogisticRegression,
    SketchedLogisticRegressionCV,
    SketchedTweedieRegressorCV,
)

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).standard_normal((240, 4))
IS_SECOND = X[:, 0] + np.random.default_rng(1).standard_normal(240) > 0.8


def by_hand(y, metric, method, **settings):
    model, scores = LogisticRegression(tol=1e-10, **settings), []
    for train, test in KFold(3).split(X):
        predicted = getattr(model.fit(X[train], y[train]), method)(X[test])
        scores.append(metric(y[test], predicted))
    return np.mean(scores)


@pytest.mark.parametrize("labels", [[1, 2], ["no", "yes"]])
@pytest.mark.parametrize(
    ("scoring", "metric"), [("recall", recall_score), ("f1", f1_score)]
)
def test_the_second_class_is_the_positive_one(labels, scoring, metric):
    y = np.take(labels, IS_SECOND)
    model = SketchedLogisticRegressionCV([1], cv=KFold(3), scoring=scoring, tol=1e-8)
    assert model.fit(X, y).best_score_ == pytest.approx(
        by_hand(IS_SECOND, metric, "predict")
    )
    assert model.score(X, y) == metric(y, model.predict(X), pos_label=labels[1])


@pytest.mark.parametrize("routing", [False, True])
def test_class_weight_stays_out_of_the_test_scores(routing):
    settings = {"cv": KFold(3), "scoring": "neg_log_loss", "tol": 1e-8}
    model = SketchedLogisticRegressionCV([1], class_weight={0: 1, 1: 5}, **settings)
    with config_context(enable_metadata_routing=routing):
        model.fit(X, 1 * IS_SECOND)
    loss = by_hand(1 * IS_SECOND, log_loss, "predict_proba", class_weight={0: 1, 1: 5})
    assert model.best_score_ == pytest.approx(-loss, rel=1e-6)


def test_a_test_fold_may_lack_a_class_and_C_may_be_infinite():
    y = np.where(np.isin(np.arange(240), np.r_[:9, 100:109]), 2, IS_SECOND)
    model = SketchedLogisticRegressionCV([np.inf], cv=KFold(3), scoring="neg_log_loss")
    peer = LogisticRegression(tol=1e-10).fit(X, y, sample_weight=1e12)
    expected = peer.predict_proba(X)
    assert_allclose(model.fit(X, y).predict_proba(X), expected, atol=1e-5)


def claims(rng):
    return rng.gamma(rng.poisson(np.exp(0.2 * X[:, 0])), 1.0)


def test_the_default_grid_follows_the_currency(rng):
    y = claims(rng)
    units, millions = (SketchedTweedieRegressorCV().fit(X, c * y) for c in (1, 1e6))
    assert_allclose(millions.predict(X), 1e6 * units.predict(X), rtol=1e-6)
    assert units.alphas_[0] < units.alpha_ < units.alphas_[-1]


def test_groups_come_fourth(rng):
    y, groups = claims(rng), np.arange(240) % 3
    model = SketchedTweedieRegressorCV([1], cv=GroupKFold(3))
    assert (
        model.fit(X, y, None, groups).best_score_
        == model.fit(X, y, groups=groups).best_score_
    )


@pytest.mark.parametrize("code", [-9999, 99999])
def test_a_missing_value_code_is_survived_or_named(code, rng):
    y, spoilt = claims(rng), X.copy()
    spoilt[7, 0] = code
    assert np.isfinite(SketchedTweedieRegressorCV().fit(spoilt, y).best_score_)
    with pytest.raises(ValueError, match="code for a missing"):
        SketchedTweedieRegressorCV([1e-3]).fit(spoilt, y)


def test_a_training_set_with_no_claim_is_named():
    with pytest.raises(ValueError, match="training set whose y is all zeros"):
        SketchedTweedieRegressorCV().fit(X, 1.0 * (np.arange(240) < 9))


@pytest.mark.parametrize(
    "category", [ConvergenceWarning, exceptions.ConvergenceWarning]
)
@pytest.mark.parametrize(
    "kind", [SketchedLogisticRegression, SketchedLogisticRegressionCV]
)
def test_a_warning_has_both_classes_and_points_at_the_user(kind, category):
    with pytest.warns(category) as caught:
        kind(max_iter=1).fit(X, IS_SECOND)
    assert {warning.filename for warning in caught} == {__file__}
