from collections.abc import Callable, Iterable, Sequence

from numpy import ndarray

class Objective:
    n_items: int
    value: float
    cheap_gains: bool
    parallel_gains: bool
    breaks_ties: bool
    def reset(self) -> None: ...
    def gain(self, item: int) -> float: ...
    def gains(self, items: ndarray) -> ndarray: ...
    def add(self, item: int) -> None: ...
    def start_from(self, items: Iterable[int]) -> None: ...
    def tie_breakers(self, initial: ndarray, picks: ndarray) -> ndarray: ...
    def drop_hopes(self) -> None: ...
    def improve(
        self,
        picks: ndarray,
        held: ndarray,
        kinds: ndarray,
        n_passes: int,
        callback: Callable[[int], object] | None = None,
        bonuses: ndarray | None = None,
        costs: ndarray | None = None,
        slack: float = 0,
        search: tuple | None = None,
        /,
    ) -> int: ...

class Modular(Objective):
    def __init__(self, scores: ndarray) -> None: ...

class WeightedSum(Objective):
    def __init__(self, parts: Sequence[Objective], weights: Sequence[float]) -> None: ...

class Blocks(Objective):
    def __init__(self, parts: Sequence[Objective], labels: ndarray, places: ndarray) -> None: ...

class Conditioned(Objective):
    def __init__(self, inner: Objective, given: ndarray) -> None: ...

class Interpreted(Objective):
    def __init__(self, state: object, n_items: int) -> None: ...
