"""The sizes of a linked job: its clusters, candidates, levels and links.

Where a remark gives no figure, the number rests on the reasoning given. `bench.sweep` judges them
together, against exact greedy: run it after changing one.
"""

from __future__ import annotations

import math

from dsubmod.optimize.cost import SampleSize
from dsubmod.scale.context import SAMPLE_ROWS, WHOLE_UP_TO, linked_coverages
from dsubmod.scale.job import Job
from dsubmod.scale.sizes import CANDIDATES_PER_PICK, FEWEST_CANDIDATES, Level, Sizes

# Clusters, in items. Larger ones nominate better, above all in many dimensions, but cost in
# proportion. So a cluster has an item per byte of a row, or more while all pairs stay cheap.
_FEWEST_CLUSTER_ROWS, _MOST_CLUSTER_ROWS = 520, 2000
_CHEAP_CLUSTER_PAIRS = 1.2e8  # in all clusters together: dense kernels forecast at about a second
_ITEMS_PER_RARE_NOMINEE = 50  # from here on, a sample of a large cluster ranks its few nominees

# Candidates.
_ITEMS_PER_CHEAP_CANDIDATE = 64  # while candidates are so rare, twice as many cost next to nothing
# Among many held items gains are small and alike, and a cluster ranks them poorly. So each adds a
# candidate, up to this many per pick.
_MOST_EXTRA_CANDIDATES = 7 * CANDIDATES_PER_PICK
# Pairs of a candidate and an item that any job can afford. Few picks or few items leave no room
# for luck to even out, so small jobs spend this on candidates.
FLOOR_PAIRS = 5e8
_NEARLY_ALL = 0.6  # a share of the items; leaving out the rest would save less than it costs

# A graph's misses fall on items far from every candidate, to which many are nearly as close, so it
# may find less than cells must. Not so once every item is a candidate: a tenth of a million
# sentences then scored only 0.989.
_GRAPH_ALLOWANCE, _STRICT_RECALL = 0.04, 0.95
# The trade: where the link takes most items of a large job on wide rows, twice the candidates are
# cheaper than the few points of recall that they replace. Either is worth under 1% of the score.
# Linking half the items instead would cost 1% to 2.5%. Narrow rows are quick to search anyway.
_LARGE_JOB_ITEMS, _FEWEST_TRADING_BYTES, _TRADING_ITEMS_PER_PICK = 200_000, 768, range(64, 500)
_TRADED_RECALL, _TRADED_ALLOWANCE = 0.03, 0.13

# Levels: times more picks than the level before. A link's reach suits only a range of spacings.
_LEVEL_RATIO = 8
_LAST_LEVEL_RATIO = 16  # swaps cannot move the picks of coarser levels, so those are few
# On a large job with every item a candidate, no further candidates can make up for them. Halving
# them added 0.5% to the score on text.
_FULL_LEVEL_RATIO = 32

# Linked items, per pick or held item and in all. The last level gets its `Effort`'s.
_FEWEST_ITEMS = 40_000
_COARSE_ITEMS_PER_PICK, _FEWEST_COARSE_ITEMS, _MOST_COARSE_ITEMS = 64, 8192, 100_000
_FEWEST_ITEMS_PER_PICK = 36  # overrides that cap: a pick's share is then known to about a sixth

# Reach: the picks expected among an item's neighbours. A longer one leaves fewer items without any.
_REACH, _LONG_REACH = 2, 4
_SHORT_REACH = 1  # in haste, and in the search, which also links an item to its nearest picks
_CHEAP_EDGES = 4e6  # up to so many, the long reach is worth its time
_FEWEST_NEIGHBORS, _MOST_NEIGHBORS = 16, 512  # beyond which a dense kernel is the quicker
# Once most items are candidates, the link is all that parts the merge from exact greedy.
_FULL_REACH = 2.8
_SMALL_RECALL, _SMALL_NEIGHBORS = 0.99, 32  # if all its pairs are within twice the floor, too
_EDGE_BYTES, _ITEM_BYTES = 16, 64  # in a merge; an edge is held by item and by candidate
LINKED_PICKS = 3  # in the search, an item is also linked to so many of its nearest picks
_SEARCH_ITEM_BYTES = 64  # more, for the picks in its list
_UNLINKED_SHARE = 3  # of the model's forecast, one part in so many is put down to its other terms

