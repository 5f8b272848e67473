"""The pool of candidates: choosing its best, and sharing it out among an index's shards."""

import numpy as np
import pytest

from dsubmod.scale.pool import Pool

rng = np.random.default_rng(0)
ITEMS = np.arange(0, 3000, 3)
SCORES = rng.choice([-np.inf, 0, 0.5, 2], 1000)
GROUPS = rng.choice([-1, 0, 1, 2, 4, 5], 1000, p=[0.3, 0.02, 0.03, 0.4, 0.2, 0.05])
POOL = Pool([], ITEMS, SCORES, GROUPS + 1, GROUPS)


@pytest.mark.parametrize("count", [0, 1, 200, 600, 800, 5000])
def test_of_equal_scores_the_lowest_items_are_best(count):
    eligible = ITEMS % 5 > 0
    ranked = sorted(zip(-SCORES[eligible], ITEMS[eligible], strict=True))
    assert POOL.best(count, eligible).tolist() == sorted(item for _, item in ranked[:count])


@pytest.mark.parametrize("size", [100, 450, 1000])
def test_shards_keep_groups_whole(size):
    runs = POOL.by_neighbourhood(ITEMS, size)
    assert sorted(np.concatenate(runs)) == list(range(1000))
    assert (len(runs) == 1) == (size == 1000)
    for run in runs:
        groups = set(GROUPS[run])
        assert (np.diff(run) > 0).all()
        assert len(run) <= size or (len(groups) == 1 and -1 not in groups)
        for group in groups - {-1}:
            assert (GROUPS[run] == group).sum() == (group == GROUPS).sum()
