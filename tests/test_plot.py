import matplotlib.pyplot as plt
import numpy as np
import pytest

from sketchprecond import adaptive_ihs, ridge_path
from sketchprecond.plot import plot_convergence, plot_path
from tests.helpers import TINY_A, TINY_B, decaying_problem


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    figure.canvas.draw()
    plt.close("all")


def test_convergence_shows_estimates_and_growth(ax):
    result = adaptive_ihs(*decaying_problem(), 0.1, method="polyak", rng=0)
    assert plot_convergence(result, ax) is ax
    curve, *marks = ax.lines
    np.testing.assert_array_equal(curve.get_ydata(), result.history.error_estimate)
    assert len(marks) == len(set(result.history.sketch_size))
    assert f"m = {result.sketch_size}" in [text.get_text() for text in ax.texts]


def test_an_empty_history_plots(ax):
    plot_convergence(adaptive_ihs(TINY_A, TINY_B, 1, x0=[1, 2]), ax)
    assert ax.texts[0].get_text() == "no step was taken"


def test_a_large_path_highlights_a_few(ax):
    path = ridge_path(*decaying_problem(2000, 20, wide=True, targets=(2,)), [1, 0, 0.1])
    plot_path(path, ax)
    assert len(ax.lines) == 10
    assert 500 <= len(ax.collections[0].get_segments()) <= 1000
    assert ax.lines[0].get_xdata().tolist() == [0, 0.1, 1]
    assert np.abs(ax.lines[0].get_ydata()).max() == np.abs(path.x).max()


def test_the_wrong_result_is_named(ax):
    with pytest.raises(TypeError, match="path must be a PathResult"):
        plot_path(adaptive_ihs(TINY_A, TINY_B, 1), ax)
