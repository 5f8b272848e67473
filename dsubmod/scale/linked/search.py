"""The search phase of high effort: swaps over all of a job's picks, from whatever level.

Items are linked once more, to their nearest picks and to the other candidates, which now include
the items `near` each pick. A link too large for a task is searched in regions of the candidates,
in turn: each sees every item that it could serve, and the picks as the others left them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsubmod import core
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Edges, Link, Terms, best_similarities
from dsubmod.optimize.search import improved, is_valid, ranked
from dsubmod.optimize.solve import Outcome
from dsubmod.runtime import Arrays, Scratch
from dsubmod.scale.context import Context
from dsubmod.scale.linked.edges import StoredLink, read_link
from dsubmod.scale.linked.merge import LinkedMerger
from dsubmod.scale.linked.near import nominate_near
from dsubmod.scale.linked.sizes import SIDE_SAMPLE_ROWS, LinkedSizes
from dsubmod.scale.merge import batch_scope
from dsubmod.scale.pool import Batch, Pool
from dsubmod.scale.sizes import Level
from dsubmod.shuffle.items import contains
from dsubmod.sources import union

_FILES_AT_ONCE = 4  # of a link, read whole before their edges are sifted


class _Linked(NamedTuple):
    items: np.ndarray  # all that the links name, ascending
    first_picks: np.ndarray  # which of those were picks when they were made
    links: list[StoredLink]  # by term


class _Task(NamedTuple):
    batch: Batch  # a region's candidates, with all picks, held items and anchors
    problem: Problem  # on the batch's items; the other regions' picks are held
    picks: np.ndarray  # the region's, as positions in the batch
    n_samples: int
    share: float


def search(merger: LinkedMerger, problem: Problem, outcome: Outcome) -> tuple[Pool, Outcome]:
    """Picks that measure higher than the outcome's, or else those; and a pool that has them."""
    sizes, first, n_picks = merger.sizes, outcome.picks, len(outcome.picks)
    level, n_near = sizes.search_level(n_picks)
    others = merger.candidates(problem, level.n_candidates - n_near * n_picks, False)
    if n_near:
        near = nominate_near(
            merger.linkers[0], merger.pool, merger.next_name(), level, held=problem.initial,
            picks=first, n_each=n_near,
        )  # fmt: skip
        merger = merger.on(merger.pool.extended(near), sizes)
        others = union(others, *(nominees.items for nominees in near))
    others = np.setdiff1d(others, first)
    if not len(others):
        return merger.pool, outcome
    found = _swapped(merger, problem, level, first, others)
    if level.n_neighbors:
        found = _ranked_in_levels(merger, problem, found)
    found = merger.measured(problem, found)
    better = is_valid(problem, found) and found.value > outcome.value
    return merger.pool, found if better else outcome


def _swapped(
    merger: LinkedMerger, problem: Problem, level: Level, picks: np.ndarray, others: np.ndarray
) -> Outcome:
    workspace, pool, name = merger.workspace, merger.pool, merger.next_name()
    candidates, fixed = union(picks, others), union(problem.initial, *merger.anchors)
    items = union(candidates, fixed)
    links = merger.links(name, level, others, problem.initial, np.sort(picks))
    linked = workspace.runner.share(_Linked(items, contains(np.sort(picks), items), links))
    n_samples = min(level.n_items, SIDE_SAMPLE_ROWS) if links else level.n_items
    by_group = candidates[np.argsort(pool.groups[pool.places(candidates)], kind="stable")]
    gains = np.zeros(len(picks))
    for turn, region in enumerate(np.array_split(by_group, level.n_regions)):
        inside = np.isin(picks, region)
        items = union(region, picks, fixed)
        task = _Task(
            batch=pool.batch(items),
            problem=problem.after(picks[~inside]).on(items),
            picks=np.searchsorted(items, picks[inside]),
            n_samples=n_samples,
            share=1 / level.n_regions,
        )
        result = workspace.runner.map(
            "search", _search, [(workspace.shared, linked, task)], name=f"{name}/turn-{turn}",
            n_bytes=level.n_bytes,
        )[0]  # fmt: skip
        picks = np.append(picks[~inside], result["picks"])
        gains = np.append(gains[~inside], result["gains"])
    return Outcome(picks, gains, np.nan, exact=False)


