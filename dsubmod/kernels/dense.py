"""Dense kernels in this process, laid out with each candidate's similarities contiguous."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dsubmod.core import PANEL, products
from dsubmod.kernels.metric import Metric, squared_norms
from dsubmod.kernels.precision import Precision
from dsubmod.runtime import available_memory, format_bytes, heartbeat, in_threads
from dsubmod.stores import Rows
from dsubmod.stores.ground import finite_rows

Advance = Callable[[int], object]
_BLOCK_ROWS = 256
_PROBED_PLACES = np.array([0.09, 0.31, 0.47, 0.73, 0.97])  # uneven, as rows may follow a pattern
_FEWEST_ROUGH_FEATURES, _FEWEST_ROUGH_ROWS = 96, 256  # for fewer, bytes save less than they cost
_WORTH_THREADS = 1 << 21  # kernel entries


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse before allocating what would not fit."""
    if n_bytes > 1 << 28 and n_bytes > (free := available_memory()):
        raise ValueError(
            f"{what} needs {format_bytes(int(n_bytes))} of memory, but {format_bytes(free)} is "
            "free; use dsubmod.select, which works in parts"
        )


def pack(rows: np.ndarray) -> np.ndarray:
    """The rows as the columns of the core's panels."""
    return products.pack(rows, padded(np.arange(len(rows)), -1))


def padded(values: np.ndarray, filler: float) -> np.ndarray:
    """`values`, filled up to whole panels."""
    return np.concatenate([values, np.full(-len(values) % PANEL, filler, values.dtype)])


def dense_kernel(
    metric: Metric,
    rows: Rows,
    columns: Rows | None = None,
    *,
    distance: bool = False,
    advance: Advance | None = None,
) -> np.ndarray:
    """out[i, j] compares rows[i] with columns[j], or without `columns` with rows[j]."""
    symmetric = columns is None
    columns = rows if columns is None else columns
    shape = (rows.shape[0], columns.shape[0])
    require_memory(4 * shape[0] * shape[1], f"a {shape[0]:,} x {shape[1]:,} kernel")
    out = np.empty(shape, np.float32)
    column_norms = squared_norms(columns)
    row_norms = column_norms if symmetric else squared_norms(rows)

    if metric.sparse:
        transposed = columns.astype(np.float64).T.tocsr()

        def fill(block: slice) -> None:
            values = (rows[block].astype(np.float64) @ transposed).toarray()
            if metric.euclidean:
                values = np.maximum(row_norms[block, None] + column_norms - 2 * values, 0)
            elif metric.name == "cosine":
                values[values > 1 - 2e-7] = 1  # copies, but for the rounding of their unit rows
            out[block] = metric.finish(values, distance)
    else:
        panels, kind = pack(columns), metric.kind(distance)

        def fill(block: slice) -> None:
            part = out[block]
            width = block.stop if symmetric else shape[1]
            products.fill_kernel(
                rows[block], columns[:width], panels, row_norms[block], column_norms, kind,
                metric.gamma, part,
            )  # fmt: skip
            if symmetric and block.start:
                products.transpose_into(part[:, : block.start], out[: block.start, block])

    _for_blocks(fill, shape, advance)
    return out


def rough_kernel(metric: Metric, rows: Rows, columns: Rows | None = None) -> np.ndarray:
    """`dense_kernel` from bytes, where their errors are small beside the gaps between neighbours.

    It suits the rows of one cluster, which lie close around their mean.
    """
    others = rows if columns is None else columns
    shape = (rows.shape[0], others.shape[0])
    if metric.sparse or rows.shape[1] < _FEWEST_ROUGH_FEATURES or min(shape) < _FEWEST_ROUGH_ROWS:
        return dense_kernel(metric, rows, columns)
    total = products.sum_by_label(others, np.zeros(len(others), np.int32), 1)[0]
    centre = (total / len(others)).astype(np.float32)
    precision = Precision(products.byte_step(others, centre), centre)
    probes = rows[(_PROBED_PLACES * len(rows)).astype(np.int64)]
    scores = np.sort(products.direct_scores(probes, others, metric.kind()), axis=1)
    # Nominating must tell a row's nearest few from its nearest several dozen.
    if not np.median(scores[:, -4] - scores[:, -64] - 8 * precision.errors(probes)) > 0:
        return dense_kernel(metric, rows, columns)

    require_memory(4 * shape[0] * shape[1], f"a {shape[0]:,} x {shape[1]:,} kernel")
    out, kind = np.empty(shape, np.float32), metric.kind()
    queries = products.Bytes(rows, centre, kind)
    coded = products.Bytes(others, centre, kind, precision.scale)
    panels, terms = pack(coded.words), padded(coded.terms, 0)

    def fill(block: slice) -> None:
        part, width = out[block], block.stop if columns is None else shape[1]
        products.fill_rough_kernel(
            queries, block.start, panels, precision.scale, terms, width, kind, metric.gamma, part
        )
        if columns is None and block.start:
            products.transpose_into(part[:, : block.start], out[: block.start, block])

    _for_blocks(fill, shape)
    if columns is None:
        np.fill_diagonal(out, metric.with_itself(rows))
    return out


def candidate_columns(kernel: np.ndarray, name: str) -> np.ndarray:
    """A user's kernel, checked and transposed; without a copy where its layout allows."""
    flags = kernel.flags
    native = kernel.dtype == np.float32 and flags.aligned
    if native and flags.f_contiguous:
        _for_blocks(lambda block: _finite_block(kernel, block, name), kernel.shape)
        return kernel.T
    if native and flags.c_contiguous and is_symmetric(kernel):
        return kernel
    require_memory(4 * kernel.size, f"a float32 copy of {name}")
    out = np.empty(kernel.shape[::-1], np.float32)
    _for_blocks(
        lambda block: products.transpose_into(_finite_block(kernel, block, name), out[:, block]),
        kernel.shape,
    )
    return out


def is_symmetric(matrix: np.ndarray) -> bool:
    """Whether a C-order float32 matrix is finite and equals its transpose."""
    differing: list[slice] = []

    def compare(block: slice) -> None:
        if not differing and not products.mirrors(matrix, block.start, block.stop):
            differing.append(block)

    if matrix.shape[0] != matrix.shape[1]:
        return False
    _for_blocks(compare, matrix.shape)
    return not differing


def _finite_block(kernel: np.ndarray, block: slice, name: str) -> np.ndarray:
    return finite_rows(kernel[block], np.float32, name, range(block.start, block.stop))


def _for_blocks(
    work: Callable[[slice], object], shape: tuple[int, ...], advance: Advance | None = None
) -> None:
    def run(start: int) -> None:
        heartbeat()
        block = slice(start, min(start + step, shape[0]))
        work(block)
        if advance:
            advance(block.stop - start)

    step = _BLOCK_ROWS * max(1, 512 // max(shape[1], 1))
    starts = range(0, shape[0] if shape[1] else 0, step)[::-1]  # a triangle's longest rows first
    if shape[0] * shape[1] >= _WORTH_THREADS:
        in_threads(run, starts)
    else:
        for start in starts:
            run(start)
