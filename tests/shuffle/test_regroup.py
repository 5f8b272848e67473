"""Rows come back from scratch as they went in, however the input is cut into blocks."""

from collections import Counter

import numpy as np
import pytest
import scipy.sparse

from dsubmod.runtime import Runner
from dsubmod.shuffle.blocks import gather
from dsubmod.shuffle.items import uniform
from dsubmod.shuffle.parts import Part, PartStore
from dsubmod.shuffle.regroup import AtRandom, ByLabel, cut, regroup
from dsubmod.shuffle.survey import survey
from dsubmod.sources import open_ground_set

N = 5000
LABELS = np.random.default_rng(0).integers(3, size=N)
SPARSE = scipy.sparse.random_array(
    (N, 9), density=0.2, random_state=np.random.default_rng(0), format="csr", dtype=np.float32
)
SOURCES = {0: open_ground_set(LABELS[:, None]), 1: open_ground_set(SPARSE)}


@pytest.fixture(params=[1, 1 << 26], ids=["many blocks", "one block"])
def place(request, monkeypatch):
    monkeypatch.setattr("dsubmod.shuffle.blocks.BLOCK_BYTES", request.param)
    with Runner(False, False) as runner, runner.scratch(n_bytes=1 << 20) as scratch:
        yield runner, PartStore.of(scratch, SOURCES)


def assert_holds(part, items):
    assert part.items.tolist() == items.tolist()
    np.testing.assert_array_equal(part.rows[1].toarray(), SPARSE[items].toarray())


def test_a_group_holds_its_route_s_rows_in_order(place):
    groups = regroup(*place, "rows", SOURCES, ByLabel(0, np.array([1, 0, 1])), 3)
    store, members = place[1], np.flatnonzero(LABELS != 1)
    assert_holds(store.read(groups[1]), members)
    assert_holds(store.read(cut(groups[1], 2)[0]), members[: len(members) // 2])
    assert groups[2] == ()


def test_gathered_rows(place):
    runner, store = place
    items = np.array([0, 1023, 1024, N - 1])
    found = gather(runner, "test", store, "some", SOURCES, items)
    assert_holds(store.read(extent for extent, _ in found), items)


def test_a_survey_samples_and_averages(place):
    found = survey(*place, "sample", SOURCES, 500, 0, [(1, lambda rows: 2 * rows)])
    part = place[1].read(found.sample)
    assert_holds(part, np.unique(part.items))
    assert 420 < len(part.items) < 580
    np.testing.assert_allclose(found.means[0], 2 * SPARSE.toarray().mean(axis=0), rtol=1e-5)


def test_a_survey_keeps_the_spare_rows_of_each_stream(place):
    found = survey(*place, "sample", SOURCES, 500, 7, spare_rates={0: 0.3, 2: 0.01})
    for stream, rate, rows in [(0, 0.1, found.sample), *((s, *found.spares[s]) for s in (0, 2))]:
        assert_holds(place[1].read(rows), np.flatnonzero(uniform(np.arange(N), 7, stream) < rate))
    assert [spare.rate for spare in found.spares.values()] == [0.3, 0.01]


@pytest.mark.parametrize("n_groups", [5, 16, 50])
def test_levels_give_the_same_groups_in_few_ranges(place, n_groups, monkeypatch):
    monkeypatch.setattr("dsubmod.shuffle.regroup.MOST_RANGES", 4)
    router, (runner, store) = AtRandom(n_groups, 0), place
    groups = regroup(runner, store, "rows", SOURCES, router, n_groups)
    routes = router(store.scratch, Part(np.arange(N), {}))
    assert len(groups) == n_groups
    for route, group in enumerate(groups):
        assert_holds(store.read(group), np.flatnonzero(routes == route))
    ranges_by_file = Counter(extent.name for group in groups for extent in group)
    assert max(ranges_by_file.values()) <= 4
    assert set(store.scratch._groups) == set(ranges_by_file)  # the earlier levels are gone


def test_wide_rows_in_memory_are_not_copied(place):
    runner, wide = place[0], np.random.default_rng(1).random((N, 64), np.float32)
    sources = {0: SOURCES[0], 1: open_ground_set(wide)}
    store = PartStore.of(place[1].scratch, sources)
    group = regroup(runner, store, "rows", sources, ByLabel(0, np.arange(3)), 3)[2]
    assert any(np.shares_memory(held, wide) for held in store.scratch.read(group[0].name).values())
    members = np.flatnonzero(LABELS == 2)
    np.testing.assert_array_equal(store.read(group).rows[1], wide[members])
    np.testing.assert_array_equal(store.pick(group, members[::7]).rows[1], wide[members[::7]])
