"""Dask arrays. An operation is one graph: a task for each row block, then a tree."""

import operator
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp

from .._kernels.threads import serial_blas, serial_kernels
from .._types import Array
from .._validation import check_shape, float_type, require_finite, require_real
from .base import Matrix, Result
from .costs import READ, Costs, dense_costs

# Joining the chunks of a row block must not make a task much larger than this.
_MAX_BLOCK_BYTES = 1 << 28
# Scheduling one graph, in the units of `Costs`.
_LATENCY = 2e9
# Loading or computing a byte of a chunk, on every pass.
_LOADING = 60.0
_FAN_IN = 8

Adapt = Callable[[Any, str], Matrix]


def from_dask(array: Any, name: str, adapt: Adapt) -> "Distributed":
    """Return the adapter for a Dask array; `adapt` makes those of its blocks."""
    require_real(array.dtype, name)
    check_shape(array.shape, name)
    return Distributed(array, partial(_adapt_chunks, adapt, name))


def lazy_product(matrix: Matrix, W: Array, name: str) -> Any:
    """Return A W as a Dask array, for dense and sparse blocks alike."""
    assert isinstance(matrix, Distributed)
    dtype = np.result_type(matrix.dtype, W.dtype)
    tasks = matrix.tasks(
        partial(_checked_product, np.ascontiguousarray(W.T, dtype), name)
    )
    return da.concatenate(
        [
            da.from_delayed(task, (rows.stop - rows.start, W.shape[1]), dtype)
            for task, (rows, _) in zip(tasks, matrix.blocks, strict=True)
        ]
    )


def _checked_product(X: Array, name: str, block: Matrix, _: int) -> Array:
    product = block.apply(X).T
    require_finite(product, name)
    return product


def _adapt_chunks(adapt: Adapt, name: str, chunks: list[Any]) -> Matrix:
    if len(chunks) == 1:
        return adapt(chunks[0], name)
    if any(map(sp.issparse, chunks)):
        return adapt(sp.hstack([sp.csr_array(chunk) for chunk in chunks]), name)
    is_masked = any(map(np.ma.is_masked, chunks))
    return adapt((np.ma.hstack if is_masked else np.hstack)(chunks), name)


