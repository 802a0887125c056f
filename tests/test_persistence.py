import copy
import pickle
import pickletools

import numpy as np
import pytest
from sklearn.base import clone

from sketchprecond import SRHT
from tests.helpers import ROOT, run_python
from tests.sparse_problems import grid
from tests.stored_objects import COVARIANCE, A, B, behaviour, make_objects
from tests.stored_operators import attributes, numbers

# These two take their effective dimension, which comes last, from a Gram matrix that is
# in float32 or ill-conditioned. The recorded values differ from an SVD's in the eighth
# digit, and each BLAS kernel rounds them differently.
ROUNDED_DIMENSIONS = {11: 1e-5, 17: 1e-5}


def stored(number):
    return pickle.loads(
        (ROOT / "tests" / "data" / f"format-{number}.pickle").read_bytes()
    )


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_estimators_of_format_1_refit():
    for model, _ in stored(1)[-4:]:
        before = model.coef_
        y = B > 0 if hasattr(model, "classes_") else B
        np.testing.assert_allclose(clone(model).fit(A, y).coef_, before, rtol=1e-6)
        np.testing.assert_allclose(model.fit(A, y).coef_, before, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize(
    ("number", "count"),
    [
        (1, 16),
        (2, 26),
        ("2-added", 10),
        (3, 7),
        (4, 43),
        ("4-nodal", 4),
        ("4-vecchia", 1),
    ],
)
def test_each_format_still_loads(number, count):
    pairs = stored(number)
    assert len(pairs) == count
    for index, (item, expected) in enumerate(pairs):
        rtols = [1e-9] * (len(expected) - 1) + [ROUNDED_DIMENSIONS.get(index, 1e-9)]
        for actual, value, rtol in zip(behaviour(item), expected, rtols, strict=True):
            np.testing.assert_allclose(
                actual, value, rtol=rtol, atol=1e-13 * np.max(np.abs(value))
            )


def dimension_by_svd(M):
    """Return the d that is the dimension of the sketch at (1 - d/m) ν²LᵀL."""
    SA, penalty = M._inner.form.array, M._inner.penalty
    (m, columns), d = SA.shape, 0.0
    for _ in range(30):
        stacked = np.vstack([SA, (1 - d / m) ** 0.5 * penalty.root(columns)])
        d = np.sum(np.linalg.svd(stacked, full_matrices=False)[0][:m] ** 2)
    return d


@pytest.mark.parametrize("duplicate", [lambda M: M, copy.deepcopy], ids=["old", "new"])
def test_operators_of_format_3_keep_their_products_and_attributes(duplicate):
    records = stored("3-operators")
    assert len(records) == 28
    # This value was recorded from a Gram matrix, and is wrong in the sixth digit.
    M, _, old_numbers = records["sketch, L"]
    old_numbers["effective dimension"] = dimension_by_svd(M)
    for name, (loaded, old_attributes, old_numbers) in records.items():
        M = duplicate(loaded)
        assert attributes(M) == old_attributes, name
        for key, value in numbers(M).items():
            expected = old_numbers[key]
            atol = 1e-9 * np.max(np.nan_to_num(np.abs(expected)))
            np.testing.assert_allclose(
                value, expected, rtol=1e-9, atol=atol, err_msg=f"{name}: {key}"
            )


def test_a_vecchia_factor_of_format_4_keeps_its_neighbours():
    ((M, (inverse,)),) = stored("4-vecchia")
    halved = M.with_matrix(2 * COVARIANCE) @ np.eye(40)
    np.testing.assert_allclose(2 * halved, inverse, atol=1e-9 * inverse.max())


def test_a_sparse_factor_of_format_2_solves_and_changes_its_nu():
    M, H = stored("2-sparse"), (grid(6, 5).T @ grid(6, 5)).toarray()
    for nu, each in (0.5, M), (2, M.with_nu(2)):
        np.testing.assert_allclose(
            each @ (H + nu**2 * np.eye(30)), np.eye(30), atol=1e-12
        )


@pytest.mark.slow
def test_pickles_load_in_a_fresh_process(tmp_path):
    objects = make_objects()
    (tmp_path / "in").write_bytes(pickle.dumps(objects))
    run_python(f"""
        import pathlib, pickle
        from tests.stored_objects import A, B, behaviour
        folder = pathlib.Path({str(tmp_path)!r})
        objects = pickle.loads((folder / "in").read_bytes())
        (folder / "out").write_bytes(pickle.dumps(list(map(behaviour, objects))))
    """)
    for item, seen in zip(
        objects, pickle.loads((tmp_path / "out").read_bytes()), strict=True
    ):
        for actual, expected in zip(seen, behaviour(item), strict=True):
            np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_pickles_name_only_public_classes_and_carry_a_format():
    for item in make_objects():
        words = [
            word
            for _, word, _ in pickletools.genops(pickle.dumps(item))
            if isinstance(word, str)
        ]
        modules = {
            word for word in words if word.startswith(("sketchprecond", "scipy"))
        }
        assert modules <= {"sketchprecond", "sketchprecond.estimators"}
        assert "format" in words


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copies_behave_alike(duplicate):
    for item in make_objects():
        for actual, expected in zip(
            behaviour(duplicate(item)), behaviour(item), strict=True
        ):
            np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade sketchprecond"):
        SRHT(1, 1).__setstate__({"format": 99})
