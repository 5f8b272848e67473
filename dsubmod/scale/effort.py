"""What each effort spends on a job in parts. `bench.effort_suite` measures the three."""

from typing import NamedTuple


class Effort(NamedTuple):
    # The main lever of quality. For 1% of a million text embeddings, 6 rather than 8 lost 1.6% of
    # low effort's score and saved a tenth of its time.
    candidates_per_pick: int
    # Of the last link, which decides most picks. On that job 20 items rather than 32 lost 2.3%.
    items_per_pick: int
    recall: float
    full_recall: float  # once most items are candidates, and the link is all that is not exact
    sampled_per_pick: int  # candidates, for a function without a link
    # Halve the clusters, the last link's lists and the coarse links' items. Each lost under 0.5%.
    hasty: bool = False
    near_per_pick: int = 0  # further candidates for the search, from each pick's own items


_MEDIUM = Effort(
    candidates_per_pick=8, items_per_pick=200, recall=0.92, full_recall=0.96, sampled_per_pick=8
)
EFFORT = {
    "low": _MEDIUM._replace(
        items_per_pick=19, recall=0.8, full_recall=0.85, sampled_per_pick=3, hasty=True
    ),
    "medium": _MEDIUM,
    # It searches from medium's own picks, which is why it is never worse.
    "high": _MEDIUM._replace(near_per_pick=12),
}
