"""Decorators that compile loops with Numba, and a disk cache for the compiled code.

A *kernel* here is a compiled loop that Python calls. A *helper* is a compiled function
that only other compiled code calls.

Numba's own cache numbers its files through a shared index, on which two processes can
race, and it notices changes only in the source file of the kernel itself. In our cache,
the name of a file is a hash of everything that the code depends on, and its content has
a checksum. After any failure the kernel is simply compiled again.

A kernel must return at most one array, and write any others into its arguments. If
Ctrl-C is pending while Numba converts a tuple of arrays, a `SystemError` or a crash
follows.
"""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any
from uuid import uuid4

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import intrinsic

from .._types import Array
from .compiler.pipeline import Pipeline


def _digest(content: bytes) -> str:
    return sha256(content).hexdigest()[:24]


@cache
def _code_hash(source: str) -> str:
    """Return a hash of everything that the kernels in the file `source` depend on.

    A kernel may call functions in its own file and in the package `loops`. The hash
    covers those files, this module, the package `compiler`, and the versions of Numba,
    llvmlite and NumPy.
    """
    folder = Path(__file__).parent
    shared = sorted([*folder.glob("loops/*.py"), *folder.glob("compiler/*.py")])
    sources = [
        Path(path).read_bytes() for path in (source, __file__, *map(str, shared))
    ]
    versions = [module.__version__.encode() for module in (numba, llvmlite, np)]
    return _digest(b"\0".join(sources + versions))


class _CacheFiles:
    """The cache files of one kernel, one for each signature and processor."""

    def __init__(self, folder: str, kernel: str, source: str) -> None:
        self._folder, self._kernel = Path(folder), kernel
        self._prefix = f"{kernel}.{_code_hash(source)}"

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        name = _digest(repr((list(map(str, signature)), processor)).encode())
        return self._folder / f"{self._prefix}.{name}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        checksum, _, content = path.read_bytes().partition(b"\n")
        is_intact = checksum.decode() == _digest(path.name.encode() + content)
        return pickle.loads(content) if is_intact else None

    def save(self, key: Any, data: Any) -> None:
        path, content = self._path(key), dumps(data)
        checksum = _digest(path.name.encode() + content).encode()
        draft = path.with_suffix(f".{uuid4().hex}.tmp")
        try:
            draft.write_bytes(checksum + b"\n" + content)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
        for other in self._folder.glob(f"{self._kernel}.*.nbc"):
            if not other.name.startswith(self._prefix):
                other.unlink()

    def flush(self) -> None:
        """Do nothing: no file can be out of date."""


class KernelCache(FunctionCache):
    """A replacement for the cache of a Numba function, in the folder Numba picks.

    Errors in loading and saving are ignored, since the kernel can be compiled again.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(
            self.cache_path, self._impl.filename_base, function.__code__.co_filename
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


Kernel = Callable[..., Any]


def _ignore_literals(compiled: Any) -> None:
    """Keep Numba from compiling a helper anew for each constant that it is passed.

    A counter that starts at 0 also looks constant, until its type has been inferred.
    """
    find_template = compiled.get_call_template
    compiled.get_call_template = lambda args, keywords: find_template(
        tuple(map(numba.types.unliteral, args)), keywords
    )


def _compile(
    function: Kernel,
    fastmath: set[str] | bool,
    is_helper: bool = False,
    allocates: bool = True,
    is_inlined: bool = False,
) -> Kernel:
    # Kernels are serial and release the GIL. Numba's own threading layers can
    # abort when called from several threads, or hang after a fork.
    compiled = numba.njit(
        nogil=True,
        error_model="numpy",
        fastmath=fastmath,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=is_helper,  # a wrapper is as slow to compile as a loop
        forceinline=is_inlined,
        _nrt=allocates,
        pipeline_class=Pipeline,
    )(function)
    if numba.config.DISABLE_JIT:  # match compiled loops, which never warn of overflow
        return function if is_helper else np.errstate(all="ignore")(function)
    if is_helper:
        _ignore_literals(compiled)
        return compiled
    with suppress(Exception):  # for example, if no folder is writable
        compiled._cache = KernelCache(function)
    return compiled


def kernel(function: Kernel) -> Kernel:
    """Compile a loop whose sums may be reordered. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})


def strict_kernel(function: Kernel) -> Kernel:
    """Compile a loop that must round exactly as it is written."""
    # If `fastmath` were left unset, Numba would inherit it from the calling kernel.
    return _compile(function, fastmath=False)


def helper(function: Kernel) -> Kernel:
    """Compile a `kernel` that only other kernels may call."""
    return _compile(function, fastmath={"reassoc", "contract"}, is_helper=True)


def strict_helper(function: Kernel) -> Kernel:
    """Compile a `strict_kernel` that only other kernels may call."""
    return _compile(function, fastmath=False, is_helper=True)


def bare_kernel(function: Kernel) -> Kernel:
    """Compile a `strict_kernel` that makes no array, and so counts no references.

    The counts are atomic, which is slow if threads pass the same array to helpers.
    """
    return _compile(function, fastmath=False, allocates=False)


def bare_helper(function: Kernel) -> Kernel:
    """Compile a `bare_kernel` that only other kernels may call."""
    return _compile(function, fastmath=False, is_helper=True, allocates=False)


def inlined(function: Kernel) -> Kernel:
    """Compile a `bare_helper` into each caller, so that it sees the caller's constants.

    It may fuse a product with a sum.
    """
    return _compile(
        function, {"contract"}, is_helper=True, allocates=False, is_inlined=True
    )


def instruction(interpreted: Kernel) -> Callable[[Kernel], Kernel]:
    """Return a decorator that defines a Numba intrinsic, which emits LLVM code.

    If the JIT is disabled, the Python function `interpreted` takes its place.
    """
    return (lambda _: interpreted) if numba.config.DISABLE_JIT else intrinsic


def frozen(array: Array) -> Array:
    """Return a read-only view of an array.

    Numba compiles separately for writable and read-only arrays. Passing every input as
    read-only lets one compilation serve both.
    """
    view = array.view()
    view.flags.writeable = False
    return view
