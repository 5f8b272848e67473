from collections.abc import Callable, Mapping

from numpy import ndarray

def code_bytes(n_features: int) -> int: ...
def encode(rows: ndarray, centre: ndarray, kind: int, fine: bool = False) -> dict[str, ndarray]: ...
def thin(segment: Mapping[str, ndarray], first: int, lists: ndarray, slack: float) -> ndarray: ...
def both_ways(lists: ndarray, graph: ndarray) -> None: ...
def keep_best(
    labels: ndarray, scores: ndarray, k: int, floors: ndarray | None = None
) -> tuple[ndarray, ndarray]: ...

class Walk:
    n_products: int
    def __init__(
        self,
        segment: Mapping[str, ndarray],
        centre: ndarray,
        first_row: int,
        first_cell: int,
        callback: Callable[[int], object] | None = None,
    ) -> None: ...
    def search(
        self,
        queries: ndarray,
        order: ndarray,
        which: ndarray,
        probes: ndarray,
        per_cell: int,
        depth: int,
        found: ndarray,
        scores: ndarray,
        earlier: ndarray | None = None,
        refined: bool = False,
    ) -> None: ...
