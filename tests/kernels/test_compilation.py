"""How kernels are compiled and cached never shows in an answer."""

import ast
import re
import shutil

import numpy as np
import pytest

from sketchprecond._kernels.jit import kernel, strict_kernel
from tests.helpers import ROOT, run_python

TRANSFORM = """
    import numpy as np, sketchprecond
    from sketchprecond._kernels.hadamard import _transform_groups
    print(*(sketchprecond.fwht(np.arange(8, dtype=t))[1] for t in ("f4", "f8")))
    print(sum(_transform_groups.stats.cache_hits.values()))
"""


@pytest.fixture(scope="module")
def warm_package(tmp_path_factory):
    folder = tmp_path_factory.mktemp("warm")
    shutil.copytree(
        ROOT / "sketchprecond",
        folder / "sketchprecond",
        ignore=lambda *_: ["__pycache__"],
    )
    assert run(folder) == "-4.0 -4.0\n0\n"
    return folder


@pytest.fixture
def package(warm_package, tmp_path):
    return shutil.copytree(warm_package, tmp_path / "copy")


def run(folder, prelude=""):
    # Optimising would take most of the time, and the cache does not depend on it.
    settings = {"NUMBA_CACHE_DIR": "", "NUMBA_OPT": "1"}
    return run_python(prelude + TRANSFORM, path=folder, **settings)


def test_a_second_process_finds_the_cache(package):
    assert run(package) == "-4.0 -4.0\n2\n"


def test_files_that_are_swapped_or_cut_short_are_ignored(package):
    first, second = package.rglob("hadamard._transform_groups*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    for path in package.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:1000])
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert run(package) == "-4.0 -4.0\n0\n"


def test_a_change_to_a_callee_in_another_file_takes_effect(package):
    simd = package / "sketchprecond" / "_kernels" / "simd.py"
    before = len(list(package.rglob("*.nbc")))
    source = simd.read_text(encoding="utf-8")
    simd.write_text(source.replace("[-1.0 if lane", "[0.0 if lane"), encoding="utf-8")
    assert run(package) == "12.0 12.0\n0\n"
    assert len(list(package.rglob("*.nbc"))) == before  # the old files are gone


def test_a_full_disk(package):
    pytest.importorskip("resource")
    for path in package.rglob("*.nbc"):
        path.unlink()
    prelude = """
    import resource, signal
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"""
    assert run(package, prelude) == "-4.0 -4.0\n0\n"
    assert not list(package.rglob("*.tmp"))


def test_everything_works_with_the_jit_disabled():
    script = """
        import numpy as np, sketchprecond as s
        from tests.helpers import *
        A, B = decaying_problem(40, 9, targets=(3,))
        calls = ("auto", 0, B[:, 0]), ("srht", 1, B), ("sparse_sign", 1, B)
        for store in STORAGES.values():
            for sketch, nu, b in calls:
                x = s.adaptive_ihs(store(A), b, nu, sketch=sketch, rng=0).x
                assert true_error(A, b, nu, x) < 1e-8
        print(s.fwht(np.arange(8))[1])
    """
    assert run_python(script, NUMBA_DISABLE_JIT="1") == "-4.0\n"


def test_a_strict_kernel_stays_strict_inside_a_loose_one():
    @strict_kernel
    def lost_part(big, small):
        return small - ((big + small) - big)

    @kernel
    def caller(values):
        return lost_part(values[0], values[1])

    assert caller(np.array([1e20, 1.0])) == 1


def test_only_compiled_code_calls_a_helper():
    # A helper has no wrapper for Python, so a call from there would crash.
    for path in (ROOT / "sketchprecond" / "_kernels").glob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        functions = [node for node in tree.body if isinstance(node, ast.FunctionDef)]
        marks = {f: " ".join(map(ast.unparse, f.decorator_list)) for f in functions}
        helpers = {f.name for f in functions if "helper" in marks[f]} | {"clipped"}
        for f in (f for f in functions if not re.search("kernel|helper", marks[f])):
            assert not helpers & {getattr(n, "id", 0) for n in ast.walk(f)}, f.name
