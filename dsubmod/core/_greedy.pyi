from collections.abc import Callable

from numpy import ndarray

from dsubmod.core._objective import Objective

class Limits:
    spent: float
    n_items: int
    n_owed: int
    closing: bool
    def __init__(
        self,
        allowed: ndarray,
        budget: float,
        costs: ndarray | None = None,
        groups: ndarray | None = None,
        room: ndarray | None = None,
        slot_groups: ndarray | None = None,
        slot_costs: ndarray | None = None,
        slots: ndarray | None = None,
    ) -> None: ...
    def admits(self, item: int) -> bool: ...
    def take(self, item: int) -> None: ...
    def admitted(self) -> ndarray: ...

class Greedy:
    singular_item: int
    def __init__(
        self,
        objective: Objective,
        limits: Limits,
        *,
        lazy: bool,
        sample_size: float = 0,
        shrink_sample: bool = False,
        seed: int = 0,
        min_score: float = ...,
        target: float = ...,
        pause: float = ...,
        max_picks: float = ...,
        per_cost: bool = True,
        sweeps: bool = True,
        break_ties: bool = True,
        n_threads: int = 1,
        callback: Callable[[int], object] | None = None,
    ) -> None: ...
    def run(self) -> tuple[ndarray, ndarray]: ...
