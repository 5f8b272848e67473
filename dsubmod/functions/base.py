"""What all set functions share, and the base class for users' own."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from dsubmod import core
from dsubmod.kernels.checks import check_count
from dsubmod.kernels.dense import require_memory
from dsubmod.optimize.problem import Problem, make_problem
from dsubmod.optimize.scope import Coverage, Scope, Value
from dsubmod.optimize.selection import Selection
from dsubmod.optimize.solve import Outcome, solve, with_shares
from dsubmod.runtime import progress_bar
from dsubmod.sources import resolve_items
from dsubmod.sources.ids import Ids, RowNumbers
from dsubmod.stores import GroundSet

if TYPE_CHECKING:
    from dsubmod.optimize.similarity import Similarity, Vectors

_LONGEST_EXACT_SECONDS = 86_400


@dataclass(frozen=True)
class Cost:
    """A rough forecast of exact greedy, from sizes alone so that every machine plans alike."""

    n_bytes: float
    seconds: float
    given_bytes: float = 0  # for a copy of a kernel that this process holds anyway

    def __add__(self, other: Cost) -> Cost:
        return Cost(
            self.n_bytes + other.n_bytes,
            self.seconds + other.seconds,
            self.given_bytes + other.given_bytes,
        )


def lazy(compute: Callable[[Any], Value]) -> Value:
    """A cached property, which type checkers see as the plain attribute that it overrides."""
    return cast(Value, cached_property(compute))


class Node:
    """A part of a built-in function, which may hold ground sets and further parts."""

    def _with_inputs(self, replace: Callable[[GroundSet], GroundSet], done: dict[int, Any]) -> Self:
        """A copy in which every ground set is replaced. Parts that were shared stay shared."""

        def convert(value: Any) -> Any:
            if isinstance(value, tuple) and not hasattr(value, "_fields"):
                return tuple(map(convert, value))
            if not isinstance(value, GroundSet | Node):
                return value
            if id(value) not in done:
                done[id(value)] = (
                    value._with_inputs(replace, done) if isinstance(value, Node) else replace(value)
                )
            return done[id(value)]

        clone = copy.copy(self)
        vars(clone).update({name: convert(value) for name, value in vars(self).items()})
        return clone


class SetFunction:
    """A function on the subsets of ``n_items`` items. Subclass it to maximise one of your own.

    Define `evaluate`, and for speed perhaps `marginal_gain`. Functions can be scaled and added:
    ``0.7 * f + 0.3 * g``.

    Parameters
    ----------
    n_items : int
    monotone, submodular : bool, optional
        What you promise of the function; by default nothing. Lazy greedy needs `submodular`.

    Examples
    --------
    >>> class Letters(SetFunction):
    ...     def __init__(self, words):
    ...         super().__init__(len(words), monotone=True, submodular=True)
    ...         self.words = words
    ...     def evaluate(self, items):
    ...         return len({letter for item in items for letter in self.words[item]})
    >>> Letters(["ab", "abc", "cd"]).maximize(2).indices.tolist()
    [1, 2]
    """

    n_items: int
    monotone: bool = False
    submodular: bool = False
    _modular = False
    _ground: GroundSet | None = None  # whose ids and columns belong to the items
    __array_ufunc__ = None  # so that NumPy numbers leave `weight * function` to us

    def __init__(
        self, n_items: int, *, monotone: bool | None = None, submodular: bool | None = None
    ) -> None:
        self.n_items = check_count("n_items", n_items, 1)
        if monotone is not None:
            self.monotone = bool(monotone)
        if submodular is not None:
            self.submodular = bool(submodular)

    def evaluate(self, items: Any) -> float:
        """The function's value on a set of item indices."""
        raise TypeError(f"{type(self).__name__} must define evaluate(self, items)")

    def marginal_gain(self, items: Any, item: Any) -> float:
        """What `item` adds to the value of `items`; 0 if it is among them.

        `item` is a row number, or `Ids` or `RowNumbers` of one item.
        """
        chosen = self._items(items).tolist()
        named = item if isinstance(item, Ids | RowNumbers) else [check_count("item", item)]
        added = self._items(named, "item").tolist()
        if len(added) != 1:
            raise ValueError(f"item must name one item, not {len(added):,}")
        if added[0] in chosen:
            return 0.0
        as_items = RowNumbers if isinstance(self, Compiled) else list  # a user's takes plain lists
        return self.evaluate(as_items(chosen + added)) - self.evaluate(as_items(chosen))

    def maximize(
        self,
        budget: float | str | None = None,
        *,
        optimizer: str = "auto",
        epsilon: float = 0.01,
        seed: int = 0,
        costs: Any = None,
        target: float | None = None,
        groups: Any = None,
        quotas: Any = None,
        initial: Any = None,
        exclude: Any = None,
        stop: str = "budget",
        progress: bool | None = None,
    ) -> Selection:
        """Run greedy on this function as defined, in this process. Ties go to the lowest index.

        Parameters
        ----------
        budget : int, float or str
            A count, a share such as ``"5%"``, or with `costs` a total cost.
        optimizer : {"auto", "naive", "lazy", "stochastic", "lazier"}
            The first three give the same picks. The lazy two need a submodular function.
        epsilon, seed
            The stochastic optimizers look at (n / budget) log(1 / epsilon) random items per pick.
        costs : array or column name
            One positive cost per item.
        target : float
            In place of a budget: pick the cheapest set whose value reaches this.
        groups : array or column name
            One label per item.
        quotas : "proportional", "equal" or dict
            A dict gives a label a count or a (min, max).
        initial : items
            Items already held: row numbers, `Ids`, a mask, a column's name, or an earlier selection
            or its file. Gains are conditional on them; they use no budget or quota.
        exclude : items
            Items never to pick.
        stop : {"budget", "zero_gain", "negative_gain"}
            The last two end the selection before the first such gain.
        progress : bool, optional
            By default shown on a terminal or in a notebook.
        """
        problem = make_problem(
            self, budget, optimizer=optimizer, epsilon=epsilon, seed=seed, costs=costs,
            target=target, groups=groups, quotas=quotas, initial=initial, exclude=exclude,
            stop=stop,
        )  # fmt: skip
        return self._maximize(problem, progress)

    def __add__(self, other: Any) -> SetFunction:
        from dsubmod.functions.mixture import Mixture

        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        return Mixture([self, other], [1, 1]) if isinstance(other, SetFunction) else NotImplemented

    __radd__ = __add__

    def __mul__(self, weight: float) -> SetFunction:
        from dsubmod.functions.mixture import Mixture

        return Mixture([self], [weight]) if isinstance(weight, Real) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> SetFunction:
        return -1 * self

    def __sub__(self, other: SetFunction) -> SetFunction:
        return self + -other if isinstance(other, SetFunction) else NotImplemented

    def __repr__(self) -> str:
        return f"<{self._name} of {self.n_items:,} items>"

    # What follows is how the optimizers and `scale` see a function. The defaults suit a user's.

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _items(self, items: Any, name: str = "items") -> np.ndarray:
        return resolve_items(items, self._ground, self.n_items, name)

    def _objective(self, scope: Scope) -> core.Objective:
        """The compiled function on the scope's candidates, less its value on the empty set."""
        items = scope.indices(self.n_items)
        return core.Interpreted(_Calls(self, items.tolist()), len(items))

    def _value(self, scope: Scope) -> float:
        """The value of the scope's items."""
        return float(self.evaluate(scope.indices(self.n_items).tolist()))

    def _empty_value(self) -> float:
        return float(self.evaluate([]))

    def _cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        return Cost(64.0 * n_candidates, 2e-5 * n_candidates * (5 if self.submodular else n_picks))

    def _prepare(self, **options: Any) -> None:
        """Work out what depends on the whole data. Options: client, scratch and progress."""

    def _inputs(self) -> list[GroundSet]:
        """The ground sets, with a row per item, that `_objective` reads through its scope."""
        return []

    def _coverages(self) -> list[Coverage]:
        """The terms that a sparse link to near candidates can stand in for."""
        return []

    def _surveyed(self) -> list[Vectors]:
        """The similarities for which `_objective` needs a view of all represented items."""
        return []

    def _separate_inputs(self) -> list[tuple[Similarity, list[GroundSet]]]:
        """For each separate represented set, the ground sets with a row per item of it."""
        return []

    def _anchors(self) -> list[np.ndarray]:
        """Sets of items that every scope must include."""
        return []

    def _clusters(self) -> GroundSet | None:
        """Labels such that the function is a sum over clusters that do not interact."""
        return None

    def _unclustered(self) -> SetFunction:
        """What the function is on any one of its `_clusters`."""
        return self

    def _cluster_cost(self, size: int, n_picks: int) -> Cost:
        return self._unclustered()._cost(size, size, n_picks)

    def _by_index(self) -> bool:
        """Whether it looks items up by their index, rather than only through `_inputs`."""
        return True

    def _lead(self) -> Similarity | None:
        """The similarity that says which items are alike."""
        return None

    def _nearest_picks(self, scope: Scope) -> np.ndarray:
        """For each represented item, its most similar item in the scope, or -1."""
        similarity = self._lead()
        if similarity is None:
            raise ValueError(
                f"{self._name} has no similarity between items, so its picks have no weights or "
                "assignment; select with a function that has one, such as FacilityLocation"
            )
        represented, picks = scope.represented(similarity), scope.indices(self.n_items)
        if not len(picks):
            return np.full(represented.count(similarity.n_represented), -1)
        return np.append(picks, -1)[similarity.most_similar(scope, represented)]

    def _item_weights(self) -> np.ndarray | None:
        return None

    def _assignment(self, indices: np.ndarray) -> np.ndarray:
        return self._nearest_picks(Scope(np.sort(indices)))

    def _pick_weights(self, indices: np.ndarray, assignment: np.ndarray) -> np.ndarray:
        totals = np.bincount(assignment + 1, self._item_weights(), self.n_items + 1)
        return totals[indices + 1].astype(np.float64)

    def _maximize(self, problem: Problem, progress: bool | None) -> Selection:
        started = time.perf_counter()
        cost = self._cost(self.n_items, self.n_items, problem.expected_picks())
        job = f"exact greedy on {self.n_items:,} items"
        require_memory(cost.n_bytes + cost.given_bytes, job)
        if cost.seconds > _LONGEST_EXACT_SECONDS and self._inputs():
            raise ValueError(f"{job} would take days; use dsubmod.select, which works in parts")
        self._prepare(client=False, progress=progress)
        scope = Scope()
        with progress_bar("kernel", self.n_items, progress) as scope.advance:
            objective = self._objective(scope)
        built, offset = time.perf_counter(), self._empty_value()
        outcome = with_shares(problem, lambda fixed: solve(objective, fixed, offset, progress))
        timings = {"kernel": built - started, "greedy": time.perf_counter() - built}
        return self._selection(problem, outcome, timings, "exact")

    def _selection(
        self, problem: Problem, outcome: Outcome, timings: dict[str, float], strategy: str
    ) -> Selection:
        lead = self._lead()
        settings = {"function": self._name, "n_items": self.n_items, "strategy": strategy}
        if lead is not None and lead.vectors is not None:
            settings["metric"] = lead.vectors.name
        ids = None if self._ground is None else self._ground.ids(outcome.picks)
        return Selection(
            outcome.picks, outcome.gains, outcome.value, ids, outcome.exact, timings,
            settings | problem.settings, self,
        )  # fmt: skip


