"""How long a proof will take, said before it starts."""

from __future__ import annotations

import logging
import sys
import time

import numpy as np

from dsubmod.kernels.dense import dense_kernel
from dsubmod.optimize.model import Model
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Scope, Similarity
from dsubmod.optimize.similarity import Vectors
from dsubmod.runtime import Runner
from dsubmod.runtime.errors import warn_user
from dsubmod.scale.certify.bound import list_sizes, split_terms

logger = logging.getLogger("dsubmod")

_FEW_PAIRS = 1e8  # they take seconds at most, so nothing is said
_TIMED_ROWS = 512
_SECONDS_PER_ENTRY = 5e-7  # of a list, to collect and sort it and to tune on it
_LONG_SECONDS = 3600  # so long a wait is announced even without progress bars


def announce(model: Model, problem: Problem, runner: Runner) -> None:
    coverages, others = split_terms(model)
    n_picks, n_candidates = max(problem.expected_picks(), 1), problem.n_allowed
    n_pairs = n_candidates * sum(term.similarity.n_represented for _, term in coverages)
    seconds = sum(term.cost(model.n_items, model.n_items, n_picks).seconds for _, term in others)
    if n_pairs < _FEW_PAIRS and seconds < 10:
        return
    seconds += sum(_seconds(term.similarity, n_candidates, n_picks) for _, term in coverages)
    seconds /= runner.n_threads
    message = f"certify: about {_in_words(seconds)} on {runner.n_threads} cores"
    logger.info(message)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if watched if runner.progress is None else runner.progress:
        print(message, file=sys.stderr)
    elif seconds > _LONG_SECONDS:
        warn_user(f"{message}; a proof reads every pair, so add workers if that is too long")


def _seconds(similarity: Similarity, n_candidates: int, n_picks: int) -> float:
    n_items = similarity.n_represented
    if similarity.sparse:
        return _SECONDS_PER_ENTRY * n_items * 64
    n_listed, length = list_sizes(n_items, n_candidates, n_picks)
    n_pairs = n_items * (min(n_candidates, n_items / 2) if similarity.symmetric else n_candidates)
    n_entries = n_items * min(length, n_listed)
    if n_listed < n_candidates:  # several rounds, each with lists and sampled rewards
        n_pairs, n_entries = 1.5 * n_pairs + 8 * n_items * n_listed, 4 * n_entries
    n_pairs += 5 * n_items * n_picks
    return n_pairs * _seconds_per_pair(similarity) + n_entries * _SECONDS_PER_ENTRY


def _seconds_per_pair(similarity: Similarity) -> float:
    if not isinstance(similarity, Vectors):
        return 2e-8
    rows = similarity.prepared(Scope(np.arange(min(similarity.n_items, _TIMED_ROWS))))
    started = time.thread_time()
    kernel = dense_kernel(similarity.metric, rows, rows)
    return (time.thread_time() - started) / kernel.size


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
