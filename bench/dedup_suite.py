"""The rows of the suite `dedup`: near-duplicates and leaks, against brute force and semhash."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench.datasets import Dataset, cached
from bench.measure import Bench, Run
from bench.results import Result
from bench.rows import Row, Sets

_THRESHOLDS = (0.9, 0.95)
_MIN_FOUND = 0.99
_MAX_GROWTH = 5  # in time, for four times the items
_ROUNDING = 1e-6  # between a product in float32 and in float64
_BLOCK_ROWS = 1_000


def dedup_rows(sets: Sets) -> dict[str, Row]:
    text, size = sets.text, sets.size(40_000)
    quarter = text.head(max(2, text.n_items // 4))
    return {
        "dedup/text": partial(_against_brute_force, text, size, _THRESHOLDS),
        "dedup/low": partial(_against_brute_force, text, size, (0.7,)),
        "dedup/cone": partial(_against_brute_force, sets.text_wide, size, _THRESHOLDS),
        "dedup/images": partial(_against_brute_force, sets.large, size, _THRESHOLDS),
        "dedup/semhash": partial(_against_semhash, quarter),
        "dedup/growth": partial(_growth, text, quarter),
        "dedup/copies": partial(_copies, text.head(sets.size(100_000))),
    }


def _against_brute_force(
    whole: Dataset, size: int, thresholds: tuple[float, ...], bench: Bench, result: Result
) -> None:
    data, both = whole.head(size), whole.head(size + size // 2)
    result.job = f"{data.name}, among itself and against the {size // 2:,} rows after it"
    rows, others = np.split(np.load(both.npy()), [size])
    against = cached(f"{both.key}-from-{size}.npy", lambda path: np.save(path, others))
    closest = np.concatenate([block.max(axis=1) for _, block in _products(rows, others)])
    for threshold, dropped in zip(thresholds, _dropped(rows, thresholds), strict=True):
        job = partial(bench.ours, "dedup.ours", once=True, data=data.npy(), threshold=threshold)
        run = job(label=f"duplicates at {threshold}")
        _judge(result, run, dropped, rows, rows, threshold)
        run = job(label=f"leaks at {threshold}", against=against)
        _judge(result, run, closest >= threshold, rows, others, threshold)


def _products(rows: np.ndarray, others: np.ndarray | None) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of rows times the others, or times the rows from that block on."""
    for start in range(0, len(rows), _BLOCK_ROWS):
        columns = rows[start:] if others is None else others
        yield start, rows[start : start + _BLOCK_ROWS] @ columns.T


def _dropped(rows: np.ndarray, thresholds: tuple[float, ...]) -> np.ndarray:
    """For each threshold, the rows that an earlier, kept row reaches it with."""
    masks = np.zeros((len(thresholds), len(rows)), bool)
    for start, block in _products(rows, None):
        for place, cosines in enumerate(block):
            for threshold, dropped in zip(thresholds, masks[:, start:], strict=True):
                if not dropped[place]:
                    dropped[place + 1 :] |= cosines[place + 1 :] >= threshold
    return masks


def _judge(
    result: Result,
    run: Run,
    truth: np.ndarray,
    rows: np.ndarray,
    others: np.ndarray,
    threshold: float,
) -> None:
    duplicate_of = run.load("duplicate_of")
    dropped = np.flatnonzero(duplicate_of >= 0)
    keepers = duplicate_of[dropped]
    wrong = np.vecdot(rows[dropped], others[keepers], dtype=np.float64) < threshold - _ROUNDING
    if others is rows:
        wrong |= (duplicate_of[keepers] >= 0) | (keepers >= dropped)
    result.runs.append(run.noting(brute_force=int(truth.sum())))
    result.check(f"{run.label}: unjustified drops", wrong.sum(), "<=", 0)
    found = (duplicate_of[truth] >= 0).mean() if truth.any() else None
    result.check(f"{run.label}: share found", found, ">=", _MIN_FOUND)


def _timed(data: str, label: str, bench: Bench, result: Result) -> Run:
    run = bench.ours("dedup.ours", label=label, data=data, threshold=_THRESHOLDS[0])
    result.runs.append(run)
    result.check(f"recall of {label}", run.facts["recall"], ">=", _MIN_FOUND)
    return run


def _against_semhash(data: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"{data.name} at {_THRESHOLDS[0]}, from memory"
    ours = _timed(data.npy(), "dsubmod", bench, result)
    peer = bench.peer("semhash", "dedup.semhash", data=data.npy(), threshold=_THRESHOLDS[0])
    result.compare(ours, peer, 10)


def _growth(data: Dataset, quarter: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"{data.name} and its first quarter at {_THRESHOLDS[0]}, from memory"
    whole, part = (_timed(own.npy(), own.name, bench, result) for own in (data, quarter))
    ratio = whole.seconds / part.seconds
    result.check("time as a multiple of the quarter's", ratio, "<=", _MAX_GROWTH)


def _copies(data: Dataset, bench: Bench, result: Result) -> None:
    result.job = f"{data.name}, and as many copies of one row, exact and near"
    distinct = _timed(data.npy(), "distinct rows", bench, result)

    def build(blur: float, path: Path) -> None:
        rows = np.load(data.npy())
        np.save(path, rows[0] + np.float32(blur) * rows)

    for label, blur in (("exact copies", 0), ("near copies", 0.1)):
        path = cached(f"{data.key}-copies-{blur}.npy", partial(build, blur))
        ratio = _timed(path, label, bench, result).seconds / distinct.seconds
        result.check(f"{label}: time as a multiple of the distinct rows'", ratio, "<=", 1)
