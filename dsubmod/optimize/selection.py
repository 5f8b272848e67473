"""The result of a selection."""

from __future__ import annotations

import html
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsubmod.optimize.assignment import Assigner, add_up
from dsubmod.optimize.excerpts import excerpt
from dsubmod.optimize.model import model_of
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.solve import Outcome
from dsubmod.runtime.locations import PathLike
from dsubmod.sources.ids import known_rows
from dsubmod.sources.in_place import existing_url
from dsubmod.sources.picks import is_own_npy, read_picks
from dsubmod.stores.ground import dense_block
from dsubmod.stores.manifest import new_manifest
from dsubmod.stores.outputs import Table, check_output, output_format, write_picks

_SHOWN_PICKS = 10
_SHOWN_CHARACTERS = 200


class Selection:
    """The picks of `select` or `maximize`, in the order they were made.

    Each parameter is an attribute too.

    Parameters
    ----------
    indices : ndarray of int64
        The picks, as rows of the input.
    gains : ndarray of float64
        What each pick added to the function's value.
    value : float
        The function's value on the picks, together with any ``initial`` items.
    ids : ndarray
        The picks' ids; their indices if the data has none.
    exact : bool
        False if `gains` and `value` are estimates.
    timings : dict
        Seconds spent in each phase.
    settings : dict
        The function, budget, seed and other options that gave this result.
    function : SetFunction or None
        What was maximised, which `assignment` and `weights` need. A file does not keep it.

    Examples
    --------
    >>> import dsubmod as ds
    >>> picks = ds.select([[1, 0], [1, 0], [1, 0], [0, 1]], 2)
    >>> picks.indices.tolist(), picks.weights().tolist(), picks.assignment().tolist()
    ([0, 3], [3.0, 1.0], [0, 0, 0, 3])
    """

    # Where the selection ran, in this process alone.
    _client: weakref.ref | None = None
    _scratch: PathLike | None = None

    def __init__(
        self,
        indices: Any,
        gains: Any,
        value: float,
        ids: Any = None,
        exact: bool = True,
        timings: Mapping[str, float] | None = None,
        settings: Mapping[str, Any] | None = None,
        function: Any = None,
    ) -> None:
        self.indices = known_rows(np.array(indices, np.int64))
        self.gains = np.asarray(gains, np.float64)
        self.value = float(value)
        self.ids = np.array(self.indices if ids is None else ids)
        self.exact = bool(exact)
        self.timings = dict(timings or {})
        self.settings = dict(settings or {})
        self.function = function
        if not self.indices.shape == self.gains.shape == self.ids.shape:
            raise ValueError("indices, gains and ids must have one entry for each pick")
        # Ids that merely stand in for indices must not be matched against real ones.
        self._has_ids = ids is not None and (
            function is None or getattr(self._ground, "has_ids", False)
        )
        self._assignment: np.ndarray | None = None
        self._weights: np.ndarray | None = None

    @property
    def _ground(self) -> Any:
        has_model = hasattr(self.function, "__dsubmod_model__")
        return model_of(self.function).ground if has_model else None

    def __dsubmod_origin__(self) -> tuple[Any, bool]:
        """For matching the picks to other data: their ground set, and whether `ids` are true."""
        return self._ground, self._has_ids

    def __dsubmod_weights__(self) -> np.ndarray | None:
        """The weights if they are known already, so that a report need not estimate them."""
        return self._weights

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, indices=known_rows(state["indices"]))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_client": None, "_scratch": None}

    def __len__(self) -> int:
        return len(self.indices)

    def assignment(
        self,
        *,
        out: PathLike | None = None,
        overwrite: bool = False,
        approximate: bool = False,
        client: Any = None,
        scratch: PathLike | None = None,
    ) -> Any:
        """For every represented item, the input row of its most similar pick, or -1 if none.

        Parameters
        ----------
        out : path or URL, optional
            Store it there, in Zarr, without gathering it in this process, and return the path.
        overwrite : bool
            Whether `out` may replace a stored assignment.
        approximate, client, scratch
            As for `weights`.
        """
        if self._assignment is not None and out is None:
            return self._assignment
        assigner = self._assigner("assignment", approximate, client, scratch)
        if out is not None:
            return assigner.store(out, overwrite)
        assignment = known_rows(assigner.assignment())
        self._assignment = None if approximate else assignment
        return assignment

    def weights(
        self, *, approximate: bool = False, client: Any = None, scratch: PathLike | None = None
    ) -> np.ndarray:
        """How much of the data each pick stands for: the weight of the items assigned to it.

        Parameters
        ----------
        approximate : bool
            Search only the nearest cells of picks, so that some items go to a slightly less
            similar one. An exact result that is known already is returned all the same.
        client, scratch : optional
            As for `select`. By default where the selection's tasks ran, while that client is
            running, and else on threads.
        """
        if self._weights is not None:
            return self._weights
        assigner = self._assigner("weights", approximate, client, scratch)
        if self._assignment is None:
            totals = assigner.weights()
        else:
            totals = add_up(assigner.picks, self._assignment, assigner.model.item_weights())
        weights = totals[np.searchsorted(assigner.picks, self.indices)]
        self._weights = None if approximate else weights
        return weights

    def _assigner(self, wanted: str, approximate: bool, client: Any, scratch: Any) -> Assigner:
        if self.function is None:
            raise ValueError(
                f"this selection has no {wanted}, nor the data to compute from: a file keeps "
                "only the picks and, if saved with weights=True, their weights"
            )
        if client is None:
            own = self._client and self._client()
            client = own if getattr(own, "status", None) == "running" else False
        return Assigner(
            model=model_of(self.function), picks=np.unique(self.indices), client=client,
            scratch=self._scratch if scratch is None else scratch, approximate=approximate,
        )  # fmt: skip

    def _table(self, weights: bool, rows: bool) -> Table:
        ids = self.ids.astype(object) if self.ids.dtype.kind in "UT" else self.ids
        ranks = np.arange(1, len(self) + 1)
        table = {"rank": ranks, "index": self.indices, "id": ids, "gain": self.gains}
        ground = self._ground
        if rows and ground is None:
            raise ValueError("rows=True needs the data, and this selection was made without any")
        if weights:
            table["weight"] = self.weights()
        if rows:
            reserved = {*table, "weight", "vector"}
            for column in ground.column_names:
                name = column
                while name in reserved or (name != column and name in ground.column_names):
                    name = f"data_{name}"
                table[name] = ground.column(column, self.indices)
                reserved.add(name)
            table["vector"] = dense_block(ground.take(self.indices))
        return table

    def to_frame(self, *, weights: bool = False, rows: bool = False) -> Any:
        """The picks as a pandas DataFrame, with the columns that `save` writes.

        Parameters
        ----------
        weights, rows : bool
            As for `save`.
        """
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_frame() needs pandas: pip install pandas") from None
        table = self._table(weights, rows)
        return pd.DataFrame({name: list(v) if v.ndim == 2 else v for name, v in table.items()})

    def save(
        self, path: PathLike, *, weights: bool = False, rows: bool = False, overwrite: bool = False
    ) -> None:
        """Write the columns rank, index, id and gain to a file, which appears whole or not at all.

        Parameters
        ----------
        path : path or URL
            Ends in .csv, .tsv, .jsonl, .parquet or .npy. A .npy file holds the indices alone,
            or a structured array when `weights` or `rows` is set. Only Parquet also keeps the
            value, timings and settings.
        weights : bool
            Add the column ``weight``.
        rows : bool
            Add the data's other columns, and its features as the column ``vector``.
        overwrite : bool
            Replace an existing file.
        """
        url = check_output(path, overwrite)
        manifest = new_manifest(
            "selection",
            n_items=len(self),
            value=self.value if np.isfinite(self.value) else None,
            exact=self.exact,
            timings=self.timings,
            settings=self.settings,
        )
        if self._ground is not None and output_format(url) == "parquet":
            from dsubmod.sources.origins import origin_of  # which loads the readers

            manifest["origin"] = origin_of(self._ground)
        write_picks(url, self._table(weights, rows), manifest)

    def _summary(self) -> str:
        total = self.settings.get("n_items")
        count = f"{len(self):,}" if total is None else f"{len(self):,} of {total:,}"
        if np.isnan(self.value):
            return f"{count} items"
        return f"{count} items, value {self.value:.6g}" + ("" if self.exact else " (estimated)")

    def __repr__(self) -> str:
        first = ", ".join(map(str, self.indices[:_SHOWN_PICKS].tolist()))
        more = ", ..." if len(self) > _SHOWN_PICKS else ""
        return f"<Selection of {self._summary()}: [{first}{more}]>"

    def _repr_html_(self) -> str:
        def row(tag: str, *cells: Any) -> str:
            texts = [html.escape(excerpt(cell, _SHOWN_CHARACTERS)) for cell in cells]
            starts = [tag] * 4 + [f'{tag} dir="auto" style="text-align: start"']
            pairs = zip(starts, texts, strict=False)
            return "<tr>" + "".join(f"<{start}>{text}</{tag}>" for start, text in pairs) + "</tr>"

        first = self.indices[:_SHOWN_PICKS]
        embedding = getattr(self._ground, "embedding", None)
        shown = [embedding["column"]] if embedding else []
        columns: list[Any] = [range(1, len(first) + 1), first, self.ids[: len(first)]]
        columns.append([f"{gain:.6g}" for gain in self.gains[: len(first)]])
        columns += [self._ground.column(name, first) for name in shown]
        lines = [row("th", "rank", "index", "id", "gain", *shown)]
        lines += [row("td", *cells) for cells in zip(*columns, strict=True)]
        notes = [str(self.settings["function"])] if "function" in self.settings else []
        if len(self) > _SHOWN_PICKS:
            notes.insert(0, f"{len(self) - _SHOWN_PICKS:,} more picks")
        notes += [f"{phase} {seconds:.2f} s" for phase, seconds in self.timings.items()]
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'  # or text between dollars is typeset
            f"<p><strong>Selection</strong> of {html.escape(self._summary())}</p>"
            f"<table>{''.join(lines)}</table><p><small>{html.escape('; '.join(notes))}</small></p>"
            "</div>"
        )


