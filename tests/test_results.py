"""The fields of results, and the log."""

import logging
import pickle
from dataclasses import fields

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sketchprecond import (
    RidgeResult,
    RidgeSolver,
    Status,
    adaptive_ihs,
    newton_sketch,
    ridge_path,
)
from tests.helpers import ROOT, STORAGES, CountingOperator, decaying_problem

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("targets", "unit"), [((), 1), ((), 1j), ((40,), 1)])
def test_the_residual_norm_is_weighted(storage, wide, targets, unit, rng):
    A, b = decaying_problem(300, 30, wide=wide, targets=targets)
    weights, b = rng.integers(3, size=len(b)), b * (1 + unit)
    result = adaptive_ihs(STORAGES[storage](A), b, 0.1, weights=weights, rng=0)
    expected = np.linalg.norm(weights**0.5 * (A @ result.x - b).T, axis=-1)
    assert np.shape(result.residual_norm) == targets
    assert_allclose(result.residual_norm, expected, rtol=1e-7)


@pytest.mark.parametrize("unit", [1, 1j])
def test_products_count_every_vector(unit):
    A, b = decaying_problem()
    operator = CountingOperator(unit * A)
    assert adaptive_ihs(operator, b, 0.1).products == operator.products
    assert adaptive_ihs(A, b, 0.1).products is None
    operator.products = 0
    solver = RidgeSolver(operator, 0.1, weights=b**2)
    assert sum(solver.solve(b).products for _ in range(3)) == operator.products


@pytest.mark.parametrize("wide", [False, True])
def test_a_path_has_the_fields_of_a_result_for_each_nu(wide):
    A, b = decaying_problem(60, 8)
    A = np.c_[A, A[:, 0]]
    A, b = (A.T, b[:9]) if wide else (A, b)
    path = ridge_path(A, b, [1, 0, 1])
    assert {f.name for f in fields(RidgeResult)} <= {f.name for f in fields(path)}
    assert (
        list(path.rank)
        == [None, 8, None]
        == [adaptive_ihs(A, b, nu).rank for nu in path.nus]
    )
    assert list(path.status) == [Status.CONVERGED] * 3
    assert list(path.preconditioner_kind) == ["exact"] * 3
    assert path.sketch_size == path.history.sketch_size[-1] == 0


def test_naming_the_default_tolerance_changes_nothing():
    A, b = decaying_problem(200, 20)
    plain, named = (
        adaptive_ihs(A, b, 0.1),
        adaptive_ihs(A, b, 0.1, rtol=1e-8, maxiter=99),
    )
    assert_array_equal(plain.x, named.x)
    assert plain.error_estimate == named.error_estimate


def test_each_move_of_the_plan_is_logged(caplog):
    A, b = decaying_problem(4000, 1000, 0.9)
    with caplog.at_level(logging.DEBUG, "sketchprecond"):
        result = adaptive_ihs(A, b, 1e-3, rng=0)
    assert len(caplog.records) == 1 + result.rejections
    assert f"{result.preconditioner_kind} preconditioner" in caplog.messages[-1]


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("L", [None, np.arange(1.0, 61), np.eye(59, 60)])
@pytest.mark.parametrize("scale", [1, 1e9])
def test_newtons_method_takes_an_M(loss, L, scale):
    A, b = decaying_problem()
    y = b > 0 if loss == "logistic" else np.eye(3)[np.digitize(b, [-0.03, 0.03])]
    first = newton_sketch(scale * A, y, scale * 0.1, loss=loss, L=L)
    for M in first.preconditioner, np.eye(60):
        again = newton_sketch(scale * A, y, scale * 0.1, loss=loss, L=L, M=M)
        assert_allclose(A @ again.x, A @ first.x, atol=1e-6 / scale)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_a_history_from_before_the_kinds_of_step_still_loads():
    history = adaptive_ihs(*decaying_problem(), 0.1, sketch_size=100, rng=0).history
    del vars(history)["step_kind"]
    loaded = pickle.loads(pickle.dumps(history))
    assert_array_equal(loaded.decrement, history.decrement)
    assert loaded.step_kind.tolist() == [""] * len(history)
    stored = pickle.loads((ROOT / "tests" / "data" / "format-1.pickle").read_bytes())
    old = next(item.history for item, _ in stored if isinstance(item, RidgeResult))
    assert old.step_kind.tolist() == [""] * len(old)
