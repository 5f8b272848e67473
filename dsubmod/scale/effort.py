"""What each effort spends on a job in parts. `bench.effort_suite` measures the three."""

from typing import NamedTuple


class Effort(NamedTuple):
    # The main lever of quality. For 10,000 of a million text embeddings, where 8 scored 1, 24
    # scored 1.028 in 2.7 times the time.
    candidates_per_pick: int
    # Of the last link, which decides most picks. On that job, 40 items per pick with a recall of
    # 0.8 lost 2.7% of the score. A recall of 0.7 alone lost 3%, and 0.5 lost 7%.
    items_per_pick: int
    recall: float
    full_recall: float  # once most items are candidates, and the link is all that is not exact
    sampled_per_pick: int  # candidates, for a function without a link
    cluster_scale: float = 1  # of the items in a cluster, which cost in proportion
    near_per_pick: int = 0  # further candidates for the search, from each pick's own items


EFFORT = {
    "low": Effort(
        candidates_per_pick=8, items_per_pick=32, recall=0.75, full_recall=0.85, sampled_per_pick=3
    ),
    "medium": Effort(
        candidates_per_pick=8, items_per_pick=200, recall=0.92, full_recall=0.96, sampled_per_pick=8
    ),
    "high": Effort(
        candidates_per_pick=8,
        items_per_pick=200,
        recall=0.92,
        full_recall=0.96,
        sampled_per_pick=8,
        near_per_pick=8,
    ),
}
