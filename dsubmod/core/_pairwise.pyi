from typing import Any

from numpy import ndarray

from dsubmod.core._objective import Objective

class Pairs:
    n_items: int

class RowPairs(Pairs):
    def __init__(self, rows: ndarray, kind: int, gamma: float) -> None: ...

class DensePairs(Pairs):
    def __init__(self, matrix: ndarray, complement: bool = False) -> None: ...

class SparsePairs(Pairs):
    def __init__(self, matrix: Any, complement: bool = False) -> None: ...

class PairSum(Objective):
    def __init__(
        self, pairs: Pairs, scores: ndarray | float, pair_weight: float, self_weight: float
    ) -> None: ...

class LeastDistance(Objective):
    def __init__(self, pairs: Pairs) -> None: ...

class NearestSum(Objective):
    def __init__(self, pairs: Pairs) -> None: ...

class LogDet(Objective):
    def __init__(self, pairs: Pairs, ridge: float, head: ndarray) -> None: ...
