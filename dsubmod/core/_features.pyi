from typing import Any

from numpy import ndarray

from dsubmod.core._objective import Objective

class ProbableCover(Objective):
    def __init__(self, rows: Any, weights: ndarray) -> None: ...

class ConcaveSum(Objective):
    def __init__(
        self, rows: Any, weights: ndarray, kind: int, caps: ndarray | None = None
    ) -> None: ...
