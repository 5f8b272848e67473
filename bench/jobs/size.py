"""Selections on two workers limited to 2 GB each."""

import os
from typing import Any
from unittest import mock

import numpy as np

import dsubmod
from bench.jobs import Record
from bench.jobs.ours import record_selection
from dsubmod.runtime import local_client
from dsubmod.scale.nominate import Nomination, Round

NOMINEE = np.dtype([("item", "i8"), ("gain", "f8"), ("cluster", "i8"), ("round", "i1")])


def select(record: Record, data: str, budget: int) -> None:
    """Also write each cluster's own greedy picks to the file "nominees", as `NOMINEE`s."""
    run = Nomination.run

    def recorded(self: Nomination, name: str, orders: Any, tasks: Any, homes: Any) -> Round:
        done = run(self, name, orders, tasks, homes)
        with (record.folder / "nominees").open("ab") as file:
            for task, home, result in zip(tasks, homes, done.results, strict=True):
                again = task.redone is not None
                clusters = task.redone if again else np.arange(len(result["cut_at"]))
                own = np.empty(len(result["items"]), NOMINEE)
                own["item"], own["gain"], own["round"] = result["items"], result["scores"], again
                own["cluster"] = (home << 32) + clusters.repeat(np.diff(result["starts"]))
                file.write(own.data)
        return done

    with mock.patch.object(Nomination, "run", recorded):
        _on_two_workers(record, data, budget, groups="label", quotas="proportional")


def merge_by_gain(record: Record, data: str, budget: int, n_clusters: int) -> None:
    """Run greedy in each k-means cluster alone. It is spared the quotas, and their passes."""
    function = dsubmod.Clustered(dsubmod.FacilityLocation(data), n_clusters=n_clusters)
    _on_two_workers(record, function, budget)


def _on_two_workers(record: Record, data: Any, budget: int, **options: Any) -> None:
    with local_client(2, memory_limit="2GB") as client:
        first_pids = set(client.run(os.getpid).values())
        with record.timed():
            selection = dsubmod.select(data, budget, client=client, **options)
        record.facts["restarts"] = len(first_pids - set(client.run(os.getpid).values()))
    record_selection(record, selection)
