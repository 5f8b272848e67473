"""Submodlib's methods, on a native function."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from math import inf
from operator import index
from typing import Any

import numpy as np

from dsubmod import core
from dsubmod.compat import greedy
from dsubmod.compat.variants import one_way
from dsubmod.functions import base as native
from dsubmod.functions.clustered import Clustered
from dsubmod.kernels.checks import check_count
from dsubmod.kernels.dense import require_memory
from dsubmod.optimize.model import model_of
from dsubmod.optimize.scope import Scope
from dsubmod.runtime import progress_bar


class SetFunction:
    """The base of Submodlib's classes. Any of them can be passed to `dsubmod.select`.

    Parameters
    ----------
    n : int
        The number of items.
    f : dsubmod.SetFunction
        The function that does the work.
    clusters : array or None
        One label per item, to sum `f` over the clusters.
    """

    # Where gains grow, stale bounds would make lazy greedy return the items in index order.
    _gains_grow = False
    _surplus: np.ndarray | None = None  # per item: in Submodlib's values, but not its gains
    _one_way: native.SetFunction | None = None  # supplies the gains; see `variants.one_way`

    def __init__(self, n: int, f: Any, clusters: Any) -> None:
        self.n = check_count("n", n, 1)
        self._function: Any = f if clusters is None else Clustered(f, clusters)
        self._memoized: set[int] = set()
        self._n_runs = 0

    def __dsubmod_function__(self) -> native.SetFunction:
        return native.as_function(self._function, "f")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_state"}

    @property
    def effective_ground(self) -> set[int]:
        return set(range(self.n))

    def getEffectiveGroundSet(self) -> set[int]:
        """The set of all items."""
        return self.effective_ground

    def evaluate(self, X: Iterable[int]) -> float:
        """The function's value on the set `X`."""
        items = sorted(self._items(X))
        surplus = 0.0 if self._surplus is None else float(self._surplus[items].sum())
        return self.__dsubmod_function__().evaluate(items) + surplus

    def marginalGain(self, X: Iterable[int], element: int) -> float:
        """What `element` adds to the value of `X`."""
        return self._state.gain(self._items(X), self._item(element))

    def maximize(
        self,
        budget: float,
        optimizer: str = "NaiveGreedy",
        stopIfZeroGain: bool = False,
        stopIfNegativeGain: bool = False,
        epsilon: float = 0.1,
        verbose: bool = False,
        show_progress: bool = True,
        costs: Any = None,
        costSensitiveGreedy: bool = False,
    ) -> list[tuple[int, float]]:
        """Run greedy from the empty set, and return (index, gain) in pick order.

        Parameters
        ----------
        budget : number
            A count, or with `costs` a total cost.
        optimizer : {"NaiveGreedy", "LazyGreedy", "StochasticGreedy", "LazierThanLazyGreedy"}
            Ties go to the highest index. The stochastic two draw anew on each call.
        stopIfZeroGain, stopIfNegativeGain : bool
            End before the first such gain.
        epsilon : float
            The stochastic optimizers look at (n / budget) log(1 / epsilon) items per pick, or
            at `epsilon` items if that is 1 or more.
        verbose : bool
            Print the picks.
        show_progress : bool
            Show a bar on a terminal or in a notebook.
        costs : sequence, optional
            One cost per item.
        costSensitiveGreedy : bool
            Rank by gain per cost, and return that in place of the gain.
        """
        rules = greedy.Rules.checked(self.n, budget, optimizer, epsilon, costs, costSensitiveGreedy)
        state = self._state
        if self._gains_grow:
            rules = replace(rules, lazy=False)
        elif self.__dsubmod_function__().submodular:
            # The same picks as naive greedy, sooner.
            pays = not rules.sample_size and not state.objective.cheap_gains
            rules = replace(rules, lazy=rules.lazy or pays, submodular=True)
        self._n_runs += 1
        min_score = 0.0 if stopIfNegativeGain else -inf
        picks, gains = state.maximize(rules, self._n_runs, min_score, show_progress)
        zeros = np.flatnonzero(np.abs(gains) < greedy.ZERO_GAIN)
        if stopIfZeroGain and len(zeros):
            picks, gains = picks[: zeros[0]], gains[: zeros[0]]
        if rules.costs is not None and rules.per_cost:
            gains = gains / rules.costs[picks]
        self._memoized = set(picks.tolist())
        result = list(zip(picks.tolist(), gains.tolist(), strict=True))
        for item, gain in result if verbose else []:
            print(f"picked {item} with gain {gain:g}")
        return result

    def marginalGainWithMemoization(self, X: Iterable[int], element: int) -> float:
        """What `element` adds to the memoized set, which `X` is taken to be."""
        element = self._item(element)
        return 0.0 if element in self._items(X) else self._state.gain(self._memoized, element)

    def evaluateWithMemoization(self, X: Iterable[int]) -> float:
        """The value of the memoized set, which `X` is taken to be."""
        if not self._items(X):
            return 0.0
        if self._one_way is not None or self._surplus is not None:
            return self.evaluate(self._memoized)
        return self._state.holding(self._memoized).value

    def updateMemoization(self, X: Iterable[int], element: int) -> None:
        """Add `element` to the memoized set, which `X` is taken to be."""
        element = self._item(element)
        if element not in self._items(X):
            self._memoized.add(element)

    def clearMemoization(self) -> None:
        """Empty the memoized set."""
        self._memoized = set()

    def setMemoization(self, X: Iterable[int]) -> None:
        """Make `X` the memoized set."""
        self._memoized = self._items(X)

    def _read_one_way(self, source: dict[str, Any], *, transposed: bool) -> None:
        if "kernel" in source:
            self._one_way = one_way(self._function, source["kernel"], transposed=transposed)

    @cached_property
    def _state(self) -> "_State":
        return _State(self._one_way or self.__dsubmod_function__(), self.n)

    def _item(self, element: Any) -> int:
        return self._items([element], "element").pop()

    def _items(self, X: Any, name: str = "X") -> set[int]:
        try:
            items = set(map(index, X))
        except TypeError:
            wanted = "a set of item indices" if name == "X" else "an item's index"
            raise TypeError(f"{name} must be {wanted}, from 0 to {self.n - 1}") from None
        for item in (min(items), max(items)) if items else ():
            if not 0 <= item < self.n:
                raise ValueError(f"{name}: there is no item {item}; use 0 to {self.n - 1}")
        return items


