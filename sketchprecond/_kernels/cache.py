"""A disk cache for compiled kernels that can neither change nor prevent an answer.

Numba's own numbers its files through a shared index, which two processes can race
on, and notices changes to a kernel's own file alone. Here a file's name is a hash
of all that the code depends on, its content has a checksum, and any failure just
means compiling again.
"""

import os
import pickle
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


def _digest(content: bytes) -> str:
    return sha256(content).hexdigest()[:24]


@cache
def _release() -> str:
    """Return a hash of the compiler's versions and of every kernel's source."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))]
    if not sources:
        raise FileNotFoundError("The kernels' sources are not files.")
    versions = [module.__version__.encode() for module in (numba, llvmlite, np)]
    return _digest(b"\0".join(sources + versions))


class _Files:
    """The files of one kernel, one for each signature and processor."""

    def __init__(self, folder: str, kernel: str) -> None:
        self._folder, self._kernel = Path(folder), kernel
        self._prefix = f"{kernel}.{_release()}"

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        name = _digest(repr((list(map(str, signature)), processor)).encode())
        return self._folder / f"{self._prefix}.{name}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        checksum, _, content = path.read_bytes().partition(b"\n")
        is_whole = checksum.decode() == _digest(path.name.encode() + content)
        return pickle.loads(content) if is_whole else None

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
    """Takes the place of a dispatcher's cache, in the folder that Numba picks."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)