class _Calls:
    """A user's function as an objective. Without their own marginal_gain, a gain is one call."""

    def __init__(self, function: SetFunction, items: Sequence[int]) -> None:
        self.function, self.items = function, items
        self.has_gain = type(function).marginal_gain is not SetFunction.marginal_gain
        self.reset()

    def reset(self) -> None:
        self.chosen: list[int] = []
        self.value: float | None = None

    def gain(self, position: int) -> float:
        item, function = self.items[position], self.function
        if self.has_gain:
            gain = float(function.marginal_gain(self.chosen.copy(), item))
        else:
            if self.value is None:
                self.value = float(function.evaluate(self.chosen.copy()))
            gain = float(function.evaluate([*self.chosen, item])) - self.value
        if not math.isfinite(gain):
            raise ValueError(
                f"{function._name} gives item {item} the gain {gain} after {len(self.chosen)} "
                "picks; make it return finite numbers, for the empty set too"
            )
        return gain

    def add(self, position: int) -> None:
        self.chosen.append(self.items[position])
        self.value = None


class Compiled(SetFunction, Node):
    """A built-in function: it defines `_objective`, from which its values follow."""

    def evaluate(self, items: Any) -> float:
        """The function's value on some items, named as for `initial`; 0 on the empty set."""
        items = self._items(items)
        self._prepare(client=False)
        return self._value(Scope(items)) if len(items) else self._empty_value()

    def _value(self, scope: Scope) -> float:
        objective = self._objective(scope)
        objective.start_from(range(objective.n_items))
        return objective.value

    def _empty_value(self) -> float:
        return 0.0

    def _by_index(self) -> bool:
        return False


def distinct(values: Iterable[Any]) -> list[Any]:
    """The values in order, without repeats of one object."""
    return list({id(value): value for value in values}.values())


def as_function(value: Any, name: str = "function") -> SetFunction:
    """`value`, or the function behind an adapter such as `dsubmod.compat`'s."""
    if hasattr(value, "__dsubmod_function__"):
        value = value.__dsubmod_function__()
    if not isinstance(value, SetFunction):
        raise TypeError(f"{name} must be a set function, not {type(value).__name__}")
    if not hasattr(value, "n_items"):
        raise TypeError(f"{value._name}.__init__ must call super().__init__(n_items)")
    return value
