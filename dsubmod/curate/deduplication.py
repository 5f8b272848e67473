"""`deduplicate`: dropping the items that a kept item nearly equals."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from dsubmod.curate.duplicates import Duplicates
from dsubmod.curate.nodes import Side, collapse_copies
from dsubmod.curate.references import embed_alike, needs_embedding
from dsubmod.curate.rounds import Rounds
from dsubmod.kernels.checks import check_number, check_seed
from dsubmod.optimize.values import label_codes, numbers
from dsubmod.runtime import Runner
from dsubmod.runtime.errors import warn_user
from dsubmod.sources import open_ground_set
from dsubmod.stores import GroundSet

_USUAL_THRESHOLDS = (
    *(0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99),
    *(0.995, 0.999, 1.0),
)
_MOST_ITEMS = 1 << 32  # a pair of nodes is sorted as one 64-bit number
_SUSPECT_SHARE = 0.9


def deduplicate(
    data: Any,
    threshold: float = 0.95,
    *,
    against: Any = None,
    prefer: Any = None,
    groups: Any = None,
    recall: float = 0.99,
    seed: int = 0,
    client: Any = None,
    scratch: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Duplicates:
    """Drop each item whose cosine with an earlier, kept item is at least `threshold`.

    Parameters
    ----------
    data : array, DataFrame, tensor, sparse matrix, Dask or Zarr array, path or URL
        One row per item.
    threshold : float
        A cosine above 0 and up to 1. Every drop is checked against it in float32.
    against : like `data`, optional
        Drop the items that match a row of this set, such as a test set. The items of `data` are
        then not compared with one another. If `data` was made from text, tables with that column
        are embedded by its model.
    prefer : array or column name, optional
        A number per item. Of two that match, the higher is kept; of equals, the earlier.
    groups : array or column name, optional
        A label per item. Only items with the same label are compared. With `against`, the name
        of a column that both sets have.
    recall : float
        The share of the duplicates that must be found. 1 compares all pairs.
    seed, client, scratch, progress
        As for `select`.

    Returns
    -------
    Duplicates
        What is dropped, and for which item. ``exclude=`` and `extract` take it.

    Examples
    --------
    >>> import dsubmod as ds
    >>> twins = ds.deduplicate([[1, 0], [0, 1], [1, 0.1]], 0.95)
    >>> twins.kept.tolist(), twins.duplicate_of.tolist()
    ([0, 1], [-1, -1, 0])
    """
    if (threshold := check_number("threshold", threshold, 0, above=True)) > 1:
        raise ValueError(f"threshold is a cosine, so it must be at most 1, not {threshold:g}")
    if (recall := check_number("recall", recall, 0, above=True)) > 1:
        raise ValueError(f"recall is a share, so it must be at most 1, not {recall:g}")
    seed, ground = check_seed(seed), open_ground_set(data)
    if against is not None and needs_embedding(against, ground):
        against = embed_alike(against, ground, client=client, progress=progress)
    other = None if against is None else open_ground_set(against, "against")
    _check_sets(ground, other, prefer)
    order = np.arange(ground.n_items)
    if prefer is not None:
        order = np.argsort(-numbers("prefer", prefer, ground, ground.n_items), kind="stable")
    labels, other_labels = _labels(groups, ground, other)
    lower = [t for t in _USUAL_THRESHOLDS if t < threshold][-2:]
    higher = [t for t in _USUAL_THRESHOLDS if t > threshold][:2]

    n_bytes = sum(g.nbytes for g in (ground, other) if g is not None and g.url is None)
    with (
        Runner(client, progress) as runner,
        runner.scratch(scratch, n_bytes=n_bytes, near=ground.url) as space,
    ):

        def side(given: GroundSet, order: np.ndarray, labels: np.ndarray, first: int) -> Side:
            staged = given.staged(runner, space)
            runner.check_workers([staged.url])
            return collapse_copies(runner, staged, order, labels, first)

        reference = None
        if other is not None:
            reference = side(other, np.arange(other.n_items), other_labels, 0)
        own = side(ground, order, labels, 0 if reference is None else len(reference.rows))
        rounds = Rounds(runner, own, reference, threshold, seed, scratch)
        reached, n_more = rounds.run(recall, lower)
        n_closer = rounds.count_closer(higher)

    duplicate_of, similarity = _by_row(rounds)
    n_dropped, n_near = np.count_nonzero(duplicate_of >= 0), len(rounds.drops.later)
    if reference is None:  # copies go at any threshold
        counts = [*(n_dropped + n_more), n_dropped, *(n_dropped - n_near + n_closer)]
    else:  # a node that leaks takes its copies along
        n_kept = max(len(own.rows) - n_near, 1)
        more = n_more * (ground.n_items - n_dropped) / n_kept
        counts = [*(n_dropped + more), n_dropped, *(n_closer * n_dropped / max(n_near, 1))]
    _question(own, n_near, threshold)
    settings = {
        "threshold": threshold,
        "against": other is not None,
        "prefer": prefer if isinstance(prefer, str) else prefer is not None,
        "groups": groups if isinstance(groups, str) else groups is not None,
        "seed": seed,
    }
    nearby = dict(zip([*lower, threshold, *higher], map(round, map(float, counts)), strict=True))
    return Duplicates(
        duplicate_of, similarity, float(reached), nearby, runner.timings, settings, ground, other
    )


def _check_sets(ground: GroundSet, other: GroundSet | None, prefer: Any) -> None:
    if ground.n_items + (0 if other is None else other.n_items) > _MOST_ITEMS:
        raise ValueError(f"at most {_MOST_ITEMS:,} items can be compared; divide the data")
    if other is None:
        return
    if other.n_features != ground.n_features:
        raise ValueError(
            f"against has {other.n_features:,} features, but the data has {ground.n_features:,}; "
            "embed both with the same model"
        )
    if ground.embedding and other.embedding:
        ours, theirs = ground.embedding["model"], other.embedding["model"]
        if ours != theirs:
            warn_user(
                f"the data was embedded with {ours}, and against with {theirs}; unless those give "
                "the same vectors, leaks go unnoticed"
            )
    if prefer is not None:
        raise ValueError("prefer has no meaning with against, whose rows all stay; leave it out")


def _labels(
    groups: Any, ground: GroundSet, other: GroundSet | None
) -> tuple[np.ndarray, np.ndarray]:
    """A code for the label of each item, and of each row of `other`."""
    n_others = 0 if other is None else other.n_items
    if groups is None:
        return np.zeros(ground.n_items, np.int32), np.zeros(n_others, np.int32)
    names, codes = label_codes("groups", groups, ground, ground.n_items)
    if other is None:
        return codes, codes[:0]
    if not isinstance(groups, str):
        raise ValueError("with against, groups must be the name of a column that both sets have")
    other_names, other_codes = label_codes("groups", groups, other, n_others)
    code_of = {name: code for code, name in enumerate(names)}
    if code_of.keys().isdisjoint(other_names):
        warn_user(
            f"groups: no label is in both sets (such as {names[0]!r} and {other_names[0]!r}), so "
            "nothing is compared"
        )
    table = np.array([code_of.get(name, len(names)) for name in other_names], np.int32)
    return codes, table[other_codes]


def _by_row(rounds: Rounds) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the row that it was dropped for and their cosine. A copy follows its node."""
    own, drops = rounds.data, rounds.drops
    # The last entry serves the rows of zeros.
    keepers = np.full(rounds.n_nodes + 1, -1)
    cosines = np.ones(rounds.n_nodes + 1, np.float32)
    if rounds.reference is None:
        keepers[:-1] = own.rows
    keepers[drops.later] = (rounds.reference or own).rows[drops.earlier]
    cosines[drops.later] = drops.cosines
    duplicate_of = keepers[own.node_of]
    if rounds.reference is None:
        duplicate_of[duplicate_of == np.arange(len(duplicate_of))] = -1
    return duplicate_of, np.where(duplicate_of < 0, np.float32(np.nan), cosines[own.node_of])


def _question(own: Side, n_near: int, threshold: float) -> None:
    if n_zero := np.count_nonzero(own.node_of < 0):
        warn_user(
            f"rows of zeros have no cosine, so they are all kept: {n_zero:,} here, from row "
            f"{own.node_of.argmin()} on"
        )
    if len(own.rows) >= 1000 and n_near > _SUSPECT_SHARE * len(own.rows):
        warn_user(
            f"{n_near / len(own.rows):.0%} of the distinct items are duplicates at {threshold:g}. "
            "Some models give even unrelated items such a cosine: look at a few pairs, and raise "
            "the threshold or subtract the mean row"
        )