class Distributed(Matrix):
    """A Dask array, or its transpose, less an optional `shift`.

    A transposed adapter transposes the blocks inside its own tasks, so that
    blocks of a persisted array are read where they lie.
    """

    is_local = False

    def __init__(
        self,
        array: Any,
        adapt: Callable[[list[Any]], Matrix],
        shift: Array | None = None,
        transposed: bool = False,
    ) -> None:
        self._array, self._adapt = array, adapt
        self._shift, self._transposed = shift, transposed
        self.shape = array.shape[::-1] if transposed else array.shape
        self.dtype = float_type(array.dtype)
        self.is_sparse = sp.issparse(array._meta)
        self._placed: dict[int, list[Any]] = {}

    @cached_property
    def T(self) -> "Distributed":
        shift = None if self._shift is None else self._shift.T
        return Distributed(self._array, self._adapt, shift, not self._transposed)

    def shifted(self, shift: Array) -> Matrix:
        return Distributed(self._array, self._adapt, shift, self._transposed)

    @property
    def costs(self) -> Costs:
        local = dense_costs(*self.shape, self.dtype.itemsize, not self._transposed)
        # Every block makes a whole sketch, which is then added up and sent.
        sketch_row = READ * self.shape[1] * (8 * len(self.blocks) + 60)
        loading = 0.0 if self._is_in_memory() else _LOADING * local.storage
        latency = _LATENCY + loading
        return replace(local, sketch_row=sketch_row, storage=0.0, latency=latency)

    def _is_in_memory(self) -> bool:
        """Say whether the first chunk is data or a future, and not a task to run."""
        chunk = self._array.dask[self._array.name, 0, 0]
        return hasattr(chunk, "shape") or hasattr(chunk, "result")

    @cached_property
    def blocks(self) -> list[tuple[slice, list[Any]]]:
        """The range of rows and the chunks of each block that is not empty."""
        array, axis = self._array, int(self._transposed)
        height = max(1, _MAX_BLOCK_BYTES // (self.shape[1] * array.itemsize))
        is_split = array.numblocks[1 - axis] > 1
        if is_split and not self.is_sparse and max(array.chunks[axis]) > 2 * height:
            array = array.rechunk({axis: height})
        grid = array.to_delayed()
        edges = pairwise(np.cumsum([0, *array.chunks[axis]]).tolist())
        return [
            (slice(start, stop), list(chunks))
            for (start, stop), chunks in zip(
                edges, grid.T if axis else grid, strict=True
            )
            if stop > start
        ]

    def _cut(self, data: Array) -> list[Any]:
        """Cut per-row data into blocks. Weights, being 1-D, stay on the workers."""
        if id(data) in self._placed:
            return self._placed[id(data)]
        parts = [_literal(data[..., rows]) for rows, _ in self.blocks]
        if data.ndim == 1:
            parts = self._placed[id(data)] = list(dask.persist(*parts))
            weakref.finalize(data, _forget, weakref.ref(self), id(data))
        return parts

    def tasks(
        self, task: Callable[..., Any], row_data: Sequence[Array] = ()
    ) -> list[Any]:
        """Return the delayed result of `task` for each block."""
        job = _literal(partial(_run, self._adapt, self._transposed, self._shift, task))
        return [
            job(rows.start, chunks, *data, dask_key_name=_key("block"))
            for (rows, chunks), *data in zip(
                self.blocks, *map(self._cut, row_data), strict=True
            )
        ]

    def map_blocks(
        self,
        task: Callable[..., Result],
        row_data: Sequence[Array] = (),
        combine: Callable[[Result, Result], Result] = operator.add,
    ) -> Result:
        results = self.tasks(task, row_data)
        while len(results) > 1:
            results = [
                dask.delayed(_reduce)(combine, *results[first : first + _FAN_IN])
                for first in range(0, len(results), _FAN_IN)
            ]
        # Dask limits BLAS in the processes that it starts, but not in this one.
        with serial_blas():
            return results[0].compute(optimize_graph=False)

    @property
    def _is_wide(self) -> bool:
        """Whether row blocks would be long; then products go by column blocks."""
        n, d = self.shape
        return n < d or (n == d and self._transposed)

    def apply(self, X: Array) -> Array:
        if self._is_wide:
            return self.T.map_blocks(_adjoint_block, (X,))
        return self.map_blocks(partial(_apply_block, X), combine=_concatenate)

    def squared_norms(self, left: Array) -> Array:
        if self._is_wide:
            return self.T.map_blocks(partial(_row_norms_block, left), (), _concatenate)
        return self.map_blocks(_norms_block, (left[None],))


def _key(label: str) -> str:
    return f"sketchprecond-{label}-{uuid4().hex}"


def _literal(value: Any) -> Any:
    """Put a value in a graph once, under a name of its own and with no hashing."""
    return dask.delayed(value, name=_key("data"), traverse=False)


def _forget(reference: "weakref.ref[Distributed]", key: int) -> None:
    if matrix := reference():
        del matrix._placed[key]


def _run(
    adapt: Callable[[list[Any]], Matrix],
    transposed: bool,
    shift: Array | None,
    task: Callable[..., Result],
    first_row: int,
    chunks: list[Any],
    *row_data: Array,
) -> Result:
    # Dask already runs one task on each core.
    with serial_kernels(), np.errstate(all="ignore"):
        block = adapt([chunk.T for chunk in chunks] if transposed else chunks)
        if shift is not None:
            rows = slice(first_row, first_row + block.shape[0])
            block = block.shifted(shift[rows] if len(shift) > 1 else shift)
        return task(block, first_row, *row_data)


def _reduce(
    combine: Callable[[Result, Result], Result], total: Result, *others: Result
) -> Result:
    with np.errstate(all="ignore"):
        for other in others:
            total = combine(total, other)
        return total


def _concatenate(first: Array, second: Array) -> Array:
    return np.concatenate([first, second], axis=-1)


def _apply_block(X: Array, block: Matrix, _: int) -> Array:
    return block.apply(X)


def _adjoint_block(block: Matrix, _: int, Y: Array) -> Array:
    return block.apply_adjoint(Y)


def _norms_block(block: Matrix, _: int, left: Array) -> Array:
    return block.squared_norms(np.ascontiguousarray(left[0]))


def _row_norms_block(left: Array, block: Matrix, _: int) -> Array:
    return block.T.squared_norms(left)