# Regions. Every split that was tried loses some of the score, so a merge that fits stays whole.
# A region is visited by the items that have an edge to it. It needs so many bytes for each, with
# its edges to held items and foreign picks, and an item is taken to visit at most so many regions.
_VISITOR_BYTES, MOST_VISITS = 96, 8
_SHALLOWEST_SHORTLIST, _DEEPEST_SHORTLIST = 2, 4  # times the picks
_SHORTLISTED_SHARE = 3 / 8  # of the candidates, at most; more would save the last task little
_SHORTLIST_PULL = 1.6  # a good candidate has so many times the usual edges
N_WAVES = 4

# Dense merges.
_DENSE_PICKS = 16  # so few are too far apart for any link to reach from one to the next
_MOST_SHORTLISTED_PICKS = 256  # a shortlist of `FEWEST_CANDIDATES` still has 11 for each
_DENSE_PAIRS = 6e7  # of one kernel: 240 MB
_CHEAP_DENSE_PAIRS = 2e7  # of a kernel that is as quick as a link with short lists
_FIRST_LEVEL_ITEMS = _FEWEST_COARSE_ITEMS // 2  # 256 for each of its picks
_WORTH_SCREENING = 1.5  # times the candidates that a merge holds; fewer are just cut off
_FEWEST_SCREEN_ITEMS, _MOST_SCREEN_ITEMS = SAMPLE_ROWS // 4, SAMPLE_ROWS // 2
SCREENS_PER_TASK = 2  # they share the work on what is held

SIDE_SAMPLE_ROWS = SAMPLE_ROWS // 4  # for the terms that have no link, beside those that do
_INDEX_TASKS, _CANDIDATES_PER_INDEX_TASK = 3, 32768  # only for the forecast's count of tasks


