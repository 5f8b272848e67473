from collections.abc import Callable

from numpy import ndarray

STRIP_ROWS: int

class Screen:
    def __init__(self, rows: ndarray, kind: int, strips: list[ndarray] | None = None) -> None: ...
    def closest(
        self,
        queries: ndarray,
        homes: ndarray,
        ceilings: ndarray,
        most: int,
        callback: Callable[[int], object] | None = None,
    ) -> ndarray: ...
    def nearest(
        self,
        queries: ndarray,
        k: int,
        floors: ndarray,
        most: int,
        callback: Callable[[int], object] | None = None,
    ) -> tuple[ndarray, ndarray, ndarray]: ...
    def above(
        self,
        queries: ndarray,
        floors: ndarray,
        column_floors: ndarray,
        most: int,
        callback: Callable[[int], object] | None = None,
    ) -> tuple[ndarray, ndarray, ndarray] | None: ...