class _State:
    """A compiled objective and the set that it holds, kept between calls.

    Its items run backwards, so that the core's ties, which go to the lowest, go to our highest.
    """

    def __init__(self, function: native.SetFunction, n: int) -> None:
        if function.n_items != n:
            raise ValueError(f"n is {n} but f has {function.n_items} items")
        model = model_of(function)
        cost = model.cost(n, n, 1)
        require_memory(cost.n_bytes + cost.given_bytes, f"exact greedy on {n:,} items")
        model.prepare(client=False)
        self._backwards = np.arange(n - 1, -1, -1)
        forwards = model.objective(Scope())
        self.objective = core.Blocks([forwards], np.zeros(n, np.int32), self._backwards)
        self._held: set[int] | None = set()  # None after an interruption

    def holding(self, items: set[int]) -> core.Objective:
        if items != self._held:
            held, self._held = self._held, None
            if held is None or not held <= items:
                self.objective.reset()
                held = set()
            for item in sorted(items - held):
                self.objective.add(self._backwards[item])
            self._held = set(items)
        return self.objective

    def gain(self, items: set[int], item: int) -> float:
        return 0.0 if item in items else self.holding(items).gain(self._backwards[item])

    def maximize(
        self, rules: greedy.Rules, seed: int, min_score: float, show_progress: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        objective, self._held = self.holding(set()), None
        total = int(rules.budget) if rules.costs is None else None
        if rules.costs is not None:
            rules = replace(rules, costs=rules.costs[self._backwards])
        with progress_bar("greedy", total, None if show_progress else False) as advance:
            shown = 0

            def report(n_picks: int) -> None:
                nonlocal shown
                advance(n_picks - shown)
                shown = n_picks

            picks, gains = greedy.run(objective, rules, seed, min_score, report)
        self._held = set(self._backwards[picks].tolist())
        return self._backwards[picks], gains
