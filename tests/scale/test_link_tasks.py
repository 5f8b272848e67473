"""The memory of a link's tasks."""

import numpy as np

import dsubmod as ds
from dsubmod.scale.linked import link


def test_long_lists_are_found_in_more_tasks(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(9000, 8))
    expected = ds.select(rows, 400, strategy="partitioned")
    n_edges, search = [], link.StoredIndex.search

    def counted(self, items, shards, queries, k, above):
        n_edges.append(len(items) * k)
        return search(self, items, shards, queries, k, above)

    monkeypatch.setattr(link, "MOST_TASK_EDGES", 100_000)
    monkeypatch.setattr(link.StoredIndex, "search", counted)
    picks = ds.select(rows, 400, strategy="partitioned")
    assert max(n_edges) < 110_000 and sum(n_edges) > 500_000
    assert abs(picks.value / expected.value - 1) < 1e-4
