"""Selections on two workers limited to 2 GB each."""

import os
from typing import Any

import dsubmod
from bench.jobs import Record
from bench.jobs.ours import record_selection
from dsubmod.runtime import local_client


def select(record: Record, data: str, budget: int) -> None:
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
