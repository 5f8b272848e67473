from numpy import ndarray

class Sieve:
    def __init__(
        self, items: ndarray, wanted: ndarray | None = None, by_first: bool = False
    ) -> None: ...
    def sift(
        self,
        counts: ndarray,
        items: ndarray,
        similarities: ndarray,
        places: ndarray,
        kept: ndarray,
    ) -> tuple[ndarray, ndarray]: ...