def _ranked_in_levels(merger: LinkedMerger, problem: Problem, found: Outcome) -> Outcome:
    """One link cannot rank picks from the first to the last, so merge again with only these."""
    anchors = union(*merger.anchors)
    pool = merger.pool.only(union(found.picks, problem.initial, anchors))
    pool.scores[pool.places(found.picks)] = found.gains  # for the coarse levels' choice
    barred = union(problem.excluded, np.setdiff1d(anchors, found.picks))
    ranker = merger.on(pool, LinkedSizes.for_ranking(merger.sizes.job))
    return ranker.pick(replace(problem, excluded=barred), len(found.picks))


def _search(context: Context, linked: _Linked, task: _Task) -> Arrays:
    model, batch, problem = context.model, task.batch, task.problem
    scratch, held = context.ground.store.scratch, batch.items[problem.initial]
    links = {
        id(coverage): _open_edges(scratch, stored, linked, batch.items, held)
        for coverage, stored in zip(context.linked, linked.links, strict=False)
    }
    objective = model.objective(batch_scope(context, batch, task.n_samples, links, problem.initial))
    del links  # the objective has its own copy of much of them
    start = ranked(objective, problem, task.picks, model.empty_value())
    found = improved(model, objective, problem, start, share=task.share)
    return {"picks": batch.items[found.picks], "gains": found.gains}


def _open_edges(
    scratch: Scratch, stored: StoredLink, linked: _Linked, items: np.ndarray, held: np.ndarray
) -> Link:
    """The link to the ascending `items`, less the edges that no swap among them can use."""
    is_held, is_open = contains(held, linked.items), contains(items, linked.items)
    places = np.searchsorted(items, linked.items).astype(np.int32)
    counts, indices, similarities, terms = [np.zeros(1, np.int64)], [], [], []
    sieve = core.Sieve(linked.items)
    for start in range(0, len(stored.files), _FILES_AT_ONCE):
        some = stored._replace(files=stored.files[start : start + _FILES_AT_ONCE])
        edges, own, *_ = read_link(scratch, some, sieve)
        assert isinstance(edges, Edges)
        cover = np.maximum(_best(edges, is_held), _fallback(edges, linked.first_picks))
        own = own._replace(floor=np.maximum(own.floor, cover))
        rows = np.repeat(np.arange(len(own.floor), dtype=np.int32), np.diff(edges.indptr))
        kept = is_open[edges.indices] & (edges.similarities > own.floor[rows])
        count = np.bincount(rows[kept], minlength=len(own.floor))
        counts.append(count[count > 0])
        indices.append(places[edges.indices[kept]])
        similarities.append(edges.similarities[kept])
        terms.append(own.at(np.flatnonzero(count)))
    edges = Edges(np.concatenate(counts).cumsum(), *map(np.concatenate, (indices, similarities)))
    return Link(edges, Terms(*map(_joined, zip(*terms, strict=True))))  # type: ignore[arg-type]


def _joined(parts: Sequence[np.ndarray | None]) -> np.ndarray | None:
    given = [part for part in parts if part is not None]
    return np.concatenate(given) if given else None


def _best(edges: Edges, among: np.ndarray) -> np.ndarray:
    """Each item's highest similarity to the candidates that `among` marks, and at least 0."""
    return best_similarities(edges._replace(similarities=edges.similarities * among[edges.indices]))


def _fallback(edges: Edges, picks: np.ndarray) -> np.ndarray:
    """What an item can expect if all that it is linked to end up unpicked.

    Other picks will be about as near as its furthest linked one. Taking off the spread of those
    keeps a tight blob from passing for covered without a single pick.
    """
    nearest = _best(edges, picks)
    spread = _best(
        edges._replace(similarities=nearest.repeat(np.diff(edges.indptr)) - edges.similarities),
        picks,
    )
    return np.where(spread > 0, nearest - 2 * spread, np.float32(0))
