"""A result's history says which of Algorithm 1's two steps was taken."""

import pickle

import pytest

from sketchprecond import adaptive_ihs, ridge_path
from tests.test_algorithm1 import NU, A, B, printed_steps, run_with_one_sketch


@pytest.mark.parametrize(("size", "seed"), [(128, 1), (256, 0), (256, 4), (512, 0)])
def test_the_history_names_the_steps_of_the_printed_algorithm(size, seed):
    result, _ = run_with_one_sketch("polyak", size, seed)
    _, kinds = printed_steps(result.preconditioner, result.iterations)
    assert result.history.step_kind.tolist() == kinds
    assert pickle.loads(pickle.dumps(result)).history.step_kind.tolist() == kinds


@pytest.mark.parametrize(
    ("method", "kinds"),
    [("cg", {""}), ("gradient", {"gradient"}), ("polyak", {"gradient", "polyak"})],
)
def test_a_path_with_several_targets_names_each_step(method, kinds):
    targets = A[:, :2] + B[:, None]
    path = ridge_path(A, targets, [1, NU], method=method, sketch_size=256, rng=0)
    assert len(path.history.step_kind) == path.iterations
    assert set(path.history.step_kind) == kinds


def test_cg_steps_past_the_largest_sketch_have_no_kind():
    result = adaptive_ihs(A, B, NU, method="polyak", max_sketch_size=4, rng=0)
    assert result.history.step_kind[-1] == ""
