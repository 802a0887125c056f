"""How kernels are compiled and cached never shows in an answer."""

import ast
import gc
import importlib
import logging
import pkgutil
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from typing import get_origin

import numpy as np
import pytest
from numba import TypingError
from numba.extending import is_jitted

import sketchprecond
from sketchprecond._backend.jit import helper, kernel, strict_kernel
from sketchprecond._preconditioners.automatic import _stages
from sketchprecond._solve.monitor import monitored
from tests.helpers import ROOT, run_python

TRANSFORM = """
    import numpy as np, sketchprecond
    from sketchprecond._fwht import _transform_groups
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


LOG_TO_STDOUT = """
    import logging, sys
    logging.basicConfig(level="INFO", stream=sys.stdout)"""


@pytest.mark.slow
def test_a_second_process_finds_the_cache_and_says_nothing(package):
    assert run(package, LOG_TO_STDOUT) == "-4.0 -4.0\n2\n"


def test_files_that_are_swapped_or_cut_short_are_ignored(package):
    first, second = package.rglob("_fwht._transform_groups*.nbc")
    contents = first.read_bytes(), second.read_bytes()
    for path in package.rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:1000])
    first.write_bytes(contents[1])
    second.write_bytes(contents[0])
    assert run(package) == "-4.0 -4.0\n0\n"


@pytest.mark.slow
def test_a_change_to_a_callee_in_another_file_takes_effect(package):
    simd = package / "sketchprecond" / "_backend" / "loops" / "simd.py"
    before = len(list(package.rglob("*.nbc")))
    source = simd.read_text(encoding="utf-8")
    simd.write_text(source.replace("[-1.0 if lane", "[0.0 if lane"), encoding="utf-8")
    assert run(package) == "12.0 12.0\n0\n"
    assert len(list(package.rglob("*.nbc"))) == before  # the old files are gone


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_sparse_factors_work_with_the_jit_disabled():
    script = """
        import warnings, numpy as np, sketchprecond as s
        from benchmarks.datasets import differences
        from sketchprecond._preconditioners.sparse_cholesky.supernodal import Pattern
        from scipy.sparse import csr_array
        from scipy.sparse.linalg import cg
        warnings.simplefilter("error")
        A, g = csr_array(differences(6, 6, 6)), np.arange(216.0)
        H = (A.T @ A).toarray() + np.eye(216)
        for method, steps in ("cholesky", 2), ("approximate_cholesky", 20):
            M = s.SparseHessianInverse(A, 1, method=method, rng=0)
            print(cg(H, g, M=M, rtol=1e-8, maxiter=steps)[1])
        forms = Pattern.of(csr_array(H)).factor(csr_array(H)).sparse_forms(A)[0]
        print(np.allclose(forms, (A * (A @ np.linalg.inv(H))).sum(axis=1)))
    """
    assert run_python(script, NUMBA_DISABLE_JIT="1") == "0\n0\nTrue\n"


@pytest.mark.slow
def test_the_sparse_factor_suits_a_blas_with_64_bit_integers():
    script = """
        import ctypes, numpy as np, scipy.sparse as sp, threadpoolctl
        from benchmarks.datasets import differences
        from sketchprecond._preconditioners.sparse_cholesky import inverse_loops
        from sketchprecond._preconditioners.sparse_cholesky.supernodal import Pattern
        paths = [info["filepath"] for info in threadpoolctl.threadpool_info()]
        for path in (path for path in paths if "scipy_openblas64_" in path):
            def routine(_, name, arguments):
                prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)
                return prototype((f"scipy_{name}_64_", ctypes.CDLL(path)))
            inverse_loops._routine = routine
            D, units = differences(9, 9, 9), sp.eye_array(729, format="csr")
            H = sp.csr_array(D.T @ D + sp.eye_array(729))
            forms = Pattern.of(H).factor(H).sparse_forms(units)[0]
            print(np.allclose(forms, np.linalg.inv(H.toarray()).diagonal()))
    """
    if not (printed := run_python(script)):
        pytest.skip("needs the BLAS of NumPy's wheels")
    assert printed == "True\n"


def test_a_strict_kernel_stays_strict_inside_a_loose_one():
    @strict_kernel
    def lost_part(big, small):
        return small - ((big + small) - big)

    @kernel
    def caller(values):
        return lost_part(values[0], values[1])

    assert caller(np.array([1e20, 1.0])) == 1


def uncached(function):
    """Return a kernel that is sure to be compiled, whatever is on disk."""
    compiled = strict_kernel(function)
    compiled._cache.disable()
    return compiled


@pytest.mark.parametrize(
    "bar", [lambda: monitored(True, 1e-8, 9), lambda: _stages(True)]
)
def test_the_logger_and_the_bars_say_when_any_thread_compiles(bar, caplog, capsys):
    @uncached
    def doubled(x):
        return 2 * x

    caplog.set_level(logging.INFO, "sketchprecond")
    with bar(), ThreadPoolExecutor(1) as pool:
        assert list(pool.map(doubled, [1, 2])) == [2, 4]
    assert caplog.messages == [
        "Compiling the kernel test_compilation.doubled for its first use."
    ]
    *earlier, last = capsys.readouterr().err.split("\r")
    assert any("compiling test_compilation.doubled" in line for line in earlier)
    assert "compiling" not in last


def test_a_failed_compilation_leaves_the_garbage_collector_on():
    with pytest.raises(TypingError):
        uncached(lambda x: x.missing)(1)
    assert gc.isenabled()


def test_the_compilers_shortcuts_agree_with_python():
    def mixed(a, i, out):
        table, flags = np.full((2, 3), 7, np.int32), np.zeros(3, np.bool_)
        table[-1, i], flags[i] = a[i, -1], True
        out[0], out[1] = table[1, 1] + table[0, 2], flags[0] + 2 * flags[1]
        out[2], out[3] = min(table[1, 1], 0.5), max(np.uint32(3), i)
        out[4], out[5] = np.ones(2)[i], np.empty((4, 5), a.dtype).strides[0]

    a = np.arange(-12, 0, dtype=np.float32).reshape(3, 4)
    compiled = uncached(mixed)
    for stored in a, np.asfortranarray(a):
        found, expected = np.empty((2, 6))
        compiled(stored, -2, found)
        mixed(stored, -2, expected)
        np.testing.assert_array_equal(found, expected)


def test_an_allocation_that_fails_raises():
    with pytest.raises(MemoryError):
        uncached(lambda n: np.zeros(n))(1 << 59)


def test_a_helper_is_compiled_once_for_all_constants():
    @helper
    def successor(n):
        return n + 1

    assert uncached(lambda n: successor(0) + successor(1) + successor(n))(2) == 6
    assert len(successor.signatures) == 1


def test_no_kernel_hands_python_a_tuple():
    # Ctrl-C while Numba converts one ends in a SystemError, or in a crash.
    returned = {}
    for found in pkgutil.walk_packages(sketchprecond.__path__, "sketchprecond."):
        module = importlib.import_module(found.name)
        for name, member in vars(module).items():
            if is_jitted(member) and not member.targetoptions["no_cpython_wrapper"]:
                returned[name] = get_origin(member.py_func.__annotations__["return"])
    assert "minimum_degree" in returned
    assert not [name for name, kind in returned.items() if kind is tuple]


def test_only_compiled_code_calls_a_helper():
    # A helper has no wrapper for Python, so a call from there would crash.
    for path in (ROOT / "sketchprecond").rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        functions = [node for node in tree.body if isinstance(node, ast.FunctionDef)]
        marks = {f: " ".join(map(ast.unparse, f.decorator_list)) for f in functions}
        helpers = {f.name for f in functions if "helper" in marks[f]} | {"clipped"}
        for f in (f for f in functions if not re.search("kernel|helper", marks[f])):
            assert not helpers & {getattr(n, "id", 0) for n in ast.walk(f)}, f.name
