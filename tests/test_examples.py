"""Every example in the README, the manual and the docstrings runs."""

import doctest
import inspect
import re
import runpy

import matplotlib.pyplot as plt
import pytest
from scipy.sparse.linalg import cg

import sketchprecond
from sketchprecond import estimators, plot
from tests.helpers import ROOT, run_python

PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (blocks := PYTHON_BLOCK.findall(path.read_text(encoding="utf-8")))
}
SCRIPTS = sorted(path.name for path in (ROOT / "docs" / "examples").glob("*.py"))
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (sketchprecond, estimators, plot)
    for name in module.__all__
}
METHODS = {
    f"{owner}.{name}": getattr(getattr(sketchprecond, owner), name)
    for owner, names in {
        "SketchedHessianInverse": "solve newton_decrement sqrt with_nu from_sketch",
        "GridHessianInverse": "with_nu eigenvalue_bounds",
        "SparseHessianInverse": "with_nu",
        "RidgeSolver": "solve solve_normal inverse logdet with_nu with_weights with_L "
        "with_matrix",
    }.items()
    for name in names.split()
} | {"SketchedRidge.partial_fit": estimators.SketchedRidge.partial_fit}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_the_readme_sketches_and_so_takes_few_steps():
    names = {}
    exec("\n".join(PAGES["README.md"]), names)
    result, d = names["result"], names["A"].shape[1]
    assert result.converged
    assert result.iterations <= 20
    assert 0 < result.sketch_size < d / 2
    assert isinstance(names["M"], sketchprecond.SketchedHessianInverse)
    assert 0 < names["M"].sketch_size < d / 2
    H, g = names["H"], names["g"]
    assert cg(H, g, M=names["M"], rtol=1e-10, maxiter=20)[1] == 0
    assert cg(H, g, rtol=1e-10, maxiter=100)[1] > 0


def test_the_three_uses_in_the_packages_docstring():
    failed, attempted = doctest.testmod(sketchprecond)
    assert attempted > 0
    assert failed == 0


@pytest.mark.parametrize("page", [page for page in PAGES if page != "README.md"])
def test_the_code_on_a_page(page):
    exec("\n".join(PAGES[page]), {})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_script(script):
    path = str(ROOT / "docs" / "examples" / script)
    if script == "dask_cluster.py":  # its workers import the main module
        run_python(f"import runpy; runpy.run_path({path!r}, run_name='__main__')")
    else:
        runpy.run_path(path, run_name="__main__")


@pytest.mark.parametrize("name", [*PUBLIC, *METHODS])
def test_a_docstring(name):
    text = inspect.getdoc({**PUBLIC, **METHODS}[name])
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted > 0
    assert failed == 0


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r":: ([\w.]+)", reference)) == set(PUBLIC)
