"""What a link's tasks hold, read and leave behind."""

import numpy as np

import dsubmod as ds
from dsubmod.runtime.scratch import LocalScratch
from dsubmod.scale.linked import link
from dsubmod.shuffle.parts import group_size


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


def test_sparse_links_read_spare_rows_and_not_all(monkeypatch):
    rows = np.random.default_rng(0).normal(size=(200_000, 3))
    n_read, link_group = [], link._link_group

    def counted(context, sampling, task):
        n_read.append(group_size(task.group))
        return link_group(context, sampling, task)

    monkeypatch.setattr(link, "_link_group", counted)
    expected = ds.select(rows, 150)
    assert sum(n_read) >= len(rows)
    n_read.clear()
    monkeypatch.setattr("dsubmod.scale.workspace._SPARE_ONE_IN", 4)
    monkeypatch.setattr("dsubmod.scale.workspace._FEWEST_SPARE_ROWS", 0)
    picks = ds.select(rows, 150)
    assert 0 < sum(n_read) < 0.6 * len(rows)
    assert abs(picks.value / expected.value - 1) < 1e-3


def test_a_link_is_deleted_once_it_is_merged(tmp_path, monkeypatch):
    left, remove = [], LocalScratch.remove
    monkeypatch.setattr(LocalScratch, "remove", lambda at: (left.extend(at.names()), remove(at)))
    written, link_group = [], link._link_group

    def noted(context, sampling, task):
        if task.lookups[0].k > 1:
            written.append(task.name)
        return link_group(context, sampling, task)

    monkeypatch.setattr(link, "_link_group", noted)
    rows = np.random.default_rng(0).normal(size=(9000, 8))
    ds.select(rows, 400, strategy="partitioned", scratch=tmp_path)
    assert written and left and not set(written) & set(left)
