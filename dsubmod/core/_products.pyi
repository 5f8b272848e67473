from collections.abc import Callable

from numpy import ndarray

def aligned_floats(shape: tuple[int, ...]) -> ndarray: ...
def pack(rows: ndarray, slots: ndarray) -> ndarray: ...
def narrow(rows: ndarray, lengths: ndarray) -> ndarray: ...
def byte_step(rows: ndarray, centre: ndarray) -> float: ...
def mark_shards(entries: ndarray, firsts: ndarray) -> tuple[ndarray, ndarray]: ...
def direct_scores(queries: ndarray, rows: ndarray, kind: int) -> ndarray: ...
def rescore(
    queries: ndarray,
    order: ndarray,
    which: ndarray,
    found: ndarray,
    first_row: int,
    rows: ndarray,
    kind: int,
    labels: ndarray,
    out_labels: ndarray,
    out_scores: ndarray,
) -> None: ...
def squared_norms(rows: ndarray) -> ndarray: ...
def distances_to(rows: ndarray, centres: ndarray, labels: ndarray) -> ndarray: ...
def unit_rows(rows: ndarray) -> ndarray: ...
def sum_by_label(rows: ndarray, labels: ndarray, n_labels: int) -> ndarray: ...
def finish(values: ndarray, kind: int, gamma: float) -> None: ...
def fill_kernel(
    rows: ndarray,
    columns: ndarray,
    panels: ndarray,
    row_norms: ndarray,
    column_norms: ndarray,
    kind: int,
    gamma: float,
    out: ndarray,
) -> None: ...
def fill_rough_kernel(
    queries: Bytes,
    first_query: int,
    panels: ndarray,
    step: float,
    terms: ndarray,
    n_columns: int,
    kind: int,
    gamma: float,
    out: ndarray,
) -> None: ...
def transpose_into(source: ndarray, out: ndarray) -> None: ...
def mirrors(matrix: ndarray, start: int, stop: int) -> bool: ...

class Bytes:
    words: ndarray
    steps: ndarray
    offsets: ndarray
    terms: ndarray
    def __init__(self, rows: ndarray, centre: ndarray, kind: int, step: float = 0) -> None: ...

class TopK:
    def __init__(
        self,
        queries: ndarray,
        kind: int,
        k: int,
        callback: Callable[[int], object] | None = None,
        floors: ndarray | None = None,
        length: float = 0,
        centre: ndarray | None = None,
        like: TopK | None = None,
    ) -> None: ...
    def scan(self, panels: ndarray, bias: ndarray, ids: ndarray) -> None: ...
    def scan_cells(
        self,
        panels: ndarray,
        bias: ndarray,
        ids: ndarray,
        cell_starts: ndarray,
        probes: ndarray,
        first_cell: int,
        order: ndarray,
        which: ndarray,
    ) -> None: ...
    def offer(self, first_query: int, scores: ndarray, ids: ndarray) -> None: ...
    def result(self, order: ndarray | None = None) -> tuple[ndarray, ndarray]: ...