def make_selection(
    function: Any,
    problem: Problem,
    outcome: Outcome,
    timings: dict[str, float],
    strategy: str,
    *,
    client: Any = None,
    scratch: PathLike | None = None,
) -> Selection:
    """An outcome, with the ids and settings that users see."""
    model = model_of(function)
    settings = {"function": model.name, "n_items": model.n_items, "strategy": strategy}
    if model.lead is not None and model.lead.vectors is not None:
        settings["metric"] = model.lead.vectors.name
    selection = Selection(
        indices=outcome.picks,
        gains=outcome.gains,
        value=outcome.value,
        ids=None if model.ground is None else model.ground.ids(outcome.picks),
        exact=outcome.exact,
        timings=timings,
        settings=settings | problem.settings,
        function=function,
    )
    selection._client, selection._scratch = client and weakref.ref(client), scratch
    return selection


def load_selection(path: PathLike) -> Selection:
    """Read a selection that `Selection.save` or the command wrote.

    Parameters
    ----------
    path : path or URL
        A .csv, .tsv, .jsonl, .parquet or .npy file.

    Returns
    -------
    Selection
        Gains and a value that the file does not keep are NaN, and ``exact`` is then False.

    Examples
    --------
    >>> import dsubmod as ds
    >>> ds.select([[1, 0], [1, 0], [0, 1]], 2).save("picks.csv")
    >>> ds.load_selection("picks.csv").indices.tolist()
    [0, 2]
    """
    url = existing_url(path, "path")
    table, manifest = read_picks(url)
    if "index" not in table:
        raise ValueError(f"{url} is not a selection: it has no index column")
    indices, value = table["index"], manifest.get("value")
    selection = Selection(
        indices=indices,
        gains=table.get("gain", np.full(len(indices), np.nan)),
        value=np.nan if value is None else value,
        ids=table.get("id"),
        exact=manifest.get("exact", False),
        timings=manifest.get("timings"),
        settings=manifest.get("settings"),
    )
    if "id" not in table and not is_own_npy(url):
        selection.indices = indices  # not known to be rows: the user may have listed ids
    selection._weights = table.get("weight")
    return selection
