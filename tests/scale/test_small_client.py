"""Values per item stay in the store: the same picks, from a client that holds none of them."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import zarr

import dsubmod as ds
from dsubmod.kernels import centres
from dsubmod.scale.separable import merge
from dsubmod.sources import columns, open_ground_set
from dsubmod.sources.ingestion import write_ground_set

N = 6000


def table(n_items):
    rng = np.random.default_rng(0)
    return {
        "label": rng.integers(5, size=n_items) * 10,
        "cluster": rng.integers(n_items // 200, size=n_items),
        "cost": rng.uniform(1, 3, n_items),
        "score": rng.random(n_items),
        "bad": rng.random(n_items) < 0.3,
    }


def store(path, n_items, **more):
    rows = np.random.default_rng(1).normal(size=(n_items, 3)).astype(np.float32)
    frame = pd.DataFrame(
        {"x": rows[:, 0], "y": rows[:, 1], "z": rows[:, 2], **table(n_items), **more}
    )
    frame.index += 10**9
    write_ground_set(str(path), open_ground_set(frame, keep=[*table(200), *more]))
    return str(path)


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    words = np.array(["ant", "bee", "cat"], object)[np.arange(N) % 3]
    return store(tmp_path_factory.mktemp("small") / "data.zarr", N, word=words)


# Each takes the data, and what turns a column's name into an argument.
JOBS = {
    "quotas": lambda data, of: (data, 60, {"groups": of("label"), "exclude": of("bad")}),
    "costs": lambda data, of: (
        ds.FacilityLocation(data, weights=of("score")),
        90.0,
        {
            "costs": of("cost"),
            "groups": of("label"),
            "quotas": {0: (20, 30)},
            "initial": ds.Ids([10**9]),
        },
    ),
    "scores": lambda data, of: (ds.Modular(of("score"), data=data), 60, {"exclude": of("bad")}),
    "clusters": lambda data, of: (
        ds.Clustered(ds.FacilityLocation(data), of("cluster")),
        60,
        {"groups": of("label"), "exclude": of("bad")},
    ),
}


@pytest.mark.parametrize("job", JOBS)
def test_stored_columns_give_the_picks_of_arrays(job, small, client, monkeypatch):
    function, budget, options = JOBS[job](small, table(N).get)
    expected = ds.select(function, budget, strategy="partitioned", **options)
    assert not (table(N)["bad"][expected.indices].any() and "exclude" in options)
    monkeypatch.setattr(columns, "BLOCK_ROWS", 1000)
    function, budget, options = JOBS[job](small, str)
    picks = ds.select(function, budget, strategy="partitioned", client=client, **options)
    assert picks.indices.tolist() == expected.indices.tolist()


def test_text_labels_and_zarr_arrays(small, client, tmp_path):
    bad = zarr.create_array(tmp_path / "bad.zarr", data=table(N)["bad"], chunks=(700,))
    costs = zarr.create_array(tmp_path / "costs.zarr", data=table(N)["cost"], chunks=(700,))
    options = {"groups": "word", "quotas": {"ant": 0, "cat": 7}, "exclude": bad, "costs": costs}
    picks = ds.select(small, 50.0, strategy="partitioned", client=client, **options).indices
    assert np.bincount(picks % 3)[[0, 2]].tolist() == [0, 7]
    assert not table(N)["bad"][picks].any()
    assert 47 < table(N)["cost"][picks].sum() <= 50


def test_the_client_holds_under_a_byte_per_item(client, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "BLOCK_ROWS", 1 << 14)
    monkeypatch.setattr("dsubmod.scale.sampled.sizes._MOST_UNTHINNED", 0)
    sizes = (70_000, 400_000)
    stores = [store(tmp_path / f"{n_items}.zarr", n_items) for n_items in sizes]

    def peak(data):
        tracemalloc.start()
        try:
            _, budget, options = JOBS["costs"](data, str)
            options |= {"client": client, "strategy": "partitioned", "exclude": "bad"}
            picks = ds.select(ds.Modular("score", data=data), budget, **options)
            picks.save(tmp_path / "picks.csv", rows=True, overwrite=True)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, few, many = map(peak, [stores[0], *stores])  # the first run imports
    assert many - few < sizes[1] - sizes[0]


@pytest.mark.parametrize("effort", ["medium", "high"])
def test_a_cluster_too_large_for_a_task_keeps_every_option(effort, small, monkeypatch):
    values = table(N)
    function = ds.Clustered(ds.FacilityLocation(small), np.maximum(values["label"], 30))
    held = np.flatnonzero(~values["bad"])[:9]
    options = {"costs": "cost", "exclude": "bad", "groups": "word", "initial": ds.RowNumbers(held)}
    options["quotas"] = {"ant": (0, 2), "bee": (12, None)}
    exact = function.maximize(40.0, **options)
    monkeypatch.setattr(merge, "LARGEST_CLUSTER_BYTES", 3e7)
    picks = ds.select(function, 40.0, strategy="partitioned", effort=effort, **options)
    chosen = picks.indices
    assert not picks.exact
    assert not values["bad"][chosen].any()
    assert not np.isin(chosen, held).any()
    assert values["cost"][chosen].sum() <= 40
    assert np.sum(chosen % 3 == 0) <= 2
    assert np.sum(chosen % 3 == 1) >= 12
    before, after = (function.evaluate(ds.RowNumbers(of)) for of in (held, np.append(held, chosen)))
    assert after - before > 0.98 * (exact.value - before)


def test_a_plan_runs_no_kmeans(monkeypatch):
    monkeypatch.setattr("dsubmod.functions.clustered.kmeans_labels", None)
    rows = np.random.default_rng(0).normal(size=(N, 4))
    function = ds.Clustered(ds.FacilityLocation(rows), n_clusters=30)
    assert ds.plan(function + function, 10, strategy="partitioned").n_clusters == 30


def test_labels_in_a_file_outlive_it_in_a_pickle(monkeypatch, tmp_path):
    rows = np.random.default_rng(0).normal(size=(21_000, 2))
    expected = ds.Clustered(ds.FacilityLocation(rows), n_clusters=3).labels
    monkeypatch.setattr(centres, "_MOST_HELD_LABELS", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    function = ds.Clustered(ds.FacilityLocation(rows), n_clusters=3)
    assert function.labels.tolist() == expected.tolist()
    assert len(list(tmp_path.iterdir())) == 1
    copy = pickle.dumps(function)
    del function
    assert not list(tmp_path.iterdir())
    assert pickle.loads(copy).labels.tolist() == expected.tolist()


def test_the_limit_on_items_is_stated():
    import dask.array

    with pytest.raises(ValueError, match="at most 2,147,483,647 items"):
        ds.plan(dask.array.zeros((2**31, 4), dtype="float32", chunks=(2**24, 4)), 1000)


def test_the_client_learns_the_candidates_options_from_the_tasks(small, monkeypatch):
    looked_up, take = [], columns.KeptColumn.take

    def counted(column, items):
        looked_up.extend(items)
        return take(column, items)

    monkeypatch.setattr(columns.KeptColumn, "take", counted)
    ds.select(small, 60, strategy="partitioned", groups="label", exclude="bad")
    assert 0 < len(looked_up) <= 4 * 60  # two columns, for the gathered items that meet the quotas
