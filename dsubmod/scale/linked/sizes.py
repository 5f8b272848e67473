"""Sizes a job from shapes alone: its strategy, parts, levels and memory.

Neither workers, threads nor what is free at the moment enter, so they cannot change the picks.
A worker's memory limit does, but only when it is less than the plan would use anyway.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsubmod.functions.base import SetFunction
from dsubmod.optimize.problem import Problem
from dsubmod.optimize.scope import Coverage
from dsubmod.optimize.similarity import Vectors
from dsubmod.runtime import format_bytes
from dsubmod.shuffle.blocks import block_spans, row_bytes
from dsubmod.shuffle.regroup import group_rows

EXACT_BYTES, EXACT_SECONDS, EXACT_INPUT_BYTES = 1.2e9, 10, 1 << 28
MERGE_BYTES = 700e6
LARGEST_CLUSTER_BYTES = 4.3e9

CLUSTER_ROWS, LARGEST_CLUSTER_ROWS = 520, 2000  # of a typical k-means cluster
RANDOM_PART_ROWS, FEWEST_RANDOM_PART_ROWS = 4096, 1024
CANDIDATES_PER_PICK = 8
FEWEST_CANDIDATES = 3000
# Pairs of a candidate and an item that any job can afford. Few picks or few items leave no room
# for luck to even out, so small jobs spend this on candidates.
FLOOR_PAIRS = 5e8
SCREENS_PER_TASK = 2  # they share the work on what is held
SAMPLE_ROWS = 16384  # stand for all represented items where no link does
THIN_ROWS = 4096  # so few represented items are cheaper to keep whole than to link

LEVEL_RATIO = 8
LAST_LEVEL_RATIO = 16  # swaps cannot move the picks of coarser levels, so those are few
REACH, LONG_REACH = 2, 4  # an item's neighbours include about this many picks
RECALL = 0.92
# Once every item is a candidate, the link is all that parts the merge from exact greedy.
FULL_REACH, FULL_RECALL, SMALL_RECALL = 2.8, 0.96, 0.99
FEWEST_NEIGHBORS, MOST_NEIGHBORS = 16, 512
_CHEAP_EDGES = 4e6  # up to so many, the long reach is worth its time
ITEMS_PER_PICK, FEWEST_ITEMS = 200, 40_000
COARSE_ITEMS_PER_PICK, FEWEST_COARSE_ITEMS = 64, 8192
FEWEST_ITEMS_PER_PICK = 36
_DENSE_PICKS, _MOST_SHORTLISTED_PICKS = 16, 256
_DENSE_PAIRS, _CHEAP_DENSE_PAIRS = 6e7, 2e7  # of one kernel, and of one that is as quick as a link
_MOST_SPARSENESS = 4  # the link's size grows with it
_EDGE_BYTES, _ITEM_BYTES = 16, 64


class Level(NamedTuple):
    """One merge, which brings the selection up to `n_picks`."""

    n_picks: int
    n_candidates: int
    n_items: int  # represented items to sample
    n_neighbors: int  # 0: no link; the kernel is dense, or the function needs none
    n_regions: int
    n_bytes: int  # of one region's merge
    recall: float = RECALL  # of the link
    n_screened: int = 0  # if not 0, the candidates are a shortlist of so many


@dataclass(frozen=True)
class Plan:
    """What `select` would do; ``str(plan)`` describes it. All sizes are forecasts.

    Attributes
    ----------
    strategy : {"exact", "partitioned"}
    n_clusters, n_tasks : int
    task_bytes : int
        The memory that the largest task needs.
    scratch_bytes : int
    """

    strategy: str
    n_clusters: int
    n_tasks: int
    task_bytes: int
    scratch_bytes: int
    _lines: tuple[tuple[str, str], ...]
    _group_bytes: int = 0  # the memory of a task that works on a group

    def __str__(self) -> str:
        return "\n".join(f"{label:<11}{text}" for label, text in self._lines)

    __repr__ = __str__


def linked_coverages(function: SetFunction) -> list[Coverage]:
    return [
        coverage
        for coverage in function._coverages()
        if isinstance(similarity := coverage._similarity, Vectors)
        and not (similarity.separate and similarity.n_represented <= THIN_ROWS)
    ]


def sparseness(problem: Problem) -> float:
    """How many times more items share the typical item's pick than without quotas.

    At worst, that is: when every label is a neighbourhood of its own.
    """
    quotas, n_picks = problem.quotas, problem.expected_picks()
    if quotas is None or not n_picks:
        return 1
    if quotas.rule is not None:
        quotas = quotas.shared_out(n_picks, problem.allowed(), False)
    sizes = quotas.sizes(problem.allowed()) * (quotas.maximums > 0)
    if not sizes.any():
        return 1
    spacing = np.average(sizes / np.maximum(quotas.maximums, 1), weights=sizes)
    return float(np.clip(spacing * n_picks / sizes.sum(), 1, _MOST_SPARSENESS))


def is_small(function: SetFunction, problem: Problem) -> bool:
    n = function.n_items
    cost = function._cost(n, n, problem.expected_picks())
    if not function._inputs() and not cost.seconds:
        return True
    held = sum(source.nbytes for source in function._inputs())
    return (
        cost.n_bytes <= EXACT_BYTES and cost.seconds <= EXACT_SECONDS and held <= EXACT_INPUT_BYTES
    )


@dataclass(frozen=True)
class Sizes:
    """The sizes of a partitioned job."""

    function: SetFunction
    n_held: int
    task_memory: int
    proved: bool = False  # keep to the two-round scheme that has a known guarantee
    sparseness: float = 1  # how many times wider than evenly the quotas space the picks

    @property
    def linked(self) -> bool:
        return bool(linked_coverages(self.function))

    @property
    def merge_bytes(self) -> float:
        return min(MERGE_BYTES, 0.8 * self.task_memory)

    @property
    def row_bytes(self) -> int:
        return row_bytes(dict(enumerate(self.function._inputs())))

    @property
    def group_rows(self) -> int:
        return group_rows(dict(enumerate(self.function._inputs())))

    def clusters(self, n_picks: int) -> tuple[int, int]:
        """The items of a cluster, and the most of them to use as its represented items."""
        if not self.linked:
            return (self._random_part_rows(),) * 2
        # Larger clusters nominate better, above all in many dimensions, but cost in proportion.
        n_items = self.function.n_items
        rows = int(min(max(CLUSTER_ROWS, self.row_bytes, 1.2e8 / n_items), LARGEST_CLUSTER_ROWS))
        if 50 * self.n_candidates(n_picks) > n_items:
            return rows, 2 * rows
        return LARGEST_CLUSTER_ROWS, rows // 2  # a sample suffices for few nominees

    def _random_part_rows(self) -> int:
        """Without lazy bounds a part costs up to the cube of its size, so slow jobs use smaller."""
        function, rows = self.function, RANDOM_PART_ROWS
        while not function.submodular and rows > FEWEST_RANDOM_PART_ROWS:
            seconds = function._cost(rows, rows, rows // CANDIDATES_PER_PICK).seconds
            if seconds * function.n_items / rows < 3 * EXACT_SECONDS:
                break
            rows //= 2
        return rows

    @property
    def n_represented(self) -> int:
        return max(c._similarity.n_represented for c in linked_coverages(self.function))

    def n_candidates(self, n_picks: int, last: bool = True) -> int:
        n_items, count = self.function.n_items, CANDIDATES_PER_PICK * n_picks
        if not self.linked:
            return min(n_items, max(count, FEWEST_CANDIDATES))
        # While candidates are few beside the items, twice as many cost next to nothing.
        count = max(count, min(2 * count, n_items // 64), FEWEST_CANDIDATES)
        if last:
            # Among many held items gains are small and alike, and a cluster ranks them poorly.
            count += min(self.n_held, 7 * CANDIDATES_PER_PICK * n_picks)
            count = max(count, int(FLOOR_PAIRS / max(n_items, self.n_represented)))
        return min(n_items, count)

    def levels(self, n_picks: int, n_nominees: int) -> list[Level]:
        """Coarse to fine. Each level's reach suits its spacing of picks, as no one reach can."""
        if not self.linked:
            return [self._unlinked_level(n_picks, n_nominees)]
        if dense := self._dense_level(n_picks, n_nominees):
            return [dense]
        counts, ratio = [n_picks], LAST_LEVEL_RATIO
        while counts[-1] > _DENSE_PICKS:
            counts.append(math.ceil(counts[-1] / ratio))
            ratio = LEVEL_RATIO
        return [self.linked_level(count, n_nominees, count == n_picks) for count in counts[::-1]]

    def _can_sample(self, n_items: int) -> bool:
        """Whether a uniform sample will do. With weights it could miss the items that matter."""
        coverages = linked_coverages(self.function)
        return all(c._weights is None or c._similarity.n_represented <= n_items for c in coverages)

    def _dense_level(self, n_picks: int, n_nominees: int) -> Level | None:
        """The whole job as one dense merge, if that is cheap or a link would not reach."""
        whole = self.n_represented <= 2 * SAMPLE_ROWS
        n_items = self.n_represented if whole else SAMPLE_ROWS
        enough = whole or (n_picks + self.n_held) * COARSE_ITEMS_PER_PICK <= n_items
        if not enough or not self._can_sample(n_items):
            return None
        n_candidates = min(n_nominees, max(FEWEST_CANDIDATES, int(_DENSE_PAIRS / n_items)))
        out_of_reach = LONG_REACH * n_nominees * self.sparseness > MOST_NEIGHBORS * n_picks
        few = n_picks <= _MOST_SHORTLISTED_PICKS or n_candidates == n_nominees
        # Long lists of neighbours take longer than the whole kernel does.
        pairs = _DENSE_PAIRS if n_picks <= _MOST_SHORTLISTED_PICKS else _CHEAP_DENSE_PAIRS
        cheap = whole and n_nominees * n_items <= min(pairs, FLOOR_PAIRS)
        if not (cheap or n_picks <= _DENSE_PICKS or (out_of_reach and few)):
            return None
        level = self._fit_sample(n_picks, n_candidates, n_items)
        if n_picks > _DENSE_PICKS and (level.n_regions > 1 or level.n_items < n_items):
            return None  # a link needs less memory
        n_screened = min(n_nominees, 2 * self.n_candidates(n_picks))
        return level._replace(n_screened=n_screened * (n_screened > 1.5 * n_candidates))

    def screen(self, level: Level) -> tuple[int, int]:
        """The items that judge a level's screened candidates, and the slices to screen them in."""
        # Gains too local for such a sample are those that the clusters rank well.
        wanted = COARSE_ITEMS_PER_PICK * (level.n_picks + self.n_held)
        n_items = min(max(wanted, SAMPLE_ROWS // 4), SAMPLE_ROWS // 2)
        n_items = min(n_items, level.n_items) if self._can_sample(n_items) else level.n_items
        room = level.n_candidates * level.n_items / level.n_regions
        per_slice = min(room / n_items, 2 * level.n_candidates)  # other terms cost by the candidate
        return n_items, math.ceil(level.n_screened / per_slice)

    def linked_level(self, n_picks: int, n_nominees: int, last: bool) -> Level:
        function, n_chosen = self.function, n_picks + self.n_held
        represented = [c._similarity.n_represented for c in linked_coverages(function)]
        n_candidates = min(n_nominees, self.n_candidates(n_picks, last))
        few = n_picks <= _DENSE_PICKS and n_chosen * COARSE_ITEMS_PER_PICK <= SAMPLE_ROWS
        if few and self._can_sample(n_items := FEWEST_COARSE_ITEMS // 2):
            n_candidates = min(n_candidates, FEWEST_CANDIDATES)
            return self._fit_sample(n_picks, n_candidates, min(n_items, max(represented)))
        # Picks far apart need fewer candidates, or the longest list would not reach the next one.
        most = max(MOST_NEIGHBORS * n_picks // REACH, MOST_NEIGHBORS)
        n_candidates = min(n_candidates, most)
        n_items = min(max(COARSE_ITEMS_PER_PICK * n_chosen, FEWEST_COARSE_ITEMS), 100_000)
        n_items = max(n_items, FEWEST_ITEMS_PER_PICK * n_chosen)
        spacing = n_candidates / max(n_picks, 1)
        if last:
            n_items = max(ITEMS_PER_PICK * n_chosen, FEWEST_ITEMS)
            n_candidates = min(n_nominees, most)
        full = last and 2 * n_candidates > function.n_items
        reach, recall = (FULL_REACH, FULL_RECALL) if full else (REACH, RECALL)
        spacing = max(spacing, n_candidates / max(n_picks, 1)) if full else spacing
        spacing *= self.sparseness if last else 1
        n_linked, fewest = min(n_items, max(represented)), FEWEST_NEIGHBORS
        if last and n_linked * n_candidates <= 2 * FLOOR_PAIRS and full:
            reach, recall, fewest = LONG_REACH, SMALL_RECALL, 2 * FEWEST_NEIGHBORS
        elif last and n_linked * spacing * LONG_REACH <= _CHEAP_EDGES:
            reach = LONG_REACH
        n_neighbors = max(math.ceil(spacing * reach), fewest)
        n_neighbors = max(1, min(n_neighbors, n_candidates, MOST_NEIGHBORS))
        n_bytes = sum(
            (n if 2 * n_items > n else n_items) * (_EDGE_BYTES * (n_neighbors + 1) + _ITEM_BYTES)
            for n in represented
        )
        # Terms without a link cost what they would on the candidates and a sample.
        sample = min(SAMPLE_ROWS // 4, function.n_items) if function._surveyed() else 0
        if len(function._inputs()) > 1 or sample:
            n_bytes += int(function._cost(n_candidates + self.n_held, 0, n_chosen).n_bytes) // 3
        n_regions = math.ceil(n_bytes / self.merge_bytes)
        n_bytes //= n_regions
        return Level(n_picks, n_candidates, n_items, n_neighbors, n_regions, n_bytes, recall)

    def _unlinked_level(self, n_picks: int, n_nominees: int) -> Level:
        return self._fit_sample(n_picks, n_nominees, min(self.function.n_items, 2 * SAMPLE_ROWS))

    def _fit_sample(self, n_picks: int, n_candidates: int, n_items: int) -> Level:
        """Fit a merge to memory: by a smaller sample if that helps, then by more rounds."""

        def n_bytes(n_rounds: int) -> int:
            in_scope = math.ceil(n_candidates / n_rounds) + self.n_held + n_picks * (n_rounds > 1)
            # Held items share one row of a coverage's kernel.
            n_rows = in_scope - self.n_held * (self.linked and not self.function._surveyed())
            cost = self.function._cost(n_rows, n_items, n_picks + self.n_held)
            return int(cost.n_bytes) + in_scope * self.row_bytes

        while n_items > SAMPLE_ROWS // 2 and n_bytes(1) > self.merge_bytes:
            n_items = max(n_items * 3 // 4, SAMPLE_ROWS // 2)
        n_rounds = 1
        while n_bytes(n_rounds) > self.merge_bytes and n_rounds < min(n_picks, 64):
            if n_bytes(2 * n_rounds) > 0.9 * n_bytes(n_rounds):
                break
            n_rounds *= 2
        return Level(n_picks, n_candidates, n_items, 0, n_rounds, n_bytes(n_rounds))

    def nominees_per_part(self, n_picks: int, n_items: int) -> float:
        """The share of `n_items` to nominate, before the limit of `n_picks` per part."""
        share = self.n_candidates(n_picks) / n_items
        if not self.linked:
            return min(1, max(share, 1 / CANDIDATES_PER_PICK))
        return 1 if share > 0.6 else share  # leaving out so few would save less than it costs

    def most_per_part(self, n_picks: int) -> int:
        # Without diminishing returns, a part's first picks say less about which are needed.
        if not self.function.submodular:
            return CANDIDATES_PER_PICK * n_picks
        # A few parts must each give more than the budget, or the merge has little to choose from.
        fair = self.n_candidates(n_picks) * RANDOM_PART_ROWS // self.function.n_items
        return max(n_picks, 2 * fair if self.linked else fair)

    def needs_thinning(self, n_picks: int, n_nominees: int) -> bool:
        """Whether unlinked nominees should compete again, in parts, before the merge."""
        if self.linked or self.proved or n_nominees <= 1.5 * self.n_candidates(n_picks):
            return False
        cost = self.function._cost(n_nominees, SAMPLE_ROWS, n_picks + self.n_held)
        return cost.seconds > EXACT_SECONDS or cost.n_bytes > self.merge_bytes

    def expected_nominees(self, n_picks: int) -> int:
        count = self.function.n_items
        for round_ in range(8):
            if round_ and not self.needs_thinning(n_picks, count):
                break
            share = self.nominees_per_part(n_picks, count)
            rows = min(self.clusters(n_picks)[0], count)
            most = min(share * rows, max(self.most_per_part(n_picks), 1))
            count = math.ceil(count * min(1, max(most, self.proved * n_picks) / rows))
        return count


def exact_plan(function: SetFunction, problem: Problem) -> Plan:
    n = function.n_items
    cost = function._cost(n, n, problem.expected_picks())
    n_bytes = int(cost.n_bytes + cost.given_bytes)
    lines = (
        _job_line(function, problem),
        ("strategy", "exact: greedy on the whole function, in this process; no tasks or scratch"),
        ("memory", format_bytes(n_bytes)),
    )
    return Plan("exact", 1, 0, n_bytes, 0, lines)


def partitioned_plan(sizes: Sizes, problem: Problem, partition: str, clusters: list[int]) -> Plan:
    """`clusters` holds the sizes of a separable function's clusters, and is otherwise empty."""
    function, n_picks, n = sizes.function, problem.expected_picks(), problem.n_items
    sources = dict(enumerate(function._inputs()))
    n_blocks = len(block_spans(sources, sizes.task_memory)) if sources else 1
    n_groups = math.ceil(n / sizes.group_rows)
    n_clusters = len(clusters) or math.ceil(n / sizes.clusters(n_picks)[0])
    n_tasks, scratch_bytes = 2 * n_blocks + 1 + n_groups, n * sizes.row_bytes
    scratch_bytes += sum(source.nbytes for source in sources.values() if source.url is None)
    task_bytes = 3 * min(n, 3 * sizes.group_rows) * sizes.row_bytes
    steps, merge_bytes = [], 0
    if clusters:
        exact = [size for size in clusters if fits_one_task(sizes, size, n_picks)]
        largest = max(exact, default=0)
        task_bytes += int(function._cluster_cost(largest, min(largest, n_picks)).n_bytes)
        steps.append(("merge", f"by gain; {len(exact):,} clusters exact"))
        if len(exact) < len(clusters):
            steps.append(
                ("", f"{len(clusters) - len(exact):,} too large for that are approximated")
            )
    else:
        part = min(n, 2 * sizes.clusters(n_picks)[0])
        task_bytes += int(function._cost(part, min(part, 2048), min(n_picks, part // 8)).n_bytes)
        n_nominees = sizes.expected_nominees(n_picks)
        scratch_bytes += 3 * n_nominees * sizes.row_bytes
        steps.append(("nominate", f"about {n_nominees:,} candidates"))
        for level in sizes.levels(n_picks, n_nominees):
            steps.append(("merge", _describe(level, n)))
            merge_bytes = max(merge_bytes, level.n_bytes)
            n_tasks += level.n_regions
            if level.n_screened:
                n_tasks += math.ceil(sizes.screen(level)[1] / SCREENS_PER_TASK)
            if level.n_neighbors:
                n_tasks += 3 + math.ceil(min(level.n_items, n) / sizes.group_rows)
                n_tasks += level.n_candidates // 32768
                scratch_bytes += level.n_regions * level.n_bytes // 2
    group_bytes, task_bytes = task_bytes, max(task_bytes, merge_bytes)
    if task_bytes > sizes.task_memory:
        raise ValueError(
            f"a task of this job needs {format_bytes(task_bytes)} of memory, but each has "
            f"{format_bytes(sizes.task_memory)} (half of a worker's); give the workers more "
            "memory, or lower the budget"
        )
    lines = (
        _job_line(function, problem),
        ("strategy", "partitioned"),
        ("partition", f"{partition}: about {n_clusters:,} clusters in {n_groups:,} groups"),
        *steps,
        ("tasks", f"about {n_tasks:,}"),
        ("memory", f"{format_bytes(task_bytes)} per task, of {format_bytes(sizes.task_memory)}"),
        ("scratch", format_bytes(scratch_bytes)),
    )
    return Plan("partitioned", n_clusters, n_tasks, task_bytes, scratch_bytes, lines, group_bytes)


def fits_one_task(sizes: Sizes, cluster_size: int, n_picks: int) -> bool:
    """Whether one cluster of a separable function can be solved exactly."""
    cost = sizes.function._cluster_cost(cluster_size, min(cluster_size, n_picks))
    room = (
        sizes.task_memory - 3 * min(sizes.function.n_items, 3 * sizes.group_rows) * sizes.row_bytes
    )
    return cost.n_bytes <= min(LARGEST_CLUSTER_BYTES, room) or sizes.function._by_index()


def _job_line(function: SetFunction, problem: Problem) -> tuple[str, str]:
    goal = f"about {problem.expected_picks():,} picks"
    if problem.target is not None:
        goal = f"target {problem.target:g}, at first with {goal}"
    elif problem.costs is None:
        goal = goal.removeprefix("about ")
    return "job", f"{function._name} on {function.n_items:,} items, {goal}"


def _describe(level: Level, n_items: int) -> str:
    text = f"to {level.n_picks:,} picks from {level.n_candidates:,} candidates"
    if level.n_screened:
        text += f", the best of {level.n_screened:,}"
    if level.n_neighbors:
        text += f", {min(level.n_items, n_items):,} items linked to {level.n_neighbors} each"
    return text + (f", in {level.n_regions} parts" if level.n_regions > 1 else "")
