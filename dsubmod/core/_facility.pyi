from numpy import ndarray

from dsubmod.core._objective import Objective

class DenseFacility(Objective):
    def __init__(
        self,
        columns: ndarray,
        floor: ndarray,
        cap: ndarray | None,
        weights: ndarray | None,
        rough: bool = False,
        places: ndarray | None = None,
    ) -> None: ...

class SparseFacility(Objective):
    def __init__(
        self,
        indptr: ndarray,
        indices: ndarray,
        similarities: ndarray,
        n_candidates: int,
        floor: ndarray,
        weights: ndarray | None,
        hopes: ndarray | None = None,
    ) -> None: ...
