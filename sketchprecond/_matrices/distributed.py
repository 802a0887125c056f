"""Dask arrays. Each operation is one graph: a task for each block of rows, then a tree."""

import operator
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any
from uuid import uuid4

import dask
import numpy as np
import scipy.sparse as sp
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from .._kernels.jit import Array
from .._kernels.threads import single_threaded
from .base import Matrix, T
from .checks import check_shape, float_type, require_real
from .costs import READ, Costs, dense_costs

# Joining the chunks of a row block must not make a task much larger than this.
_MAX_BLOCK_BYTES = 1 << 28
# Scheduling one graph, in the units of `Costs`.
_LATENCY = 2e9
_FAN_IN = 4

Adapt = Callable[[Any, str], Matrix]


def from_dask(array: Any, name: str, adapt: Adapt) -> "Distributed":
    """Return the adapter for a Dask array; `adapt` makes those of its blocks."""
    require_real(array.dtype, name)
    if np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    check_shape(array.shape, name)
    return Distributed(array, partial(_adapt_chunks, adapt, name))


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
        sketch_row = READ * self.shape[1] * (8 * len(self._blocks) + 60)
        return replace(local, sketch_row=sketch_row, storage=0.0, latency=_LATENCY)

    @cached_property
    def _blocks(self) -> list[tuple[slice, list[Any]]]:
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
        parts = [_literal(data[..., rows]) for rows, _ in self._blocks]
        if data.ndim == 1:
            parts = self._placed[id(data)] = list(dask.persist(*parts))
            weakref.finalize(data, _forget, weakref.ref(self), id(data))
        return parts

    def map_blocks(
        self,
        task: Callable[..., T],
        row_data: Sequence[Array] = (),
        combine: Callable[[T, T], T] = operator.add,
    ) -> T:
        job = _literal(_Job(self._adapt, self._transposed, self._shift, task))
        results = [
            dask.delayed(_run)(job, rows.start, chunks, *data)
            for (rows, chunks), *data in zip(
                self._blocks, *map(self._cut, row_data), strict=True
            )
        ]
        while len(results) > 1:
            results = [
                dask.delayed(_reduce)(combine, *results[first : first + _FAN_IN])
                for first in range(0, len(results), _FAN_IN)
            ]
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


class _Job:
    """What each task needs beside its block."""

    def __init__(
        self,
        adapt: Callable[[list[Any]], Matrix],
        transposed: bool,
        shift: Array | None,
        task: Callable[..., Any],
    ) -> None:
        self.adapt, self.transposed, self.shift, self.task = (
            adapt,
            transposed,
            shift,
            task,
        )


def _literal(value: Any) -> Any:
    """Put a value in a graph as it is: `dask.delayed` would hash or search it."""
    key = f"sketchprecond-data-{uuid4().hex}"
    return Delayed(
        key, HighLevelGraph.from_collections(key, {key: (_Constant(value),)})
    )


class _Constant:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __call__(self) -> Any:
        return self.value


def _forget(reference: "weakref.ref[Distributed]", key: int) -> None:
    if matrix := reference():
        del matrix._placed[key]


def _run(job: _Job, first_row: int, chunks: list[Any], *row_data: Array) -> Any:
    with single_threaded(), np.errstate(all="ignore"):
        block = job.adapt([chunk.T for chunk in chunks] if job.transposed else chunks)
        if job.shift is not None:
            rows = slice(first_row, first_row + block.shape[0])
            block = block.shifted(job.shift[rows] if len(job.shift) > 1 else job.shift)
        return job.task(block, first_row, *row_data)


def _reduce(combine: Callable[[T, T], T], total: T, *others: T) -> T:
    with single_threaded(), np.errstate(all="ignore"):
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
