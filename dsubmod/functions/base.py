"""`SetFunction`, and the models that come with it: a user's own function, and a sum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from dsubmod import core
from dsubmod.kernels.checks import check_count, check_number
from dsubmod.optimize.composite import SumModel
from dsubmod.optimize.cost import Cost
from dsubmod.optimize.model import Model, Needs, model_of
from dsubmod.optimize.node import lazy
from dsubmod.optimize.problem import make_problem
from dsubmod.optimize.scope import Scope
from dsubmod.optimize.selection import Selection, make_selection
from dsubmod.optimize.solve import maximize_exactly
from dsubmod.sources.ids import Ids, RowNumbers


class SetFunction:
    """A function on the subsets of ``n_items`` items. Subclass it to maximise one of your own.

    Define `evaluate`, and for speed perhaps `marginal_gain`. Functions can be scaled and added:
    ``0.7 * f + 0.3 * g``.

    Parameters
    ----------
    n_items : int
        The size of the ground set.
    monotone, submodular : bool, optional
        What you promise of the function; by default nothing. Lazy greedy needs `submodular`.

    Examples
    --------
    >>> import dsubmod as ds
    >>> class Letters(ds.SetFunction):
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
        """The function's value on a set of item indices.

        Parameters
        ----------
        items : list of int
            Built-in functions also take items named as for ``initial``.
        """
        raise TypeError(f"{type(self).__name__} must define evaluate(self, items)")

    def marginal_gain(self, items: Any, item: Any) -> float:
        """What `item` adds to the value of `items`; 0 if it is among them.

        Parameters
        ----------
        items : items
            As for `evaluate`.
        item : int, Ids or RowNumbers
            One item.
        """
        model = model_of(self)
        chosen = model.resolve(items).tolist()
        named = item if isinstance(item, Ids | RowNumbers) else [check_count("item", item)]
        added = model.resolve(named, "item").tolist()
        if len(added) != 1:
            raise ValueError(f"item must name one item, not {len(added):,}")
        if added[0] in chosen:
            return 0.0
        as_items = RowNumbers if isinstance(self, BuiltIn) else list  # a user's takes plain lists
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
            How many picks each label gets; by default in proportion to its items. A dict gives a
            label a count or a (min, max).
        initial : items
            Items already held: row numbers, `Ids`, a mask, a column's name, or an earlier selection
            or its file. Gains are conditional on them; they use no budget or quota.
        exclude : items
            Items never to pick.
        stop : {"budget", "zero_gain", "negative_gain"}
            The last two also end it once no gain is positive, or once every gain is negative.
        progress : bool, optional
            By default shown on a terminal or in a notebook.

        Returns
        -------
        Selection
            The picks, in order.
        """
        model = model_of(as_function(self))
        problem = make_problem(
            model, budget, submodular=self.submodular, optimizer=optimizer, epsilon=epsilon,
            seed=seed, costs=costs, target=target, groups=groups, quotas=quotas, initial=initial,
            exclude=exclude, stop=stop,
        )  # fmt: skip
        outcome, timings = maximize_exactly(model, problem, progress)
        return make_selection(self, problem, outcome, timings, "exact")

    def __add__(self, other: Any) -> SetFunction:
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        return (
            Mixture([(1, self), (1, other)]) if isinstance(other, SetFunction) else NotImplemented
        )

    __radd__ = __add__

    def __mul__(self, weight: float) -> SetFunction:
        return Mixture([(weight, self)]) if isinstance(weight, Real) else NotImplemented

    __rmul__ = __mul__

    def __neg__(self) -> SetFunction:
        return -1 * self

    def __sub__(self, other: SetFunction) -> SetFunction:
        return self + -other if isinstance(other, SetFunction) else NotImplemented

    def __repr__(self) -> str:
        return f"<{model_of(self).name} of {self.n_items:,} items>"

    def __dsubmod_model__(self) -> Model:
        """All that the optimizers see of this function."""
        return _UserModel(self)


class BuiltIn(SetFunction):
    """A function whose constructor checks its arguments and makes a model, which does the rest."""

    def __init__(self, model: Model) -> None:
        model.name = model.name or type(self).__name__
        self.__model = model  # mangled, so that no attribute of a user's subclass replaces it

    def __dsubmod_model__(self) -> Model:
        return self.__model

    @lazy
    def n_items(self) -> int:
        return self.__model.n_items

    def evaluate(self, items: Any) -> float:
        """The function's value on some items, named as for `initial`; 0 on the empty set."""
        items = self.__model.resolve(items)
        self.__model.prepare(client=False)
        return self.__model.value_of(items)


class Mixture(BuiltIn):
    """What ``a * f + b * g`` gives."""

    def __init__(self, terms: Sequence[tuple[float, SetFunction]]) -> None:
        self._terms: list[tuple[float, SetFunction]] = []
        for given, function in terms:
            weight = check_number("a function's weight", given)
            inner = function._terms if isinstance(function, Mixture) else [(1.0, function)]
            self._terms += [(weight * factor, as_function(term)) for factor, term in inner]
        super().__init__(SumModel([(weight, model_of(term)) for weight, term in self._terms]))
        active = [(weight, term) for weight, term in self._terms if weight != 0]
        self.monotone = all(weight > 0 and term.monotone for weight, term in active)
        self.submodular = all(
            model_of(term).modular or (weight > 0 and term.submodular) for weight, term in active
        )


class _UserModel(Model):
    """Calls a user's own `evaluate` and `marginal_gain`."""

    def __init__(self, function: SetFunction) -> None:
        self.function = as_function(function)
        self.name, self.n_items = type(function).__name__, function.n_items

    def needs(self) -> Needs:
        return Needs(by_index=True)

    def objective(self, scope: Scope) -> core.Objective:
        items = scope.indices(self.n_items)
        return core.Interpreted(_Calls(self.function, items.tolist()), len(items))

    def value(self, scope: Scope) -> float:
        return float(self.function.evaluate(scope.indices(self.n_items).tolist()))

    def empty_value(self) -> float:
        return float(self.function.evaluate([]))

    def cost(self, n_candidates: int, n_represented: int, n_picks: int) -> Cost:
        calls_each = 5 if self.function.submodular else n_picks  # lazy greedy makes few
        return Cost(64.0 * n_candidates, 2e-5 * n_candidates * calls_each)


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
                f"{type(function).__name__} gives item {item} the gain {gain} after "
                f"{len(self.chosen)} picks; make it return finite numbers, for the empty set too"
            )
        return gain

    def add(self, position: int) -> None:
        self.chosen.append(self.items[position])
        self.value = None


def as_function(value: Any, name: str = "function") -> SetFunction:
    """`value`, or the function behind an adapter such as `dsubmod.compat`'s."""
    if hasattr(value, "__dsubmod_function__"):
        value = value.__dsubmod_function__()
    if not isinstance(value, SetFunction):
        raise TypeError(f"{name} must be a set function, not {type(value).__name__}")
    if not hasattr(value, "n_items"):
        raise TypeError(f"{type(value).__name__}.__init__ must call super().__init__(n_items)")
    return value