class LinkedSizes(Sizes):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.coverages = linked_coverages(job.needs)
        self._represented = [coverage.similarity.n_represented for coverage in self.coverages]
        self._n_represented = max(self._represented)

    @classmethod
    def for_ranking(cls, job: Job) -> LinkedSizes:
        """Sizes for putting given picks in order, which takes fewer items than choosing them."""
        sizes = cls(job)
        sizes.effort = sizes.effort._replace(items_per_pick=_COARSE_ITEMS_PER_PICK, hasty=True)
        return sizes

    def _trades(self, n_picks: int) -> bool:
        job = self.job
        large = job.n_items >= _LARGE_JOB_ITEMS and job.row_bytes >= _FEWEST_TRADING_BYTES
        in_range = job.n_items // max(n_picks, 1) in _TRADING_ITEMS_PER_PICK
        return large and in_range and job.n_held <= n_picks and not self.effort.hasty

    def _has_traded(self, n_picks: int, n_candidates: int) -> bool:
        return self._trades(n_picks) and n_candidates > 1.5 * CANDIDATES_PER_PICK * n_picks

    def cluster_rows(self, n_picks: int) -> int:
        if self._nominees_are_rare(n_picks):
            return _MOST_CLUSTER_ROWS
        rows = self._affordable_rows()
        return max(rows // 2, min(rows, _FEWEST_CLUSTER_ROWS)) if self.effort.hasty else rows

    def cluster_sample_rows(self, n_picks: int) -> int:
        """The most of a cluster's items to use as its represented items."""
        rows = self._affordable_rows()
        return rows // 2 if self._nominees_are_rare(n_picks) else 2 * rows

    def _affordable_rows(self) -> int:
        cheap = _CHEAP_CLUSTER_PAIRS / self.job.n_items
        return int(min(max(_FEWEST_CLUSTER_ROWS, self.job.row_bytes, cheap), _MOST_CLUSTER_ROWS))

    def _nominees_are_rare(self, n_picks: int) -> bool:
        return _ITEMS_PER_RARE_NOMINEE * self.n_candidates(n_picks) <= self.job.n_items

    def n_candidates(self, n_picks: int, last: bool = True) -> int:
        traded = (
            2 * self.effort.candidates_per_pick * n_picks if last and self._trades(n_picks) else 0
        )
        return max(self._n_usual(n_picks, last), traded)

    def _n_usual(self, n_picks: int, last: bool) -> int:
        n_items, usual = self.job.n_items, self.effort.candidates_per_pick * n_picks
        cheap = min(2 * usual, n_items // _ITEMS_PER_CHEAP_CANDIDATE)
        count = max(usual, cheap, FEWEST_CANDIDATES)
        if last:
            count += min(self.job.n_held, _MOST_EXTRA_CANDIDATES * n_picks)
            count = max(count, int(FLOOR_PAIRS / max(n_items, self._n_represented)))
        return min(n_items, count)

    def nominated_share(self, n_picks: int, n_items: int) -> float:
        share = self.n_candidates(n_picks) / n_items
        return 1 if share > _NEARLY_ALL else share

    def fair_share(self, n_picks: int) -> int:
        return 2 * super().fair_share(n_picks)  # half of a cluster's nominees are rivals

    def held_rows(self) -> int:
        # Held items share one row of a coverage's kernel.
        return self.job.n_held if self.job.needs.summed else 0

    def levels(self, n_picks: int, n_nominees: int) -> list[Level]:
        """Coarse to fine. Each level's reach suits its spacing of picks, as no one reach can."""
        if dense := self._dense_level(n_picks, n_nominees):
            return [dense]
        full = 2 * n_nominees > self.job.n_items >= _LARGE_JOB_ITEMS
        counts, ratio = [n_picks], _FULL_LEVEL_RATIO if full else _LAST_LEVEL_RATIO
        while counts[-1] > _DENSE_PICKS:
            counts.append(math.ceil(counts[-1] / ratio))
            ratio = _LEVEL_RATIO
        return [self._level(count, n_nominees, last=count == n_picks) for count in counts[::-1]]

    def search_level(self, n_picks: int) -> tuple[Level, int]:
        """The search over all picks, and how many of each one's items join the nominees in it."""
        n_nominees, n_items = self.expected_nominees(n_picks), self.job.n_items
        n_near = self.effort.near_per_pick
        if n_nominees == n_items or self.coverages[0].similarity.separate:
            n_near = 0
        if dense := self._dense_level(n_picks, n_nominees):
            if n_near and n_nominees > dense.n_candidates:  # no shortlist is made again
                n_near = max(n_near, dense.n_candidates // (2 * n_picks))
            n_near = min(n_near, dense.n_candidates // n_picks)
            return dense._replace(n_screened=0), n_near
        most = max(_MOST_NEIGHBORS * n_picks // _REACH, _MOST_NEIGHBORS)
        if n_near and self._trades(n_picks):  # the items near the picks are the better candidates
            n_nominees = min(n_nominees, self._n_usual(n_picks, True))
        n_candidates = min(n_nominees + n_near * n_picks, n_items, most)
        n_chosen = n_picks + self.job.n_held
        n_linked = max(self.effort.items_per_pick * n_chosen, _FEWEST_ITEMS)
        n_wanted, recall = self._last_lists(n_picks, n_candidates, n_candidates, n_linked, True)
        level = self._linked_level(n_picks, n_candidates, n_linked, n_wanted, recall, search=True)
        return level, n_near

    def _can_sample(self, n_items: int) -> bool:
        """Whether a uniform sample will do. With weights it could miss the items that matter."""
        return all(
            c.weights is None or c.similarity.n_represented <= n_items for c in self.coverages
        )

    def _dense_level(self, n_picks: int, n_nominees: int) -> Level | None:
        """The whole job as one dense merge, if that is cheap or a link would not reach."""
        whole = self._n_represented <= WHOLE_UP_TO * SAMPLE_ROWS
        n_items = self._n_represented if whole else SAMPLE_ROWS
        enough = whole or (n_picks + self.job.n_held) * _COARSE_ITEMS_PER_PICK <= n_items
        if not enough or not self._can_sample(n_items):
            return None
        n_candidates = min(n_nominees, max(FEWEST_CANDIDATES, int(_DENSE_PAIRS / n_items)))
        out_of_reach = _LONG_REACH * n_nominees * self.job.sparseness > _MOST_NEIGHBORS * n_picks
        few = n_picks <= _MOST_SHORTLISTED_PICKS or n_candidates == n_nominees
        # Long lists of neighbours take longer than the whole kernel does.
        pairs = _DENSE_PAIRS if n_picks <= _MOST_SHORTLISTED_PICKS else _CHEAP_DENSE_PAIRS
        cheap = whole and n_nominees * n_items <= min(pairs, FLOOR_PAIRS)
        if not (cheap or n_picks <= _DENSE_PICKS or (out_of_reach and few)):
            return None
        level = self.fitted_level(n_picks, n_candidates, n_items)
        if n_picks > _DENSE_PICKS and (level.n_regions > 1 or level.n_items < n_items):
            return None  # a link needs less memory
        # Clusters that were asked for more may have given many; screen twice the usual at most.
        n_screened = min(n_nominees, 2 * self.n_candidates(n_picks))
        if n_screened > _WORTH_SCREENING * n_candidates:
            return level._replace(n_screened=n_screened)
        return level

    def screen(self, level: Level) -> tuple[int, int]:
        """The items that judge a level's screened candidates, and the slices to screen them in."""
        # Gains too local for such a sample are those that the clusters rank well.
        wanted = _COARSE_ITEMS_PER_PICK * (level.n_picks + self.job.n_held)
        n_items = min(max(wanted, _FEWEST_SCREEN_ITEMS), _MOST_SCREEN_ITEMS)
        n_items = min(n_items, level.n_items) if self._can_sample(n_items) else level.n_items
        room = level.n_candidates * level.n_items / level.n_regions
        per_slice = min(room / n_items, 2 * level.n_candidates)  # other terms cost by the candidate
        return n_items, math.ceil(level.n_screened / per_slice)

    def _level(self, n_picks: int, n_nominees: int, last: bool) -> Level:
        n_chosen = n_picks + self.job.n_held
        n_usual = min(n_nominees, self._n_usual(n_picks, last))
        few = n_picks <= _DENSE_PICKS and n_chosen * _COARSE_ITEMS_PER_PICK <= SAMPLE_ROWS
        if few and self._can_sample(_FIRST_LEVEL_ITEMS):
            n_items = min(_FIRST_LEVEL_ITEMS, self._n_represented)
            return self.fitted_level(n_picks, min(n_usual, FEWEST_CANDIDATES), n_items)

        # Picks far apart need fewer candidates, or the longest list would not reach the next one.
        most = max(_MOST_NEIGHBORS * n_picks // _REACH, _MOST_NEIGHBORS)
        n_usual = min(n_usual, most)
        if last:
            n_candidates = min(n_nominees, most)
            n_items = max(self.effort.items_per_pick * n_chosen, _FEWEST_ITEMS)
            short = self.effort.hasty
            n_wanted, recall = self._last_lists(n_picks, n_usual, n_candidates, n_items, short)
        else:
            n_candidates = n_usual
            n_items = max(_COARSE_ITEMS_PER_PICK * n_chosen, _FEWEST_COARSE_ITEMS)
            n_items = max(min(n_items, _MOST_COARSE_ITEMS), _FEWEST_ITEMS_PER_PICK * n_chosen)
            n_items //= 2 if self.effort.hasty else 1
            n_wanted, recall = math.ceil(n_usual / n_picks * _REACH), self.effort.recall
        traded = last and self._has_traded(n_picks, n_candidates)
        return self._linked_level(n_picks, n_candidates, n_items, n_wanted, recall, traded=traded)

    def _linked_level(
        self,
        n_picks: int,
        n_candidates: int,
        n_items: int,
        n_wanted: int,
        recall: float,
        *,
        search: bool = False,
        traded: bool = False,
    ) -> Level:
        fewest = _FEWEST_NEIGHBORS // (2 if self.effort.hasty else 1)
        n_neighbors = max(1, min(max(n_wanted, fewest), n_candidates, _MOST_NEIGHBORS))
        n_edges = n_neighbors + search * (LINKED_PICKS + _SEARCH_ITEM_BYTES // _EDGE_BYTES)
        n_linked = sum(n if links_all(n_items, n) else n_items for n in self._represented)
        link_bytes = n_linked * (_EDGE_BYTES * (n_edges + 1) + _ITEM_BYTES)
        n_bytes = link_bytes + self._unlinked_bytes(n_picks, n_candidates)
        n_regions = math.ceil(n_bytes / self.job.merge_bytes)
        allowance = _TRADED_ALLOWANCE if traded else _GRAPH_ALLOWANCE
        recall -= _TRADED_RECALL * traded
        level = Level(
            n_picks=n_picks,
            n_candidates=n_candidates,
            n_items=n_items,
            n_regions=n_regions,
            n_bytes=n_bytes // n_regions,
            n_neighbors=n_neighbors,
            recall=recall,
            graph_recall=recall - allowance * (recall < _STRICT_RECALL),
            link_bytes=link_bytes // 2,  # a stored edge is held once
        )
        if n_regions == 1 or search or not self._has_regions():
            return level
        return self._in_regions(level, n_linked)

    def _has_regions(self) -> bool:
        """Whether the groups are neighbourhoods for every linked term."""
        by_kmeans = self.job.partition_is("auto") or self.job.partition_is("kmeans")
        return by_kmeans and len({id(coverage.similarity) for coverage in self.coverages}) == 1

    def _in_regions(self, level: Level, n_linked: int) -> Level:
        """The level in regions that fit a task, and enough of them for each wave to have two."""
        job, k, n_picks = self.job, level.n_neighbors, level.n_picks
        unlinked = self._unlinked_bytes(n_picks, level.n_candidates)

        def region_bytes(count: int) -> int:
            per_item = _EDGE_BYTES * k + _VISITOR_BYTES * min(count, MOST_VISITS)
            return (n_linked * per_item + unlinked) // count

        def shortlist_bytes(depth: float) -> int:
            share = depth * n_picks / level.n_candidates
            n_edges = k * min(1, _SHORTLIST_PULL * share) + 1
            return int(n_linked * (_EDGE_BYTES * n_edges + _ITEM_BYTES) + share * unlinked)

        depth = min(_DEEPEST_SHORTLIST, _SHORTLISTED_SHARE * level.n_candidates / n_picks)
        if shortlist_bytes(depth) > job.merge_bytes:
            depth = min(depth, _SHALLOWEST_SHORTLIST)
        shortlists = job.problem.submodular and depth >= _SHALLOWEST_SHORTLIST
        shortlists = shortlists and shortlist_bytes(depth) <= job.merge_bytes
        count = 2 * N_WAVES
        while region_bytes(count) > job.merge_bytes:
            count += 1
        return level._replace(
            n_regions=count,
            n_bytes=max(region_bytes(count), shortlists * shortlist_bytes(depth)),
            side_by_side=True,
            n_shortlisted=shortlists * int(depth * n_picks),
        )

    def _last_lists(
        self, n_picks: int, n_usual: int, n_candidates: int, n_items: int, short: bool
    ) -> tuple[int, float]:
        """The neighbours and recall that the last level asks for."""
        full = 2 * n_candidates > self.job.n_items
        spacing = (n_candidates if full else n_usual) / max(n_picks, 1) * self.job.sparseness
        n_linked = min(n_items, self._n_represented)
        if full and n_linked * n_candidates <= 2 * FLOOR_PAIRS:
            return max(math.ceil(spacing * _LONG_REACH), _SMALL_NEIGHBORS), _SMALL_RECALL
        reach = _FULL_REACH if full else _SHORT_REACH if short else _REACH
        recall = self.effort.full_recall if full else self.effort.recall
        if n_linked * spacing * _LONG_REACH <= _CHEAP_EDGES:
            reach = _LONG_REACH
        return math.ceil(spacing * reach), recall

    def _unlinked_bytes(self, n_picks: int, n_candidates: int) -> int:
        """A merge's memory for any terms without a link."""
        job = self.job
        if len(job.needs.inputs) == 1 and not job.needs.summed:
            return 0
        cost = job.model.cost(n_candidates + job.n_held, SampleSize(0), n_picks + job.n_held)
        return int(cost.n_bytes) // _UNLINKED_SHARE

    def level_tasks(self, level: Level) -> int:
        n_tasks = level.n_regions
        if level.side_by_side:
            n_tasks += level.n_regions + bool(level.n_shortlisted)  # with one sweep of swaps
        if level.n_screened:
            n_tasks += math.ceil(self.screen(level)[1] / SCREENS_PER_TASK)
        if level.n_neighbors:
            n_tasks += _INDEX_TASKS + level.n_candidates // _CANDIDATES_PER_INDEX_TASK
            n_tasks += math.ceil(min(level.n_items, self.job.n_items) / self.job.group_rows)
        return n_tasks


def links_all(n_wanted: float, n_items: int) -> bool:
    """Whether to link every item, rather than a sample of `n_wanted`."""
    return WHOLE_UP_TO * n_wanted > n_items
